"""Holding back a restoration in many layers, each of whose kernels is right only roughly."""

from torch import Tensor

from deconv.imaging.picture.filters import block_mean, gaussian_blur, luminance, resize

MANY_LAYERS = 3  # fewer are subjects, each with a kernel that much detail bears out

_LENS = 0.6  # even what is in focus is this soft, and the search counts that as blur too
_SHARE = 0.92  # a kernel that is only roughly right overshoots a little
_MOST_CHANGE = 0.8  # times the shot's own variance nearby: more is a regular pattern that resonates
_LEAST_WINDOW = 26.0  # pixels over which the shot's variance is taken, if the blur is narrower
_CELL = 4


def restrained(shot: Tensor, restored: Tensor, width: float) -> Tensor:
    """For tiles as (channel, row, column), and the `width` of their widest kernel."""
    change = gaussian_blur(restored - shot, _LENS)
    if min(shot.shape[1:]) < _CELL:
        return shot + change
    grey, window = luminance(shot), max(_LEAST_WINDOW, width / 3)
    energies = (grey - gaussian_blur(grey, window)).square_(), luminance(change).square()
    own, added = (gaussian_blur(block_mean(x, _CELL), 1.6 * window / _CELL) for x in energies)
    share = (_MOST_CHANGE * own / added.clamp_min(1e-30)).clamp_(0, 1)
    return change.mul_(resize(_SHARE * share, grey.shape)).add_(shot)
