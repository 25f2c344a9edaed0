"""Running the layer network over a whole view, and turning its maps into masks."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise, product

import torch
from torch import Tensor

from deconv.imaging.blind import paths
from deconv.imaging.blind.layers.lines import PATCH
from deconv.imaging.blind.layers.motions import Motion, Votes, likeliest_motions, votes
from deconv.imaging.blind.layers.network import KINDS, LayerNetwork, Support
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture.filters import block_mean, dilate, gaussian_blur, resize
from deconv.imaging.picture.views import View, Views
from deconv.imaging.priors.network.restorer import stride_grid
from deconv.operators.convolution import close_periodically, window

STEP = 2  # the maps have this many times fewer pixels a side, as the network's first level has
WIDEST = 40  # the network was trained on no wider blur, so a view is shrunk to suit
LEAST_PART = 0.02  # a smaller share of the detail is not worth trying kernels for
IN_FOCUS = 0.1  # so much of it that is sharp is a part of the scene, and no error

_MOST_PIXELS = 800_000  # every kernel takes a pass of the network over all of them
_MOST_LINES = 8  # and so does every straight motion
_NEAR = 0.8  # a scale this near to one that is surveyed already is not worth a survey of its own
_GAP = 24  # around the grid, so that the far edge does not ring into the near one
_CELL_MARGIN = 32  # a field's cells are read with this much around them
_DECISIVENESS = 1.5  # a blend of unlike kernels fits neither, so the likelier one gets more
_HARM = (-1.5, 0.5)  # over these predicted gains, in dB, a pixel goes from left alone to restored
_TRACE = 0.15  # a smaller share of blur is the network's doubt, and not a blur
_BLUR_REACH = WIDEST // STEP // 2  # in map pixels
_DARK = 0.35  # the mean value around a lamp, with the lamp's own streak


def centred_for_layers(blur: Blur) -> Blur:
    """Layers meet only if each kernel leaves its part where it is. A field's kernels do."""
    if blur.grid != (1, 1):
        return blur
    return Blur.of(kernels.trimmed(paths.on_its_mass(blur.central)))


@dataclass(frozen=True)
class Maps:
    """A kernel's `preference` and `gain` as in `Support`, each as (row, column)."""

    preference: Tensor
    gain: Tensor


@dataclass(frozen=True)
class Survey:
    """What the layer network makes of one view. Its maps are `STEP` times smaller.

    The view shows the picture shrunk by `scale`. Only its `marked` pixels count, if there are any.
    A periodic view needs no `gap`.
    """

    network: LayerNetwork
    view: View
    scale: float
    marked: Tensor | None = None
    gap: int = _GAP

    @cached_property
    def allowed(self) -> Tensor:
        """1 where a blur may be undone."""
        shape = [n // STEP for n in self.view.shape]
        if self.marked is None:
            return self.view.planes.new_ones(shape)
        return resize(self.marked.to(self.view.planes), shape)

    def _support(self, planes: Tensor, kernel: Tensor) -> Support:
        shape = planes.shape[1:]
        grid = stride_grid([max(n + self.gap, m) for n, m in zip(shape, kernel.shape, strict=True)])
        whole = self.network.support(
            close_periodically(planes, grid.shape)[None], grid, kernel[None]
        )
        return Support(*(x[0][window(shape)] for x in vars(whole).values()))

    @cached_property
    def unblurred(self) -> Support:
        """At the view's own size."""
        return self._support(self.view.planes, kernels.no_blur(self.view.planes))

    @cached_property
    def detail(self) -> Tensor:
        """How much a pixel matters: the energy of edges that are coarse enough to outlast blur."""
        values = block_mean(self.view.planes[0], STEP)
        energy = (gaussian_blur(values, 1) - gaussian_blur(values, 4)).square()
        known = block_mean(self.view.known.float(), STEP) * self.allowed
        return gaussian_blur(energy * known, 3).clamp_min_(0).mul_(known)

    @cached_property
    def weights(self) -> Tensor:
        """The detail, with the contrast counting only as its root."""
        return self.detail.sqrt()

    @cached_property
    def near_highlights(self) -> Tensor:
        """Where a blur could reach a saturated highlight. The network is less sure there."""
        return dilate(block_mean(self.view.planes[2], STEP), _BLUR_REACH) > 0.5

    @cached_property
    def near_lamps(self) -> Tensor:
        """The same for highlights in the dark. There it expects harm even of the right kernel."""
        values, _, clipped = block_mean(self.view.planes, STEP)
        return dilate(clipped * (gaussian_blur(values, _BLUR_REACH) < _DARK), _BLUR_REACH) > 0.5

    @cached_property
    def _chances(self) -> Tensor:
        return block_mean(self.unblurred.kinds.softmax(0), STEP)

    def chance_of(self, kind: str) -> Tensor:
        return self._chances[KINDS.index(kind)]

    def share_of(self, where: Tensor) -> float:
        """Of the picture's detail."""
        return float((self.weights * where).sum() / self.weights.sum().clamp_min(1e-9))

    def mean_within(self, part: Tensor, values: Tensor) -> float:
        return self.share_of(part * values) / max(self.share_of(part), 1e-6)

    def share_that_is(self, kind: str) -> float:
        return self.share_of(self.chance_of(kind))

    @cached_property
    def no_blur(self) -> Maps:
        preference = block_mean(self.unblurred.preference, STEP)
        return Maps(preference, torch.zeros_like(preference))

    @cached_property
    def votes(self) -> Votes:
        return votes(self.network.lines, self.view.planes, self.weights * self.chance_of("motion"))

    @cached_property
    def motions(self) -> list[Motion]:
        if self.share_that_is("motion") <= LEAST_PART or min(self.view.shape) < PATCH:
            return []
        planes, moving = self.view.planes, self.weights * self.chance_of("motion")
        return likeliest_motions(self.network.lines, planes, moving, _MOST_LINES, self.votes)

    def maps_at_full_size(self, blur: Blur) -> Maps:
        nodes = centred_for_layers(blur).kernels
        small = torch.stack([resampled(kernel, self.scale) for kernel in nodes.flatten(0, 2)])
        return self.maps(Blur(small.unflatten(0, nodes.shape[:3])))

    def maps(self, blur: Blur) -> Maps:
        """For a blur in the view's pixels. A field is read cell by cell."""
        both = self.view.planes.new_empty(2, *self.view.shape)
        cuts = (
            list(pairwise(round(n * index / count) for index in range(count + 1)))
            for n, count in zip(self.view.shape, blur.grid, strict=True)
        )
        cells = zip(product(*cuts), blur.kernels.flatten(0, 2), strict=True)
        for ((top, bottom), (left, right)), kernel in cells:
            up, before = min(top, _CELL_MARGIN), min(left, _CELL_MARGIN)
            crop = self.view.planes[
                :, top - up : bottom + _CELL_MARGIN, left - before : right + _CELL_MARGIN
            ]
            support = self._support(crop, kernels.trimmed(kernel))
            inside = window((bottom - top, right - left), (up, before))
            both[:, top:bottom, left:right] = torch.stack([support.preference, support.gain])[
                inside
            ]
        return Maps(*block_mean(both, STEP))


@dataclass(frozen=True)
class Surveys:
    """Surveys of the whole of some views, at whatever scales are asked for."""

    network: LayerNetwork
    views: Views
    marked: Tensor | None = None
    _made: dict[float, Survey] = field(default_factory=dict)

    def at(self, most: float = 1.0) -> Survey:
        """At the largest scale up to about `most` that is affordable."""
        shape = self.views.whole.shape
        affordable = min(1.0, math.sqrt(_MOST_PIXELS / math.prod(shape)))
        scale = affordable if most > _NEAR * affordable else max(most, PATCH / min(shape))
        if (scale := min(scale, affordable)) not in self._made:
            view = self.views.at(scale, max(shape))
            self._made[scale] = Survey(self.network, view, scale, self.marked)
        return self._made[scale]


def masks_from(preferences: Tensor, gains: Tensor) -> Tensor:
    """Each kernel's share of each pixel, from maps whose first is that of no blur.

    The kernels are along the third axis from the end. No blur has what their masks leave.
    """
    among_blurs = (_DECISIVENESS * preferences[..., 1:, :, :]).softmax(-3)
    best, gain = (
        (among_blurs * x[..., 1:, :, :]).sum(-3, keepdim=True) for x in (preferences, gains)
    )
    blurred = (_DECISIVENESS * (best - preferences[..., :1, :, :])).sigmoid()
    blurred = blurred * ((gain - _HARM[0]) / (_HARM[1] - _HARM[0])).clamp(0, 1)
    return among_blurs * ((blurred - _TRACE) / (1 - 2 * _TRACE)).clamp(0, 1)
