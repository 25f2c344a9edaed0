"""Checking, measuring and tidying kernels."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.picture.arrays import as_tensor, describe
from deconv.operators.convolution import FourierGrid, pad_to, resize_centred


def checked_kernel(kernel: object) -> tuple[Tensor, list[str]]:
    """The kernel as non-negative float32 that sums to 1, and any warning about it."""
    values = as_tensor(kernel, "kernel").cpu().double()
    if values.ndim not in (2, 3) or not values.numel():
        raise InputError(f"a kernel needs 2 or 3 axes, not the shape {tuple(values.shape)}")
    if not values.isfinite().all():
        raise InputError("the kernel holds NaN or infinity")
    if not values.any():
        raise InputError("the kernel is all zero")
    negative = float(-values.clamp_max(0).sum() / values.abs().sum())
    if negative > 0.25:
        raise InputError("much of the kernel is negative, so it is no blur")
    values = values.clamp_min(0)
    notes = [f"{negative:.0%} of the kernel was negative, and was set to 0"] * (negative > 0.01)
    return (values / values.sum()).float(), notes


def require_fit(kernel_shape: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if any(m > n for m, n in zip(kernel_shape, shape, strict=True)):
        raise InputError(
            f"the kernel ({describe(kernel_shape)}) is larger than the picture ({describe(shape)})"
        )


def no_blur(like: Tensor, size: int = 1) -> Tensor:
    return resize_centred(like.new_ones(1, 1), (size, size))


def normalised(kernel: Tensor) -> Tensor:
    return kernel / kernel.sum().clamp_min(1e-30)


def _profiles(kernel: Tensor) -> list[Tensor]:
    return [kernel.movedim(axis, 0).flatten(1).sum(1).cpu() for axis in range(kernel.ndim)]


def centroid(kernel: Tensor) -> list[float]:
    """The centre of mass, relative to the kernel's centre."""
    return [
        float(normalised(line) @ (torch.arange(len(line), device="cpu") - len(line) // 2).to(line))
        for line in _profiles(kernel)
    ]


def centred(kernel: Tensor) -> Tensor:
    """The whole kernel, in a window grown so that its centre of mass is the centre."""
    centre = [round(offset) for offset in centroid(kernel)]
    roomy = [n + 2 * abs(at) for n, at in zip(kernel.shape, centre, strict=True)]
    return cut_out(kernel, centre, roomy)


def bounds(kernel: Tensor, share: float = 1.0) -> list[tuple[int, int]]:
    """Along each axis, the first and last offset from the centre that hold `share` of the mass."""
    result = []
    for line in _profiles(kernel):
        tail = (1 - share) / 2 * line.sum()
        first = int((line.cumsum(0) <= tail).sum())
        last = len(line) - 1 - int((line.flip(0).cumsum(0) <= tail).sum())
        result.append((min(first, last) - len(line) // 2, max(first, last) - len(line) // 2))
    return result


def reach(kernel: Tensor, share: float = 1.0) -> list[int]:
    """Along each axis, how far from the centre `share` of the mass extends."""
    return [max(-first, last) for first, last in bounds(kernel, share)]


def window_centre(kernel: Tensor, shape: Sequence[int]) -> list[int]:
    """Where to centre a window of `shape`: on the centre of mass, unless that cuts the kernel."""
    centre = [round(offset) for offset in centroid(kernel)]
    for axis, (n, (first, last)) in enumerate(zip(shape, bounds(kernel, 0.998), strict=True)):
        if last - first < n + 4:
            low, high = sorted((last - (n - 1) // 2, first + n // 2))
            centre[axis] = min(max(centre[axis], low), high)
    return centre


def cut_out(kernel: Tensor, centre: Sequence[int], shape: Sequence[int]) -> Tensor:
    """The window of `shape` about `centre`, which is relative to the kernel's own."""
    sides = zip(shape, kernel.shape, centre, strict=True)
    return pad_to(kernel, shape, [new // 2 - old // 2 - at for new, old, at in sides])


def in_window(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """The kernel about its centre of mass, unless that would cut it off."""
    framed = cut_out(kernel, window_centre(kernel, shape), shape)
    return normalised(framed) if framed.any() else resize_centred(no_blur(kernel), shape)


def moved(kernel: Tensor, shift: Sequence[float]) -> Tensor:
    """By fractions of a pixel too, in the last two axes. Whatever leaves the window is lost."""
    shape = kernel.shape[-2:]
    for axis, step in enumerate(shift):
        whole = [math.floor(step) * (axis == 0), math.floor(step) * (axis == 1)]
        further = [whole[0] + (axis == 0), whole[1] + (axis == 1)]
        kernel = pad_to(kernel, shape, whole).lerp(pad_to(kernel, shape, further), step % 1)
    return kernel


def exactly_centred(kernel: Tensor) -> Tensor:
    """With its centre of mass in the middle, so that kernels side by side do not warp a picture."""
    offsets = centroid(kernel)
    # Moving by a fraction blurs a little, which a tenth of a pixel is not worth.
    return normalised(
        moved(kernel, [-at if abs(at - round(at)) > 0.15 else -round(at) for at in offsets])
    )


def overlaid(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Both in one window, with the second moved to where it matches the first best."""
    shape = [odd(max(pair)) + 4 for pair in zip(first.shape, second.shape, strict=True)]
    first, second = (resize_centred(kernel, shape) for kernel in (first, second))
    grid = FourierGrid([n + n // 2 for n in shape])
    match = grid.around_origin(grid.forward(first) * grid.forward(second).conj(), shape)
    peak = np.subtract(np.unravel_index(int(match.argmax()), shape), np.array(shape) // 2)
    return first, normalised(moved(second, peak.tolist()))


def spread(kernel: Tensor) -> tuple[float, float]:
    """A flat kernel's standard deviations along its narrowest and its widest direction."""
    places = np.indices(kernel.shape).reshape(2, -1)
    covariance = np.cov(places, aweights=kernel.flatten().cpu().numpy(), ddof=0)
    narrow, wide = np.sqrt(np.linalg.eigvalsh(covariance).clip(0))
    return float(narrow), float(wide)


def trimmed(kernel: Tensor) -> Tensor:
    """The kernel without its empty margin."""
    sides = zip(reach(kernel), kernel.shape, strict=True)
    return resize_centred(kernel, [min(2 * r + 1, n) for r, n in sides])


def extent(kernel: Tensor) -> tuple[int, ...]:
    """The size of the box that holds 98% of the mass along each axis."""
    return tuple(last - first + 1 for first, last in bounds(kernel, 0.98))


def full_width_half_maximum(kernel: Tensor) -> tuple[float, ...]:
    """Along each axis through the peak, between the outermost crossings of half its height."""
    values = kernel.cpu().numpy()
    summit = np.argwhere(values >= values.max() * (1 - 1e-3))
    peak = summit[np.square(summit - summit.mean(0)).sum(1).argmin()].tolist()
    half, widths = values.max() / 2, []
    for axis in range(values.ndim):
        line = np.pad(np.moveaxis(values, axis, -1)[tuple(peak[:axis] + peak[axis + 1 :])], 1)
        first, last = np.flatnonzero(line >= half)[[0, -1]]
        before = (line[first] - half) / (line[first] - line[first - 1])
        after = (line[last] - half) / (line[last] - line[last + 1])
        widths.append(float(last - first + before + after))
    return tuple(widths)


def without_specks(kernel: Tensor, floor: float, least_share: float) -> Tensor:
    """Drop entries up to `floor`, then islands with under `least_share` of the mass."""
    values = kernel.cpu().numpy()
    islands, _ = ndimage.label(values > floor, np.ones((3,) * values.ndim))
    masses = np.bincount(islands.ravel(), values.ravel())
    masses[0] = 0
    kept = (masses >= min(least_share * masses.sum(), masses.max())) & (masses > 0)
    return kernel * torch.from_numpy(kept[islands]).to(kernel) if kept.any() else kernel


def odd(length: float) -> int:
    """The first odd number from `length` on."""
    return math.ceil(length) | 1


def side_by_side(each: Sequence[Tensor]) -> Tensor:
    """Flat kernels in a grid as (row, column, kernel...), with empty cells to fill it up."""
    columns = math.ceil(len(each) ** 0.5)
    shape = [max(sides) for sides in zip(*(kernel.shape for kernel in each), strict=True)]
    cells = torch.stack([resize_centred(kernel, shape) for kernel in each])
    return pad_to(cells, [len(each) + -len(each) % columns, *shape]).view(-1, columns, *shape)
