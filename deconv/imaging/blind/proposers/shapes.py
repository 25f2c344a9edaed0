"""A disc, a line, a soft lens and seeing, fitted to the power spectrum: for round or mild blur."""

from collections.abc import Iterator

from deconv.imaging.blind import kernel_steps
from deconv.imaging.blind.latent import GreyPicture
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blind.spectrum import SIDE, Spectrum, moffat_kernel
from deconv.solvers.reporter import Reporter

_NEARLY_AS_LIKELY = 0.85  # a second shape is kept if the spectrum speaks for it this much too


def propose(scope: Scope, best: Proposal, reporter: Reporter) -> Iterator[Proposal]:
    # A kernel that gains nothing says nothing of the blur's width either.
    scale, size = best.scale if best.gain > 0 else scope.finest_scale, scope.hints.size
    view = scope.views.at(scale, SIDE)
    picture = GreyPicture.of(view, best.curve, jpeg_floor=False)
    spectrum = Spectrum(picture.grey, picture.sigma)
    widest = min(size * scale if size else kernel_steps.WIDEST, min(view.shape) / 3)
    fitted = {
        "disc": spectrum.disc(widest),
        "line": spectrum.line(widest),
        "soft lens": spectrum.soft_lens(),
    }
    gains = {name: spectrum.gain(kernel) for name, kernel in fitted.items()}
    first, second, _ = sorted(fitted, key=lambda name: -gains[name])
    kept = [first, second] if gains[second] > _NEARLY_AS_LIKELY * gains[first] > 0 else [first]
    # Seeing is a soft lens with wings. It is rare, so it takes its place only if likeliest of all.
    fitted["seeing"] = moffat_kernel(spectrum.seeing_width(), widest)
    if spectrum.gain(fitted["seeing"]) > max(gains[first], 0):
        kept = [*(name for name in kept if name != "soft lens"), "seeing"]
    for name in kept:
        yield Proposal(name, fitted[name].to(view.planes), scale, "shape")
