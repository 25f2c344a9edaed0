"""The kernels that the blind searches put forward."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.estimate.blind import edges, learned
from deconv.imaging.estimate.blind.finder import Finder
from deconv.imaging.estimate.blind.sketch import Evidence, scatter
from deconv.imaging.estimate.blind.spectrum import Spectrum
from deconv.imaging.picture.tone import ToneCurve
from deconv.imaging.picture.views import Views
from deconv.options import LARGEST_KERNEL
from deconv.solvers.reporter import Reporter

ALIKE = 0.8
"""Two searches confirm each other if the cosine of their kernels is above this."""

_SHAPE_SIDE, _EDGE_SIDE = 512, 576
# A track needs a picture this many times as wide as its window, and no smaller than this.
_SIDE_PER_WINDOW, _LEAST_EDGE_SIDE = 6, 384
_FIRST_GUESSES, _WIDE = (21, 45, 90), 60
# A track from a larger window must be better by this much: it has more ways to be wrong.
_MARGIN = 0.005
_HAZE = 0.06
# A second shape is kept if the spectrum speaks for it this much as for the first.
_NEARLY_AS_LIKELY, _REFINING_STEPS = 0.85, 5


@dataclass(frozen=True, eq=False)
class Proposal:
    """A kernel for the picture shrunk by `scale`, and the search that found it."""

    source: str
    kernel: Tensor
    scale: float = 1.0
    by_finder: bool = False

    def at(self, scale: float) -> Tensor:
        return kernels.trimmed(kernels.centred(resampled(self.kernel, scale / self.scale)))

    @cached_property
    def width(self) -> float:
        """In the whole picture's pixels."""
        return learned.width_of(self.kernel) / self.scale


def clean_shapes(views: Views, curve: ToneCurve, scale: float, size: int | None) -> list[Proposal]:
    """The likeliest of a disc, a line and a soft lens."""
    view = views.at(scale, _SHAPE_SIDE)
    evidence = Evidence.of(view, curve, jpeg_floor=False)
    spectrum = Spectrum(evidence.grey, evidence.sigma)
    widest = min(size * scale if size else learned.WIDEST, min(view.shape) / 3)
    fitted = {
        "disc": spectrum.disc(widest),
        "line": spectrum.line(widest),
        "soft lens": spectrum.soft_lens(),
    }
    gains = {name: spectrum.gain(kernel) for name, kernel in fitted.items()}
    first, second, _ = sorted(fitted, key=lambda name: -gains[name])
    kept = [first, second] if gains[second] > _NEARLY_AS_LIKELY * gains[first] > 0 else [first]
    return [Proposal(name, fitted[name].to(view.planes), scale) for name in kept]


@dataclass(frozen=True)
class EdgeSearch:
    """Searches from the edges of the picture shrunk by `scale`. `size` limits the kernel."""

    views: Views
    curve: ToneCurve
    scale: float
    size: int | None

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence.of(self.views.at(self.scale, _EDGE_SIDE), self.curve)

    def _largest(self, width: float) -> int:
        room = min(LARGEST_KERNEL, min(self._evidence.grey.shape) // 2)
        return kernels.odd(math.ceil(self.size * self.scale) if self.size else min(width, room))

    def _starts(self) -> list[tuple[int, float]]:
        """For each track, the width to guess and the share of `scale` to work at.

        A wide blur shows only in a wide view, so the last tracks see more, in a smaller picture.
        """
        if self.size:  # a size that is given has room to spare
            return [(math.ceil(0.8 * self.size * self.scale), 1.0)]
        side = self.scale * min(self.views.whole.shape)
        wider = min(1.0, max(_EDGE_SIDE / side, 0.5))
        room = min(LARGEST_KERNEL, min(self._evidence.grey.shape) // 4)
        starts = [(guess, 1.0 if guess < _WIDE else wider) for guess in _FIRST_GUESSES]
        narrower = [(round(n * share), share) for n, share in starts if 1.25 * n * share < room]
        return [*narrower, (room, wider)]

    def rough(self, rival: Proposal | None, reporter: Reporter) -> Proposal:
        """The best of the tracks from windows of several sizes, or the first to confirm `rival`."""
        evidence, starts, tracks = self._evidence, self._starts(), []
        spectrum = Spectrum(evidence.grey, evidence.sigma)
        needed = 0.8 * rival.width * self.scale if rival else 0
        in_turn = sorted(starts, key=lambda start: start[0] / start[1] < needed)
        for index, (guess, share) in enumerate(in_turn):
            largest, scale = self._largest(1.4 * guess), share * self.scale
            stage = f"trying edges, up to {round(largest / scale)} px"
            side = min(max(_SIDE_PER_WINDOW * largest, _LEAST_EDGE_SIDE), _EDGE_SIDE)
            own = Evidence.of(self.views.at(scale, side), self.curve)
            track = edges.follow(own, guess, largest, reporter.nth(index, len(starts), stage))
            found = Proposal("edges", track.kernel, scale)
            if rival and blend(found, rival)[1] > ALIKE:
                return found
            kernel = resampled(track.kernel, 1 / share)
            cost = scatter(evidence, kernel) - spectrum.gain(kernel)
            tracks.append((cost + _MARGIN * starts.index((guess, share)), found))
        return min(tracks, key=lambda entry: entry[0])[1]

    def polished(self, start: Proposal, reporter: Reporter) -> Proposal:
        track = edges.Track(start.at(self.scale))
        largest = self._largest(max(1.4 * start.width * self.scale + 10, len(track.kernel)))
        edges.polish(track, self._evidence, largest, reporter.part(stage="refining the kernel"))
        return Proposal(f"{start.source}, refined", track.kernel, self.scale)


def relearned(
    finder: Finder,
    views: Views,
    curve: ToneCurve,
    start: Proposal,
    size: int | None,
    reporter: Reporter,
) -> Proposal:
    """Another search's kernel after a few of the finder's steps."""
    scale = min(start.scale, learned.WIDEST / start.width)
    part = reporter.part(stage="refining the kernel").showing(lambda kernel: kernel, scale)
    view, largest = views.at(scale, learned.SIDE), learned.largest_window(size, scale)
    kernel, _ = learned.refined(
        finder, view, start.at(scale), largest, _REFINING_STEPS, curve, part
    )
    return Proposal(f"{start.source}, then learned", kernel, scale, by_finder=True)


def without_haze(proposal: Proposal) -> list[Proposal]:
    """The path alone, if much of the kernel is faint and far from it. Lamps leave such haze."""
    path = learned.path_of(proposal.kernel)
    if proposal.kernel[path == 0].sum() < _HAZE:
        return []
    return [replace(proposal, source=f"{proposal.source}, without haze", kernel=path)]


def blend(first: Proposal, second: Proposal) -> tuple[Proposal, float]:
    """The mean of two kernels, which err in different places, and their cosine."""
    scale = max(first.scale, second.scale)
    one, other = kernels.overlaid(first.at(scale), second.at(scale))
    likeness = float(torch.cosine_similarity(one.flatten(), other.flatten(), 0))
    return Proposal("both searches", (one + other) / 2, scale), likeness
