"""The blurs that compete for a picture's pixels: the best one so far, lines and discs."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.estimate.blind import paths
from deconv.imaging.estimate.blind.layers.bank import RADII, defocus_kernel, line_kernel
from deconv.imaging.estimate.blind.layers.maps import STEP, Maps, Survey, Surveys
from deconv.imaging.estimate.blind.layers.motions import Motion, likeliest_motions
from deconv.imaging.estimate.blind.proposal import Proposal, likeness
from deconv.imaging.estimate.blind.scorer import overall
from deconv.imaging.estimate.blind.state import Search
from deconv.imaging.estimate.blind.verdict import CERTAIN, WORTHWHILE
from deconv.imaging.picture.filters import block_mean, dilate
from deconv.imaging.picture.views import View
from deconv.operators.convolution import window
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

_WIDEST = 40  # the layer network was trained on no wider blur, so the view is shrunk to suit
_MOST_MOTIONS = 8  # each costs a pass of the network
_LEAST_PART = 0.02  # a smaller share of the detail is not worth trying kernels for
_LIKE_A_DEFOCUS = 0.5  # a rounder kernel is the lens's blur, and not a motion's
_LIKE_A_LINE = 0.65  # the cosine between a straight motion and a ragged estimate of it
_UNIFORM_GAIN = 3.0  # in dB: a blur that gains this much over the whole picture,
_UNIFORM_HARM = 0.1  # and harms less of it than this, leaves layers nothing to add
_MUCH_HARM = 0.3  # a blur that harms this much of the detail is that of only a part
_MOSTLY_HARM = 0.65  # and one that harms this much is wrong there, whatever the scorer says
_TRUSTED_DEFOCUS = 2.5  # in dB: the scorer expects less of a soft background beside a sharp part
_SECOND_OPINION_SIDE = 192  # the least crop that the scorer reads well
_SECOND_OPINION_STRIDE = 8  # in map pixels
_IN_FOCUS = 0.1  # with this share of its detail sharp,
_SOFT = 0.15  # and this share out of focus, a picture is worth a mention of --refocus


@dataclass(frozen=True)
class Competitor:
    """A blur at full size, and its maps."""

    blur: Blur
    maps: Maps


def _on_its_mass(blur: Blur) -> Blur:
    """Layers meet only if each kernel leaves its part where it is. A field's kernels do."""
    if blur.grid != (1, 1):
        return blur
    return Blur.of(kernels.trimmed(paths.on_its_mass(blur.central)))


def _competitor(blur: Blur, survey: Survey) -> Competitor:
    nodes = (blur := _on_its_mass(blur)).kernels
    small = torch.stack([resampled(kernel, survey.scale) for kernel in nodes.flatten(0, 2)])
    return Competitor(blur, survey.maps(Blur(small.unflatten(0, nodes.shape[:3]))))


def _is_defocus(blur: Blur) -> bool:
    each = [kernel for kernel in blur.kernels.flatten(0, 2) if kernel.max() < 1]
    return bool(each) and paths.roundness(each) > _LIKE_A_DEFOCUS


def sure_motions(survey: Survey, certainty: float) -> list[Motion]:
    if survey.share_of(moving := survey.chance_of("motion")) <= _LEAST_PART:
        return []
    planes, weights = survey.view.planes, survey.detail.sqrt() * moving
    found = likeliest_motions(survey.network.lines, planes, weights, _MOST_MOTIONS)
    return [motion for motion in found if motion.certainty >= certainty]


def plain_kernels(
    search: Search, survey: Survey, motions: list[Motion], widest_disc: float
) -> list[Tensor]:
    """Lines, and discs that spread up to `widest_disc`, in the survey's pixels."""
    each = [line_kernel(*motion.line.tolist()) for motion in motions]
    if widest_disc and survey.share_of(survey.chance_of("defocus")) > _LEAST_PART:
        each += [defocus_kernel(radius) for radius in RADII if radius / 2 < widest_disc]
    limit = search.size * survey.scale if search.size else min(survey.view.shape) / 2
    return [kernel.to(survey.detail) for kernel in each if max(kernels.extent(kernel)) <= limit]


def plain_competitors(
    each: list[Tensor], survey: Survey, reporter: Reporter
) -> Iterator[Competitor]:
    shown = reporter.part(stage="looking for layers").showing(lambda grid: grid, survey.scale)
    for count, kernel in enumerate(each, 1):
        if shown(Progress(fraction=count / len(each), estimate=kernels.side_by_side(each[:count]))):
            return
        yield Competitor(Blur.of(resampled(kernel, 1 / survey.scale)), survey.maps(Blur.of(kernel)))


def share_beaten(
    blur: Competitor, others: list[Competitor], survey: Survey, margin: float = 0.0
) -> float:
    """The share of the detail where another blur leads this one by `margin`, and leads none."""
    if not others:
        return 0.0
    best = torch.stack([other.maps.preference for other in others]).amax(0)
    return survey.share_of(
        best > (blur.maps.preference + margin).maximum(survey.maps(None).preference)
    )


def are_alike(one: Competitor, other: Competitor) -> bool:
    return likeness(*(Proposal("", x.blur.central) for x in (one, other))) > _LIKE_A_LINE


def _scored_where_harmed(own: Competitor, survey: Survey, search: Search) -> float:
    """The scorer's second opinion: among many saturated highlights the layer network errs."""
    view, side = survey.view, min(_SECOND_OPINION_SIDE, *survey.view.shape)
    harmed = (survey.detail.sqrt() * (own.maps.gain < 0))[None]
    sums = avg_pool2d(harmed, side // STEP, _SECOND_OPINION_STRIDE)[0]
    corner = [
        STEP * _SECOND_OPINION_STRIDE * at for at in divmod(int(sums.argmax()), sums.shape[1])
    ]
    box = window((side, side), corner)
    crops = search.crops_of(View(view.planes[box], view.known[box], view.region))
    kernel = own.blur.at(*((at + side / 2) / n for at, n in zip(corner, view.shape, strict=True)))
    kernel = crops.framed(resampled(kernel, survey.scale))
    return float(search.models.score(crops, kernel[None]).gain)


def _mostly_harms(own: Competitor, survey: Survey) -> bool:
    """Away from saturated highlights, where the layer network doubts even the right kernel."""
    lit = dilate(block_mean(survey.view.planes[2], STEP), _WIDEST // STEP // 2) > 0.5
    return survey.share_of((own.maps.gain < 0) & ~lit) > _MOSTLY_HARM


@dataclass(frozen=True)
class Incumbent:
    """The best blur so far, if there is one, and how it fares over the picture.

    Attributes
    ----------
    in_part : it holds in only a part, or not at all. The rest is sharp, or meant to be soft.
    overrated : the dB by which its score is then too high for the whole picture.
    """

    survey: Survey
    competitor: Competitor | None = None
    in_part: bool = True
    is_defocus: bool = False
    is_uniform: bool = False
    overrated: float = 0.0

    @classmethod
    def of(cls, search: Search, surveys: Surveys) -> "Incumbent":
        best = search.candidates()[0]
        if not search.is_blurry or best.gain < WORTHWHILE:
            return cls(surveys.at())
        survey = surveys.at(_WIDEST / search.best.proposal.width)
        own, defocus = _competitor(best.blur, survey), _is_defocus(best.blur)
        harm = survey.share_of(own.maps.gain < 0)
        uniform = harm < _UNIFORM_HARM and survey.share_of(own.maps.gain) > _UNIFORM_GAIN
        # The network also doubts a shake's kernel at lights and in the dark, where it is right.
        shaken = not defocus and best.gain >= CERTAIN
        in_part = survey.share_of(survey.chance_of("sharp")) > _IN_FOCUS if shaken else True
        refuted = not search.is_marked and _mostly_harms(own, survey)
        in_part = refuted or (in_part and harm > _MUCH_HARM)
        # Every depth shares the bends of the camera's path, so no straight line can replace it.
        curved = shaken and paths.is_curved(best.blur.central)
        uniform |= curved and not in_part
        trusted = not refuted and (shaken or best.gain >= _TRUSTED_DEFOCUS)
        needed = 0 if curved else WORTHWHILE
        if in_part and trusted and _scored_where_harmed(own, survey, search) > needed:
            return cls(survey, own, False, defocus, True)
        competes = not in_part or search.options.region or (shaken and best.blur.grid == (1, 1))
        whole = min(overall(own.maps.gain, survey.detail), 0.0)
        return cls(survey, own if competes else None, in_part, defocus, uniform, best.gain - whole)

    @property
    def has_soft_parts(self) -> bool:
        sharp, soft = (self.survey.share_of(self.survey.chance_of(x)) for x in ("sharp", "defocus"))
        return self.in_part and (self.is_defocus or (sharp > _IN_FOCUS and soft > _SOFT))
