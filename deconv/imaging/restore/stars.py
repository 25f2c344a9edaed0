"""What a star field needs after its photon counts are restored, to stay a true measurement."""

import math

import torch
from torch import Tensor

from deconv.imaging.blur import shapes
from deconv.imaging.forward.model import ForwardModel
from deconv.imaging.picture.filters import dilate, gaussian_blur
from deconv.imaging.picture.points import SIGMA_TO_FWHM
from deconv.operators.convolution import Convolution, convolve_same, scene_around

_APERTURE = 3.0  # flux is matched within this many of the kernel's widths, as photometry would
_MISFIT_REACH = 2.0  # and a misfit spoils a star out to this many
_FLUX_ROUNDS = 2
# Without the wings of its star, the noise beside it would show as dark pixels.
_CALMING = 0.45
_POOR_FIT = (4.0, 10.0)  # over this mean squared residual, in variances, a star starts to break up,
_BAD_FIT = (12.0, 50.0)  # and over this it digs a moat
# The residual under a star that is this many deviations of the sky high is the kernel's error.
_BRIGHT = 8.0
_WHITE_SHARE = 0.9  # of the pixels around it, that a pixel of a white core has saturated
_NEAR_A_CORE = 0.08  # a core's share of a wider neighbourhood, up to which its halo reaches


def finished(
    model: ForwardModel[Convolution],
    scene: Tensor,
    early: Tensor,
    excess: Tensor,
    floor: Tensor,
    width: float,
    common_width: float,
) -> Tensor:
    """The frame above its floor, from the last and an `early` estimate of the scene.

    `excess` is the data above the floor, and NaN where it is unknown or saturated. Under a
    field, stars are given a `common_width`, which hides how well each kernel fitted.
    """
    shape = [n - m + 1 for n, m in zip(scene.shape[1:], excess.shape[1:], strict=True)]
    variance = floor.clamp_min(1)
    modelled = model.blur(scene)
    # A star that the kernel does not fit breaks up as the steps go on, so it keeps an early one.
    misfit = ((excess - modelled).square() / (modelled.abs() + variance)).masked_fill_(
        excess.isnan(), 0
    )
    misfit = gaussian_blur(misfit, max(1.0, width / 2))
    misfit = dilate(misfit, math.ceil(_MISFIT_REACH * width) + 2)
    poor, bad = (
        gaussian_blur(((misfit - low) / (high - low)).clamp_(0, 1), width / 2 + 0.5).clamp_(0, 1)
        for low, high in (_POOR_FIT, _BAD_FIT)
    )
    if not common_width:
        scene = scene.lerp(early, scene_around(poor, shape))

    # Stars too faint to sharpen are in the residual, with the noise. Both are put back.
    modelled = model.blur(scene)
    kept = (excess - modelled).nan_to_num_(0).div_(1 + modelled.square() / (_BRIGHT**2 * variance))
    kept = kept.maximum(excess.nan_to_num(0).clamp_max_(0))  # or it would dig a ring
    kept = gaussian_blur(kept, _CALMING)
    aperture = torch.from_numpy(shapes.disc(_APERTURE * max(width, 1.5))).to(scene)
    noise = variance * aperture.sum()
    for _ in range(_FLUX_ROUNDS):
        missing = convolve_same((excess - modelled - kept).nan_to_num_(0), aperture)
        present = convolve_same(modelled, aperture).clamp_min_(0)
        share = (missing * present / (present.square() + noise)).clamp_(-0.5, 1)
        scene = scene * (1 + scene_around(share, shape))
        modelled = model.blur(scene)
    if common_width:
        scene, bad = gaussian_blur(scene, common_width / SIGMA_TO_FWHM), bad / 2
    # Where the fit is bad, half of the light stays as it was, which fills in any moat.
    restored = scene[model.frame] + kept
    return restored.add_((excess - restored).nan_to_num_(0).mul_(bad), alpha=0.5)


def with_white_cores(restored: Tensor, shot: Tensor, saturated: Tensor, width: float) -> Tensor:
    """A star that is white over more than the kernel's width says too little to be changed."""
    cores = (gaussian_blur(saturated.float(), width / 2) > _WHITE_SHARE).float()
    near = (gaussian_blur(cores, 1.5 * width) / _NEAR_A_CORE).clamp_(0, 1)
    return restored.lerp_(torch.where(shot.isnan(), restored, shot), near)
