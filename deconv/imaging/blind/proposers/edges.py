"""Kernels from a latent image with few edges (Xu et al. 2013): for wide shakes and clean shots."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from deconv.imaging.blind import edge_tracks
from deconv.imaging.blind.latent import GreyPicture, scatter
from deconv.imaging.blind.proposal import ALIKE, CLEARLY_RIGHT, PROMISING, UNBEATABLE, Proposal
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blind.spectrum import Spectrum
from deconv.imaging.blur import kernels
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture.tone import ToneCurve
from deconv.imaging.picture.views import Views
from deconv.options import LARGEST_KERNEL
from deconv.solvers.reporter import Reporter

_SIDE = 576  # a larger view costs more than its edges add
_LEAST_SIDE = 384  # a smaller one has too few edges
_SIDE_PER_WINDOW = 6  # a track needs a picture this many times as wide as its window
_FIRST_GUESSES = (21, 45, 90)  # a track finds blurs down to about half of the width that it guesses
_WIDE = 60  # from this guess on, it needs a wider view
_MARGIN = 0.005  # a larger window must do better by this much: it has more ways to be wrong
_UNCHANGED = 0.93  # the cosine of a kernel with a refinement that confirms it


@dataclass(frozen=True)
class _EdgeSearch:
    """Searches from the edges of the picture shrunk by `scale`. `size` limits the kernel."""

    views: Views
    curve: ToneCurve
    scale: float
    size: int | None

    @classmethod
    def beside(cls, scope: Scope, best: Proposal) -> "_EdgeSearch":
        scale = min(scope.finest_scale, 1.5 * best.scale)
        return cls(scope.views, best.curve, scale, scope.hints.size)

    @cached_property
    def _picture(self) -> GreyPicture:
        return GreyPicture.of(self.views.at(self.scale, _SIDE), self.curve)

    def _largest(self, width: float) -> int:
        room = min(LARGEST_KERNEL, min(self._picture.grey.shape) // 2)
        return kernels.odd(math.ceil(self.size * self.scale) if self.size else min(width, room))

    def _starts(self) -> list[tuple[int, float]]:
        """For each track, the width to guess and the share of `scale` to work at.

        A wide blur shows only in a wide view, so the last tracks see more, in a smaller picture.
        """
        if self.size:  # a size that is given has room to spare
            return [(math.ceil(0.8 * self.size * self.scale), 1.0)]
        side = self.scale * min(self.views.whole.shape)
        wider = min(1.0, max(_SIDE / side, 0.5))
        room = min(LARGEST_KERNEL, min(self._picture.grey.shape) // 4)
        starts = [(guess, 1.0 if guess < _WIDE else wider) for guess in _FIRST_GUESSES]
        narrower = [(round(n * share), share) for n, share in starts if 1.25 * n * share < room]
        return [*narrower, (room, wider)]

    def rough(self, rival: Proposal | None, reporter: Reporter) -> Proposal:
        """The best of the tracks from windows of several sizes, or the first to confirm `rival`."""
        picture, starts, tracks = self._picture, self._starts(), []
        spectrum = Spectrum(picture.grey, picture.sigma)
        needed = 0.8 * rival.width * self.scale if rival else 0
        in_turn = sorted(starts, key=lambda start: start[0] / start[1] < needed)
        for index, (guess, share) in enumerate(in_turn):
            largest, scale = self._largest(1.4 * guess), share * self.scale
            stage = f"trying edges, up to {round(largest / scale)} px"
            side = min(max(_SIDE_PER_WINDOW * largest, _LEAST_SIDE), _SIDE)
            own = GreyPicture.of(self.views.at(scale, side), self.curve)
            track = edge_tracks.follow(own, guess, largest, reporter.nth(index, len(starts), stage))
            found = Proposal("edges", track, scale)
            if reporter.cancelled or (rival and found.likeness(rival) > ALIKE):
                return found
            kernel = resampled(track, 1 / share)
            cost = scatter(picture, kernel) - spectrum.gain(kernel)
            tracks.append((cost + _MARGIN * starts.index((guess, share)), found))
        return min(tracks, key=lambda entry: entry[0])[1]

    def polished(self, start: Proposal, reporter: Reporter) -> Proposal:
        kernel, part = start.at(self.scale), reporter.part(stage="refining the kernel")
        largest = self._largest(max(1.4 * start.width * self.scale + 10, len(kernel)))
        kernel = edge_tracks.polished(kernel, self._picture, largest, part)
        return Proposal(f"{start.source}, refined", kernel, self.scale, "polish")


def propose(scope: Scope, best: Proposal, reporter: Reporter) -> Iterator[Proposal]:
    edges = _EdgeSearch.beside(scope, best)
    refining, searching, polishing = reporter.split(3)
    if best.gain >= CLEARLY_RIGHT:
        yield (refined := edges.polished(best, refining))
        # If edges have changed it much, they may do better still from scratch.
        if best.gain >= UNBEATABLE or refined.likeness(best) > _UNCHANGED:
            return
    rival = best if best.gain > PROMISING else None
    yield (rough := edges.rough(rival, searching))
    yield (polished := edges.polished(rough, polishing))
    if rival and polished.likeness(rival) >= ALIKE:
        # Two searches err in different places.
        one, other = kernels.overlaid(polished.at(edges.scale), rival.at(edges.scale))
        yield Proposal("both searches", (one + other) / 2, edges.scale, "blend")
