"""The kernels that the blind searches put forward."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.estimate.blind import edges, learned
from deconv.imaging.estimate.blind.finder import Finder
from deconv.imaging.estimate.blind.sketch import Evidence, scatter
from deconv.imaging.estimate.blind.spectrum import Spectrum
from deconv.imaging.picture.tone import SRGB, ToneCurve
from deconv.imaging.picture.views import Views
from deconv.options import LARGEST_KERNEL
from deconv.solvers.reporter import Reporter

_SHAPE_SIDE, _EDGE_SIDE = 512, 576
_FIRST_GUESSES = (21, 45, 90, LARGEST_KERNEL)
# A track from a larger window must be better by this much: it has more ways to be wrong.
_MARGIN = 0.005
_SHAPES_KEPT, _REFINING_STEPS = 2, 3


@dataclass(frozen=True)
class Proposal:
    """A kernel for the picture shrunk by `scale`, and the search that found it."""

    source: str
    kernel: Tensor
    scale: float = 1.0

    def at(self, scale: float) -> Tensor:
        return kernels.trimmed(kernels.centred(resampled(self.kernel, scale / self.scale)))

    @property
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
    ranked = sorted(fitted, key=lambda name: -spectrum.gain(fitted[name]))
    return [Proposal(name, fitted[name].to(view.planes), scale) for name in ranked[:_SHAPES_KEPT]]


def by_edges(
    finder: Finder,
    views: Views,
    curve: ToneCurve,
    scale: float,
    size: int | None,
    reporter: Reporter,
) -> Iterator[Proposal]:
    """The best of several edge searches: as it is, and after each of two last refinements."""
    view = views.at(scale, _EDGE_SIDE)
    evidence, room = Evidence.of(view, curve), min(LARGEST_KERNEL, min(view.shape) // 4)
    size = size and math.ceil(size * scale)
    # A size that is given has room to spare.
    guesses = (
        [math.ceil(0.8 * size)] if size else [g for g in _FIRST_GUESSES if 1.25 * g < room] + [room]
    )
    spectrum, tracks = Spectrum(evidence.grey, evidence.sigma), []
    for index, guess in enumerate(guesses):
        largest = kernels.odd(size or min(1.4 * guess, LARGEST_KERNEL))
        part = reporter.part(0, 0.65).nth(
            index, len(guesses), f"trying edges, up to {round(largest / scale)} px"
        )
        track = edges.follow(evidence, guess, largest, part)
        cost = scatter(evidence, track.kernel) - spectrum.gain(track.kernel) + _MARGIN * index
        tracks.append((cost, largest, track))
    _, largest, track = min(tracks, key=lambda entry: entry[0])
    rough, largest = track.kernel, kernels.odd(size or min(1.3 * largest, LARGEST_KERNEL))
    edges.polish(track, evidence, largest, reporter.part(0.65, 0.9, "refining the kernel"))
    yield Proposal("edges, refined", track.kernel, scale)
    yield Proposal("edges", rough, scale)
    zoom = min(1.0, learned.WIDEST / learned.width_of(rough))
    part = reporter.part(0.9, 1, "refining the kernel").showing(lambda kernel: kernel, scale * zoom)
    view, curved = views.at(scale * zoom, learned.SIDE), 1 if curve == SRGB else -1
    kernel = learned.refined(
        finder, view, resampled(rough, zoom), largest, _REFINING_STEPS, curved, part
    )[0]
    yield Proposal("edges, then learned", kernel, scale * zoom)


def blend(first: Proposal, second: Proposal) -> tuple[Proposal, float]:
    """The mean of two kernels, which err in different places, and their cosine."""
    scale = max(first.scale, second.scale)
    one, other = kernels.overlaid(first.at(scale), second.at(scale))
    likeness = float(torch.cosine_similarity(one.flatten(), other.flatten(), 0))
    return Proposal("both searches", (one + other) / 2, scale), likeness
