"""A penalty that smooths along structures but not across them.

It is about log det(I + J/δ²), where J is the local mean of ∇u∇uᵀ. In flat sky J is small, and all
directions are smoothed; along a filament one is; at a star none is.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from deconv.imaging.blur import kernels, shapes
from deconv.operators.convolution import Convolution, extend, resize_centred, scene_around

Symmetric = dict[tuple[int, int], Tensor]
"""A symmetric matrix at every pixel."""

_DELTA = 0.35  # a gentler slope of the root than about its noise is no structure
_NEIGHBOURHOOD = 2.0  # pixels over which a structure's direction is averaged,
_HALVED_NEIGHBOURHOOD = 0.8  # and the same at half size
# Keeps a little smoothing even on a bright star, which would otherwise shrink to one pixel.
_PERSISTENCE = 0.07
_CACHED = 400_000  # voxels of which a dozen arrays fit in the cache
_HALO = 2  # the gradient at a pixel reads this far along each axis
_LEAST_ROWS = 12  # a thinner slab would be much halo


def _inverse(matrix: Symmetric, axes: int) -> tuple[Symmetric, Tensor]:
    """The inverse and the determinant, from cofactors. `matrix` may be overwritten."""
    if axes == 2:
        cofactors = {(0, 0): matrix[1, 1], (0, 1): -matrix[0, 1], (1, 1): matrix[0, 0]}
    else:

        def at(i: int, j: int) -> Tensor:
            return matrix[min(i % 3, j % 3), max(i % 3, j % 3)]

        cofactors = {
            (i, j): at(i + 1, j + 1) * at(i + 2, j + 2) - at(i + 1, j + 2) * at(i + 2, j + 1)
            for i, j in matrix
        }
    determinant = matrix[0, 0] * cofactors[0, 0]
    for j in range(1, axes):
        determinant.addcmul_(matrix[0, j], cofactors[0, j])
    determinant.clamp_min_(1)
    return {key: entry.div_(determinant) for key, entry in cofactors.items()}, determinant


def _ends(x: Tensor, axis: int, gap: int = 1) -> tuple[Tensor, Tensor]:
    """Views of the lower and the upper pixel of all pairs that are `gap` apart."""
    length = max(x.shape[axis] - gap, 0)
    return x.narrow(axis, 0, length), x.narrow(axis, x.shape[axis] - length, length)


def _inside(x: Tensor, axis: int) -> Tensor:
    """A view without the first and the last pixel."""
    return x.movedim(axis, 0)[1:-1].movedim(0, axis)


def _slope(x: Tensor, axis: int) -> Tensor:
    """Twice the central difference, and 0 on the faces."""
    (lower, upper), slope = _ends(x, axis, 2), torch.zeros_like(x)
    torch.sub(upper, lower, out=_inside(slope, axis))
    return slope


@dataclass(frozen=True)
class Majorant:
    """½ Σ ∇uᵀW∇u. Pure terms use one-sided differences, since central ones miss a checkerboard.

    `touching` is the penalty's value where the majorant was made.
    """

    pure: dict[int, Tensor]
    mixed: Symmetric
    curvature: Tensor
    touching: Tensor

    def add_gradient(self, u: Tensor, total: Tensor) -> None:
        """A large volume is taken in slabs of rows, which stay in the processor's cache."""
        rows = u.shape[-2]
        step = max(_LEAST_ROWS, _CACHED * rows // u.numel()) if u.is_cpu else rows
        if len(self.pure) < 3 or step >= rows:
            return self._add_gradient(u, total)
        for top in range(0, rows, step):
            first, last = max(0, top - _HALO), min(rows, top + step + _HALO)
            pure = {a: w[..., first : last - (a == -2), :] for a, w in self.pure.items()}
            mixed = {pair: w[..., first:last, :] for pair, w in self.mixed.items()}
            part = torch.zeros_like(slab := u[..., first:last, :].contiguous())
            replace(self, pure=pure, mixed=mixed)._add_gradient(slab, part)
            total[..., top : top + step, :] += part[..., top - first : top - first + step, :]
        return None

    def _add_gradient(self, u: Tensor, total: Tensor) -> None:
        slopes = {axis: _slope(u, axis) for axis in self.pure}
        for axis, weight in self.pure.items():
            lower, upper = _ends(u, axis)
            flux = (upper - lower).mul_(weight)
            lower, upper = _ends(total, axis)
            lower.sub_(flux)
            upper.add_(flux)

            flux = torch.zeros_like(u)
            for other in slopes.keys() - {axis}:
                flux.addcmul_(self.mixed[min(axis, other), max(axis, other)], slopes[other])
            flux = _inside(flux, axis)
            lower, upper = _ends(total, axis, 2)
            lower.sub_(flux, alpha=0.25)
            upper.add_(flux, alpha=0.25)


class SteeredPenalty:
    """On (channel, space...), with a `weight` for each pixel. The channels share their edges."""

    def __init__(self, weight: Tensor) -> None:
        self._shape, self._axes = weight.shape, weight.ndim
        # The structure is smooth, so that of a volume is worked out at half the size.
        self._halved = self._axes == 3 and min(weight.shape) > 1
        sigma = _HALVED_NEIGHBOURHOOD if self._halved else _NEIGHBOURHOOD
        self._weight, self._window = self._shrunk(weight), [2 * round(3 * sigma) + 1] * self._axes
        window = torch.from_numpy(shapes.gaussian(*[sigma] * self._axes)).to(weight)
        window = kernels.normalised(resize_centred(window, self._window))
        padded = [n + m - 1 for n, m in zip(self._weight.shape, self._window, strict=True)]
        self._local_mean = Convolution(window / (2 * _DELTA) ** 2, padded)

    def _shrunk(self, x: Tensor) -> Tensor:
        if not self._halved:
            return x
        x = extend(x, [n + n % 2 for n in x.shape], [0] * 3) if any(n % 2 for n in x.shape) else x
        x = x[::2] + x[1::2]
        x = x[:, ::2] + x[:, 1::2]
        return (x[..., ::2] + x[..., 1::2]).div_(8)

    def _enlarged(self, x: Tensor) -> Tensor:
        """By linear interpolation, an axis at a time."""
        for axis in (2, 1, 0) if self._halved else ():
            padded = torch.cat([x.narrow(axis, 0, 1), x, x.narrow(axis, -1, 1)], axis)
            halves = [x.lerp(beside, 0.25) for beside in _ends(padded, axis, 2)]
            x = (
                torch.stack(halves, axis + 1)
                .flatten(axis, axis + 1)
                .narrow(axis, 0, self._shape[axis])
            )
        return x

    def majorant(self, u: Tensor) -> Majorant:
        """The quadratic that touches the penalty at `u`: W is about (I + J/δ²)⁻¹."""
        axes = self._axes
        slopes = [_slope(u, axis - axes) for axis in range(axes)]
        tensor = {
            (i, j): self._local_mean(
                scene_around(self._shrunk((slopes[i] * slopes[j]).mean(0)), self._window)
            )
            for i, j in combinations_with_replacement(range(axes), 2)
        }
        del slopes
        # Adding a share of the trace keeps rounding from making the matrix indefinite.
        floor = 1 + 1e-4 * sum((tensor[i, i].abs() for i in range(axes)), u.new_zeros(()))
        floor += 2e-3 * floor.max()
        for (i, j), entry in tensor.items():
            entry.div_(floor).add_(i == j)
        metric, determinant = _inverse(tensor, axes)
        scale = determinant.log_().mul_(_PERSISTENCE).exp_().mul_(self._weight)
        touching = (scale - self._weight).mean() * u.numel() * _DELTA**2 / (2 * _PERSISTENCE)
        scale.div_(floor)
        metric = {key: self._enlarged(entry.mul_(scale)) for key, entry in metric.items()}
        return Majorant(
            {i - axes: torch.add(*_ends(metric[i, i], i)).div_(2) for i in range(axes)},
            {(i - axes, j - axes): entry for (i, j), entry in metric.items() if i != j},
            4 * sum((metric[i, i] for i in range(axes)), u.new_zeros(())),
            touching,
        )
