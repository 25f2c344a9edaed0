"""Small filters on the last two axes, and statistics."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample, interpolate

from deconv.operators.convolution import convolve_same, extend

_LUMA = (0.299, 0.587, 0.114)
_SPLINE_REACH = 7  # the taps of its prefilter have fallen to 1e-4 by then


def block_mean(x: Tensor, factor: int) -> Tensor:
    """The mean of each whole block of `factor` × `factor` pixels."""
    if factor == 1:
        return x
    pooled = avg_pool2d(x.reshape(-1, *x.shape[-2:]), factor)
    return pooled.view(*x.shape[:-2], *pooled.shape[-2:])


def as_batch(frames: Tensor) -> Tensor:
    """(..., channel, row, column) for a network that knows only grey and three colours."""
    return frames.reshape(-1, 3 if frames.shape[-3] == 3 else 1, *frames.shape[-2:])


def resize(x: Tensor, shape: Sequence[int], mode: str = "bilinear") -> Tensor:
    if tuple(shape) == x.shape[-2:]:
        return x
    shrinking = shape[-1] < x.shape[-1]
    resized: Tensor = interpolate(
        x.reshape(1, -1, *x.shape[-2:]), tuple(shape), mode=mode, antialias=shrinking
    )
    return resized.view(*x.shape[:-2], *shape)


def enlarged(marks: Tensor, shape: Sequence[int]) -> Tensor:
    """A map of true and false at another size."""
    for axis, (old, new) in enumerate(zip(marks.shape, shape, strict=True)):
        marks = marks.index_select(axis, torch.arange(new, device=marks.device) * old // new)
    return marks


def sampled(planes: Tensor, down: Tensor, across: Tensor, mode: str = "bicubic") -> Tensor:
    """(plane, row, column) at these places in pixels. Outside, the edge pixels are repeated."""
    rows, columns = planes.shape[1:]
    # Mirroring within the frame stands in for a border padding, which MPS lacks.
    y, x = ((at.clamp(0, n - 1) + 0.5) * (2 / n) - 1 for at, n in ((down, rows), (across, columns)))
    places = torch.stack(torch.broadcast_tensors(x, y), -1)
    return grid_sample(planes[None], places[None], mode, "reflection", align_corners=False)[0]


def spline_sampled(plane: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """As `sampled` by a cubic spline, which keeps fine detail truer than a bicubic filter does.

    Each pair of its four taps along an axis is one linear sample (Sigg and Hadwiger 2005).
    """
    taps = (3**0.5 - 2) ** torch.arange(
        -_SPLINE_REACH, _SPLINE_REACH + 1, device=plane.device
    ).abs()
    coefficients = convolve_same(plane, taps.outer(taps) / taps.sum() ** 2)[None]

    def pairs(at: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        whole, t = at.floor(), at % 1
        first, last, share = (1 - t) ** 3 / 6, t**3 / 6, (t * (t * (2 * t - 3) - 3) + 5) / 6
        return whole - first / share, whole + 1 + last / (1 - share), 1 - share

    (above, below, lower), (left, right, further) = pairs(down), pairs(across)
    top, bottom = (
        sampled(coefficients, y, left, "bilinear").lerp_(
            sampled(coefficients, y, right, "bilinear"), further
        )
        for y in (above, below)
    )
    return top.lerp_(bottom, lower)[0]


def is_inside(shape: Sequence[int], down: Tensor, across: Tensor) -> Tensor:
    """Whether each place, in pixels, lies on a frame of this shape."""
    y, x = ((at - (n - 1) / 2).abs() <= n / 2 for at, n in zip((down, across), shape, strict=True))
    return y & x


def cell_means(x: Tensor, grid: Sequence[int]) -> Tensor:
    """The mean of each of a grid's cells, whose sides need not be whole pixels."""
    for count in reversed(grid):
        cells = (torch.arange(x.shape[-1], device=x.device) + 0.5) * count / x.shape[-1]
        distances = (cells - torch.arange(count, device=x.device)[:, None] - 0.5).abs()
        shares = (0.5 + (0.5 - distances) * x.shape[-1] / count).clamp(0, 1).to(x)
        x = shares / shares.sum(1, keepdim=True) @ x.mT
    return x


def _padded(x: Tensor, reach: int) -> Tensor:
    return extend(x, [n + 2 * reach for n in x.shape[-2:]], [reach, reach])


def dilate(x: Tensor, reach: int) -> Tensor:
    """The largest value within `reach` pixels along each axis."""
    x = _padded(x, reach)
    for axis in (-2, -1):
        covered = 1
        while covered < 2 * reach + 1:
            step = min(covered, 2 * reach + 1 - covered)
            length = x.shape[axis] - step
            x = x.narrow(axis, 0, length).maximum(x.narrow(axis, step, length))
            covered += step
    return x


def gaussian_blur(x: Tensor, sigma: float) -> Tensor:
    line = torch.arange(-round(3 * sigma), round(3 * sigma) + 1, device=x.device)
    line = (-0.5 * (line / sigma) ** 2).exp().to(x)
    return convolve_same(x, line.outer(line) / line.sum() ** 2)


def _middle(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return a.maximum(b).clamp_max_(c).clamp_min_(a.minimum(b))


def _beside(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return x[..., :-2], x[..., 1:-1], x[..., 2:]


def local_median_and_spread(x: Tensor) -> tuple[Tensor, Tensor]:
    """Over 3×3 pixels: the median, and a range that one outlier cannot widen."""
    x = _padded(x, 1)
    above, level, below = x[..., :-2, :], x[..., 1:-1, :], x[..., 2:, :]
    lows = _beside(above.minimum(level).clamp_max_(below))
    middles = _beside(_middle(above, level, below))
    highs = _beside(above.maximum(level).clamp_min_(below))
    highest_low = lows[0].maximum(lows[1]).clamp_min_(lows[2])
    lowest_high = highs[0].minimum(highs[1]).clamp_max_(highs[2])
    median = _middle(highest_low, _middle(*middles), lowest_high)
    return median, _middle(*highs).sub_(_middle(*lows))


def fill_holes(x: Tensor) -> Tensor:
    """`x` with each NaN replaced by a smooth blend of the nearest known pixels."""
    holes = x.isnan()
    if not holes.any():
        return x
    if x.shape[-2:].numel() == 1:
        return x.nan_to_num(float(x.nanmean().nan_to_num(0)))
    even = extend(x, [n + n % 2 for n in x.shape[-2:]], [0, 0])
    coarse = block_mean(even.nan_to_num(0), 2) / block_mean((~even.isnan()).float(), 2)
    return torch.where(holes, resize(fill_holes(coarse), x.shape[-2:]), x)


def luminance(channels: Tensor) -> Tensor:
    if len(channels) not in (3, 4):
        return channels.mean(0)
    return (
        (_LUMA[0] * channels[0]).add_(channels[1], alpha=_LUMA[1]).add_(channels[2], alpha=_LUMA[2])
    )


def quantiles(values: Tensor, *shares: float) -> list[float]:
    """Quantiles of the finite values, from an even sample of them."""
    flat = values.flatten()
    sample = flat[:: (len(flat) // 60_000) | 1].cpu().numpy()
    sample = sample[np.isfinite(sample)]
    return [float(q) for q in np.quantile(sample, shares)] if len(sample) else [0.0] * len(shares)
