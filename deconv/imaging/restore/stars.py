"""What a star field needs after its photon counts are restored, to stay a true measurement."""

import math

import torch
from torch import Tensor

from deconv.imaging.blur import shapes
from deconv.imaging.picture.filters import dilate, gaussian_blur
from deconv.imaging.picture.points import SIGMA_TO_FWHM
from deconv.imaging.restore.lucy import PhotonCounts
from deconv.operators.convolution import convolve_same, frame_within, scene_around

# In the kernel's widths: the radius within which flux is matched, and a misfit's reach.
_APERTURE, _MISFIT_REACH = 3.0, 2.0
_FLUX_ROUNDS = 2
# Without the wings of its star, the noise beside it would show as dark pixels.
_CALMING = 0.45
# The mean squared residual, in variances, over which a fit becomes poor, and then bad.
_POOR_FIT, _BAD_FIT = (4.0, 10.0), (12.0, 50.0)
# The residual under a star that is this many deviations of the sky high is the kernel's error.
_BRIGHT = 8.0


def finished(
    problem: PhotonCounts,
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
    shape, variance = problem.kernel_shape, floor.clamp_min(1)
    modelled = problem.blur(scene)
    # A star that the kernel does not fit breaks up as the steps go on, so it keeps an early one.
    misfit = ((excess - modelled).square() / (modelled.abs() + variance)).masked_fill_(
        excess.isnan(), 0
    )
    misfit = gaussian_blur(misfit, max(1.0, width / 2))
    misfit = dilate(misfit, math.ceil(_MISFIT_REACH * width) + 2)
    doubt, distrust = (
        gaussian_blur(((misfit - low) / (high - low)).clamp_(0, 1), width / 2 + 0.5).clamp_(0, 1)
        for low, high in (_POOR_FIT, _BAD_FIT)
    )
    if not common_width:
        scene = scene.lerp(early, scene_around(doubt, shape))

    # Stars too faint to sharpen are in the residual, with the noise. Both are put back.
    modelled = problem.blur(scene)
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
        modelled = problem.blur(scene)
    if common_width:
        scene, distrust = gaussian_blur(scene, common_width / SIGMA_TO_FWHM), distrust / 2
    # Where the fit is bad, half of the light stays as it was, which fills in any moat.
    restored = frame_within(scene, shape) + kept
    return restored.add_((excess - restored).nan_to_num_(0).mul_(distrust), alpha=0.5)
