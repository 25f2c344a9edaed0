"""The smooth light under stars: sky, gradients and nebulae."""

from torch import Tensor

from deconv.imaging.picture.filters import dilate, fill_holes, gaussian_blur, quantiles

_CALMING = 1.5


def smooth_background(frame: Tensor, reach: int) -> Tensor:
    """What is left when every peak up to `reach` pixels in radius is cut off.

    This is a morphological opening, which follows a dark lane down where a median would bridge it.
    """
    calm = gaussian_blur(fill_holes(frame), _CALMING)
    opened = gaussian_blur(dilate(-dilate(-calm, reach), reach), reach / 2)
    # The opening of noise lies below its mean, by about as much everywhere.
    gap = frame.new_tensor([max(quantiles(x, 0.3)[0], 0) for x in calm - opened])[:, None, None]
    return opened.add_(gap).minimum(calm.add_(gap))
