"""A lens's slight softness, as the lens gauge reads it."""

from collections.abc import Iterator

import torch

from deconv.imaging.blind.latent import GreyPicture
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blind.spectrum import SIDE, Spectrum
from deconv.imaging.blur import kernels, shapes
from deconv.imaging.lens.widths import is_slight
from deconv.solvers.reporter import Reporter

# A free kernel fits the scene too, and leads by up to a quarter: by more for a shake.
_AS_LIKELY = 0.72
_SHORT_LINE = 12  # in px: a shake within this is the one kind that leads by as little


def propose(scope: Scope, best: Proposal, reporter: Reporter) -> Iterator[Proposal]:
    """The gauge gives a width to any blur, so the spectrum has to bear its Gaussian out."""
    if not scope.has_layers or not is_slight(scope.softness):
        return
    view = scope.views.at(scale := scope.finest_scale, SIDE)
    kernel = kernels.normalised(torch.from_numpy(shapes.gaussian(scope.softness)).to(view.planes))
    rival = best.at(scale)
    if max(*rival.shape, *kernel.shape) > min(view.shape):
        return
    picture = GreyPicture.of(view, scope.likely_curve, jpeg_floor=False)
    spectrum = Spectrum(picture.grey, picture.sigma)
    to_beat = _AS_LIKELY * spectrum.gain(rival), spectrum.gain(spectrum.line(_SHORT_LINE)), 0
    if spectrum.gain(kernel) > max(to_beat):
        yield Proposal("lens", kernel, scale, "gauge")
