"""Layers, for blur that changes at an edge: a moving subject, parallax, or a step in depth.

The best kernel, a few straight motions and, where wanted, a bank of discs compete for each pixel
with no blur at all. The layer network says where each holds, and what it would gain there.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deconv.imaging.blind import paths
from deconv.imaging.blind.finalist import SUBJECT, Finalist
from deconv.imaging.blind.layers.bank import RADII, defocus_kernel
from deconv.imaging.blind.layers.maps import IN_FOCUS, LEAST_PART, Maps, Survey, centred_for_layers
from deconv.imaging.blind.layers.motions import Motion
from deconv.imaging.blind.layers.partition import Partition
from deconv.imaging.blind.layers.silhouette import silhouette
from deconv.imaging.blind.proposal import PROMISING, WORTHWHILE
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.layers import MANY_LAYERS, Layers
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture.filters import resize
from deconv.imaging.restore.network import layered_uncertainty
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

_MARKED = 3.0  # as log odds and as dB: what a mark on a part says for a blur there,
_LIKELY = 1.0  # and what a wish to refocus or motion throughout the picture says
_SURE_GAIN = 0.6  # in dB: what a patch has to gain if nothing speaks for it
_CHALLENGED = 0.1  # other blurs have to beat a kernel in this much of the detail to join it,
_OUTDONE = 0.33  # and in this much to show that it is only a blend of theirs
# One sharp photograph in five has streaks of a certainty of 0.3, and one in seventy of 0.45.
_SURE_MOTION = 0.45  # the certainty that a line needs beside a sharp or defocused part,
_POSSIBLE_MOTION = 0.1  # and where motion is known to be
_FIRST_LINES = 3  # these few show whether the others are worth a pass of the network each
_LIKE_A_LINE = 0.65  # the cosine between a straight motion and a ragged estimate of it
_MEANT_RADII = (2.2, 4.5, 8.0)  # a soft background must not pass for a motion
_SHARPER = 0.85  # of the main defocus: a disc that is nearer to it adds nothing


@dataclass(frozen=True, eq=False)
class _Layer:
    """A kernel at full size, its maps, and the straight motion that it is, if any."""

    kernel: Tensor
    maps: Maps
    motion: Motion | None = None

    @property
    def is_sure(self) -> bool:
        return not self.motion or self.motion.certainty >= _SURE_MOTION


def _surveyed(
    scope: Scope, survey: Survey, each: Sequence[Motion | float], reporter: Reporter
) -> list[_Layer]:
    """For motions and the radii of discs, in the survey's pixels."""
    widest = scope.hints.size * survey.scale if scope.hints.size else min(survey.view.shape) / 2
    shown = reporter.part(stage="looking for layers").showing(lambda grid: grid, survey.scale)
    layers, tried = [], []
    for count, shape in enumerate(each, 1):
        small = shape.kernel if isinstance(shape, Motion) else defocus_kernel(shape)
        tried.append(small := small.to(survey.detail))
        if shown(Progress(fraction=count / len(each), estimate=kernels.side_by_side(tried))):
            break
        if max(kernels.extent(small)) <= widest:
            kernel, motion = resampled(small, 1 / survey.scale), shape
            maps = survey.maps(Blur.of(small))
            layers.append(_Layer(kernel, maps, motion if isinstance(motion, Motion) else None))
    return layers


def _has_a_sure_line(survey: Survey) -> bool:
    """A real lens's defocus and a shake among lamps look partly moved, but show none."""
    return any(motion.certainty >= _SURE_MOTION for motion in survey.motions)


def _shapes(scope: Scope, leader: Finalist, survey: Survey, holds: bool) -> list[Motion | float]:
    """The discs and then the motions to try, the likeliest first."""
    hints, kernel = scope.hints, leader.blur.central
    # Every depth shares the bends of a camera's path, so no line can replace it.
    if hints.region or (leader.kernel.gain >= PROMISING and paths.is_curved(kernel)):
        return []
    # Unasked, a part that is softer than the rest stays so, as a background should.
    is_defocus, spread = paths.is_defocus(kernel), kernels.spread(kernel)[1] * survey.scale
    widest = math.inf if hints.want_layers else _SHARPER * spread * (holds and is_defocus)
    radii = [r for r in RADII if r / 2 < widest and survey.share_that_is("defocus") > LEAST_PART]
    if hints.refocus and not (hints.is_marked or (scope.mostly_moved and _has_a_sure_line(survey))):
        return [*radii]
    moved = hints.is_marked or scope.all_moved or (holds and not is_defocus)
    certainty = _POSSIBLE_MOTION if moved else _SURE_MOTION
    return [*radii, *(x for x in survey.motions if x.certainty >= certainty)]


def _as_subjects(
    scope: Scope, survey: Survey, layers: list[_Layer], reporter: Reporter
) -> tuple[Partition, list[_Layer]]:
    """Each has to prove that it moved, and is not soft by nature. It is then as good as marked."""
    layers = [x for x in layers if x.is_sure] or layers
    meant = [disc.maps for disc in _surveyed(scope, survey, _MEANT_RADII, reporter)]
    proven = Partition.of(survey, [layer.maps for layer in layers], meant=meant)
    if len(places := [x.motion.places for x in layers if x.motion]) == len(layers):
        proven = proven.near(torch.cat(places))
    proven = proven.without_patches_under(_SURE_GAIN)
    if not proven.kept or not all(layers[index].motion for index in proven.kept):
        return proven, layers
    part, layers = silhouette(proven), [layers[index] for index in proven.kept]
    return Partition.of(survey, [x.maps for x in layers], _MARKED * part).within(part), layers


def _shared_out(
    scope: Scope, survey: Survey, layers: list[_Layer], reporter: Reporter
) -> tuple[Partition, list[_Layer]]:
    """The partition, and the layers that it counts."""
    # A mark on a part that is mostly sharp has missed its subject, or is very rough.
    is_on_a_blur = scope.hints.is_marked and survey.share_that_is("sharp") < 0.5
    prior = _MARKED if is_on_a_blur else _LIKELY * (scope.hints.is_marked or scope.hints.refocus)
    maps = [layer.maps for layer in layers]
    partition = Partition.of(survey, maps, prior).without_patches_under(-prior)
    kept = [layers[index] for index in partition.kept]
    if scope.hints.want_layers or not kept or any(paths.is_defocus(x.kernel) for x in kept):
        return partition, layers
    # A camera that moves through a scene gives each depth its own motion.
    if scope.all_moved and len(kept) >= MANY_LAYERS and sum(x.is_sure for x in kept) > 1:
        return Partition.of(survey, [x.maps for x in kept], _LIKELY), kept
    return _as_subjects(scope, survey, layers, reporter)


def _is_a_subject(kept: Sequence[_Layer], cover: Tensor, survey: Survey, leader: Finalist) -> bool:
    """It moved, and the scene beside it did not: that has sharp detail, and would gain nothing."""
    if len(kept) >= MANY_LAYERS or paths.is_defocus(kept[0].kernel):
        return False
    maps = survey.chance_of("sharp"), resize(leader.gains, cover.shape)
    sharp, gain = (survey.mean_within(1 - cover, x) for x in maps)
    return sharp > IN_FOCUS and gain < WORTHWHILE and _has_a_sure_line(survey)


def propose(scope: Scope, leader: Finalist, reporter: Reporter) -> Iterator[Finalist]:
    if not scope.has_layers or (hints := scope.hints).grid:
        return
    best, (first, second, third) = leader.kernel, reporter.split(3)
    is_worthwhile = best.gain >= WORTHWHILE
    survey = leader.survey if is_worthwhile else scope.first_look
    # A subject in focus may be too small to count as a part, but a defocus's kernel harms it much.
    has_subject = scope.has_sharp_part or leader.gain_where_restored < 0
    is_background = has_subject and paths.is_defocus(leader.blur.central)
    holds = is_worthwhile and leader.holds and not is_background
    shapes = _shapes(scope, leader, survey, holds)
    early = _FIRST_LINES + sum(not isinstance(shape, Motion) for shape in shapes)
    layers = _surveyed(scope, survey, shapes[:early], first)
    rivals = [layer.maps for layer in layers]
    # Where a kernel holds, it restores better alone. But it has to keep out of a mark's sharp rim.
    if holds and not hints.is_marked and leader.share_beaten_by(rivals) < _CHALLENGED:
        return
    layers += _surveyed(scope, survey, shapes[early:], second)
    lead = leader.share_beaten_by([layer.maps for layer in layers]) if is_worthwhile else 1.0
    own = _Layer(centred_for_layers(leader.blur).central, leader.maps)
    # A kernel that holds only in part may be a soft background's, or a ragged copy of a line.
    lines = [layer.kernel for layer in layers if layer.motion][:1]
    is_ragged = any(paths.likeness(line, own.kernel) > _LIKE_A_LINE for line in lines)
    is_shake = best.gain >= PROMISING and not paths.is_defocus(own.kernel)
    joins = holds or is_shake or hints.region
    if joins and lead <= _OUTDONE and not (is_ragged and (hints.is_marked or not holds)):
        layers.insert(0, own)
    if not layers:
        return
    partition, layers = _shared_out(scope, survey, layers, third)
    if not (kept := [layers[index] for index in partition.kept]):
        return
    each = tuple(layer.kernel[None, None, None] for layer in kept)
    found = Layers(scope.frame, each, partition.masks, survey.view.region)
    cover = partition.masks.sum(0)
    is_subject = not hints.want_layers and _is_a_subject(kept, cover, survey, leader)
    yield Finalist(
        SUBJECT if is_subject else "layers",
        Blur(each[0], scope.frame, layered_uncertainty(len(each)), layers=found),
        # Only a kernel that holds somewhere can have tested the tone curve.
        best if own in kept else replace(best, curve=scope.likely_curve),
        survey,
        Maps(torch.stack([layer.maps.preference for layer in kept]).amax(0), partition.gain_map),
        cover,
        lead,
        max((layer.motion.certainty for layer in kept if layer.motion), default=0.0),
    )
