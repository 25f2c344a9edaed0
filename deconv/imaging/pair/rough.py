"""A quick kernel in a generous window. It shows where the true one lies, and how wide it is."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.forward.kernel_fit import KernelFit, taper
from deconv.imaging.picture.filters import dilate, gaussian_blur
from deconv.operators.convolution import FourierGrid, convolve_same, pad_to, power
from deconv.operators.differences import Differences

_STEPS = 75  # with a few long edges a kernel narrows slowly, and a wide one misleads
_ISLAND = 0.15  # parts of a kernel that nothing above this share of its peak joins are apart
_APART = 1.5  # a kernel this many times wider than the window of its main part may hold copies
_SKIRT = 0.03  # of the peak: noise leaves less than this along the rim
_AS_GOOD = 1.1  # a squared misfit this many times another's is no worse


def _fade(weights: Tensor, shape: Sequence[int]) -> Tensor:
    """The weights with soft edges, since a hard one would pass for an edge of the scene."""
    fade = taper(weights.shape, [max(4, m / 2) for m in shape], weights.device)
    if weights.min() > 0.9:
        return fade
    reach = 1 + shape[-1] // 12
    return fade * gaussian_blur(1 - dilate(1 - weights, reach), reach)


def nearest_non_negative(kernel: Tensor, scene: Tensor, weights: Tensor, *, tidy: bool) -> Tensor:
    """The non-negative kernel that blurs this scene most like `kernel`. Clipping adds a haze.

    To `tidy` it drops what noise alone put there, which takes a window with an empty rim.
    """
    grid = FourierGrid([n + m // 2 for n, m in zip(scene.shape, kernel.shape, strict=True)])
    slopes = Differences.along_axes(scene.ndim)(scene) * _fade(weights, kernel.shape)
    auto = power(grid.forward(slopes)).sum(0)
    problem = KernelFit(grid, auto, auto + 0j, kernel.shape)
    problem.pull = problem.gram(kernel)
    kernel = problem.solve(kernel.clamp_min(0), _STEPS)
    return without_haze(kernel, least=0.0, most=0.06) if tidy else kernel


def smallest_kernel(scene: Tensor, shot: Tensor, weights: Tensor, shape: Sequence[int]) -> Tensor:
    """By non-negative least squares on the gradients, where `weights` are 1.

    A regular pattern fits as well with copies of the kernel a period apart. Of the windows that
    explain the shot alike, the smallest is right.
    """
    slopes, fade = Differences.along_axes(scene.ndim), _fade(weights, shape)
    grid = FourierGrid([n + m // 2 for n, m in zip(scene.shape, shape, strict=True)])
    ours, theirs = (grid.forward(slopes(x) * fade) for x in (scene, shot))
    auto, cross = power(ours).sum(0), (ours.conj() * theirs).sum(0)
    kernel = KernelFit(grid, auto, cross, shape).solve(None, _STEPS)

    values = ndimage.uniform_filter(kernel.cpu().numpy(), 3)
    islands = ndimage.label(values > _ISLAND * values.max(), np.ones((3,) * values.ndim))[0]
    masses = np.bincount(islands.ravel(), values.ravel(), 2)[1:]
    if not masses.any():
        return kernel
    box = ndimage.find_objects(islands)[masses.argmax()]
    own = [
        min(kernels.odd(1.3 * (s.stop - s.start) + 4), n) for s, n in zip(box, shape, strict=True)
    ]
    spans = kernels.bounds(without_haze(kernel, least=0.01, most=0.2))
    if all(last - first < _APART * m for (first, last), m in zip(spans, own, strict=True)):
        return kernel
    corner = [
        min(max((s.start + s.stop - m) // 2, 0), n - m)
        for s, m, n in zip(box, own, shape, strict=True)
    ]
    origin = [n // 2 - at - m // 2 for n, at, m in zip(shape, corner, own, strict=True)]
    moved = grid.forward(grid.inverse(cross).roll(origin, grid.axes))
    alone = pad_to(KernelFit(grid, auto, moved, own).solve(None, _STEPS), shape, corner)
    errors = [
        (slopes(shot - convolve_same(scene, k)) * fade).square().sum() for k in (alone, kernel)
    ]
    return alone if errors[0] < _AS_GOOD * errors[1] else kernel


def _smoothed(kernel: Tensor) -> tuple[Tensor, float]:
    """The sums over 3 × 3 pixels, and their mean along the rim."""
    smooth = convolve_same(kernel, kernel.new_ones([3] * kernel.ndim))
    inside = smooth[..., 1:-1, 1:-1]
    return smooth, float(smooth.sum() - inside.sum()) / (smooth.numel() - inside.numel())


def without_haze(kernel: Tensor, *, least: float, most: float) -> Tensor:
    """Drop what is no higher than the rim's noise, with a floor between two shares of the peak."""
    smooth, rim = _smoothed(kernel)
    peak = float(smooth.max())
    floor = min(max(6 * rim, least * peak), most * peak)
    return kernel * (kernels.without_specks(smooth, floor, max(2 * least, 0.002)) > 0)


def fills_its_window(kernel: Tensor, tidied: Tensor) -> bool:
    """Whether a tail or a skirt goes on beyond the rim."""
    smooth, rim = _smoothed(kernel)
    has_tail = 2 * max(kernels.reach(tidied, 0.995)[-2:]) + 5 > kernel.shape[-1]
    return has_tail or rim > _SKIRT * float(smooth.max())
