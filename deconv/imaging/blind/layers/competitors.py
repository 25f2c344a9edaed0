"""The blurs that compete for a picture's pixels: the best one so far, lines and discs."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.blind import paths
from deconv.imaging.blind.layers.bank import RADII, defocus_kernel
from deconv.imaging.blind.layers.maps import Maps, Survey
from deconv.imaging.blind.layers.motions import Motion, likeliest_motions
from deconv.imaging.blind.proposal import Proposal, likeness
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.resampling import resampled
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

_MOST_MOTIONS = 8  # each costs a pass of the network
_LEAST_PART = 0.02  # a smaller share of the detail is not worth trying kernels for
_LIKE_A_DEFOCUS = 0.5  # a rounder kernel is the lens's blur, and not a motion's
_LIKE_A_LINE = 0.65  # the cosine between a straight motion and a ragged estimate of it


@dataclass(frozen=True, eq=False)
class Competitor:
    """A blur at full size, and its maps."""

    blur: Blur
    maps: Maps

    @classmethod
    def of(cls, blur: Blur, survey: Survey) -> "Competitor":
        # Layers meet only if each kernel leaves its part where it is. A field's kernels do.
        if blur.grid == (1, 1):
            blur = Blur.of(kernels.trimmed(paths.on_its_mass(blur.central)))
        nodes = blur.kernels
        small = torch.stack([resampled(kernel, survey.scale) for kernel in nodes.flatten(0, 2)])
        return cls(blur, survey.maps(Blur(small.unflatten(0, nodes.shape[:3]))))


def is_defocus(blur: Blur) -> bool:
    each = [kernel for kernel in blur.kernels.flatten(0, 2) if kernel.max() < 1]
    return bool(each) and paths.roundness(each) > _LIKE_A_DEFOCUS


def sure_motions(survey: Survey, certainty: float) -> list[Motion]:
    if survey.share_of(moving := survey.chance_of("motion")) <= _LEAST_PART:
        return []
    planes, weights = survey.view.planes, survey.weights * moving
    found = likeliest_motions(survey.network.lines, planes, weights, _MOST_MOTIONS)
    return [motion for motion in found if motion.certainty >= certainty]


def discs(survey: Survey, widest_spread: float) -> list[Tensor]:
    """In the survey's pixels, if any of it is out of focus."""
    if survey.share_that_is("defocus") <= _LEAST_PART:
        return []
    return [defocus_kernel(radius) for radius in RADII if radius / 2 < widest_spread]


def fitting(kernel: Tensor, survey: Survey, size: int | None) -> bool:
    """Whether a kernel in the survey's pixels fits the `size` that was asked for, or the view."""
    limit = size * survey.scale if size else min(survey.view.shape) / 2
    return max(kernels.extent(kernel)) <= limit


def plain_competitors(
    each: list[Tensor], survey: Survey, reporter: Reporter
) -> Iterator[Competitor]:
    """For lines and discs in the survey's pixels."""
    each = [kernel.to(survey.detail) for kernel in each]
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
        best > (blur.maps.preference + margin).maximum(survey.no_blur.preference)
    )


def are_alike(one: Competitor, other: Competitor) -> bool:
    return likeness(*(Proposal("", x.blur.central) for x in (one, other))) > _LIKE_A_LINE
