"""The blur that the air leaves in a mean of many frames: round, and with long tails."""

import numpy as np
import torch
from torch import Tensor

from deconv.imaging.blind.latent import GreyPicture
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.ranking import Ranking
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blind.spectrum import Spectrum, moffat_kernel
from deconv.imaging.picture.tone import NO_CURVE

_SIDE = 512  # resolves the spectrum of the widest seeing
_WIDTHS = np.geomspace(1.6, 9.3, 8)  # at half maximum: the scorer reads no wider blur
_SCORED_WINDOW = 5  # in widths
_NEAR = 1.5  # two widths within this ratio confirm each other


def seeing_kernel(scope: Scope) -> Tensor:
    """The Moffat profile that the scorer expects most of, refined by the picture's spectrum.

    The spectrum alone is more exact, but a video's own filters can mislead it entirely.
    """
    view, ranking = scope.views.at(1, _SIDE), Ranking(scope)

    def gain(width: float) -> float:
        kernel = moffat_kernel(width, min(_SCORED_WINDOW * width, min(view.shape) / 3))
        proposal = Proposal(f"{width} px", kernel.to(view.planes), origin="shape")
        return ranking.scored(proposal, 1.0, NO_CURVE).gain

    with torch.inference_mode():
        width = float(max(_WIDTHS, key=gain))
    picture = GreyPicture.of(view, NO_CURVE, jpeg_floor=False)
    likeliest = Spectrum(picture.grey, picture.sigma).seeing_width()
    if 1 / _NEAR < likeliest / width < _NEAR:
        width = (width * likeliest) ** 0.5
    return moffat_kernel(width, min(view.shape) / 2).to(view.planes)
