"""Penalties and constraints g with a prox: argmin_u step · g(u) + ½‖u − x‖²."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from deconv.operators.dense import polar_factor
from deconv.operators.linear import inner, require_match, squared

Step = Tensor | float


class Proximable:
    """The zero function, and the base of all others. A constraint's value is taken as 0."""

    convex = True

    def value(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(())

    def prox(self, x: Tensor, step: Step) -> Tensor:
        return x


class NonNegative(Proximable):
    def prox(self, x: Tensor, step: Step) -> Tensor:
        return x.clamp_min(0)


@dataclass(frozen=True)
class Box(Proximable):
    low: float | Tensor = 0.0
    high: float | Tensor = 1.0

    def prox(self, x: Tensor, step: Step) -> Tensor:
        return x.clamp_min(self.low).clamp_max_(self.high)


class Simplex(Proximable):
    """Non-negative entries that sum to 1."""

    def prox(self, x: Tensor, step: Step) -> Tensor:
        falling = x.flatten().sort(descending=True).values
        counts = torch.arange(1, x.numel() + 1, device=x.device)
        return (x - ((falling.cumsum(0) - 1) / counts).max()).clamp_min(0)


def _is_plain_number(x: Step) -> bool:
    """Whether it can be read without waiting for a device or losing a gradient. NaN is none."""
    on_host = not isinstance(x, Tensor) or (x.is_cpu and not x.ndim and not x.requires_grad)
    return on_host and 0 <= float(x) < 1e30


@dataclass(frozen=True)
class L1(Proximable):
    """weight · ‖x‖₁. A tensor weighs each entry on its own."""

    weight: float | Tensor

    def value(self, x: Tensor) -> Tensor:
        if not isinstance(self.weight, Tensor):
            return self.weight * x.abs().sum()
        require_match("the weight", self.weight, x)
        return x.abs().mul_(self.weight).sum()

    def prox(self, x: Tensor, step: Step) -> Tensor:
        threshold = self.weight * step
        if x.is_complex():
            return x.sgn() * (x.abs() - threshold).clamp_min(0)
        if _is_plain_number(threshold):
            return softshrink(x, float(threshold))  # several times as fast
        return x - torch.clamp(x, -threshold, threshold)  # type: ignore[arg-type]


@dataclass(frozen=True)
class WeaklyConvexL1(Proximable):
    """weight · ‖x‖₁ − concavity/2 · ‖x‖² (Wang et al. 2024, eq. 18), for step · concavity < 1."""

    weight: float
    concavity: float
    convex = False

    def value(self, x: Tensor) -> Tensor:
        return L1(self.weight).value(x) - self.concavity / 2 * x.square().sum()

    def prox(self, x: Tensor, step: Step) -> Tensor:
        return L1(self.weight).prox(x, step) / (1 - step * self.concavity)


def _group_energy(x: Tensor, axes: int) -> Tensor:
    """The sum of squares over the first `axes` axes."""
    first, *others = x.flatten(0, axes - 1).unbind() if axes else [x]
    energy = squared(first)
    for part in others:
        if part.is_complex():
            energy += squared(part)
        else:
            energy.addcmul_(part, part)
    return energy


@dataclass(frozen=True)
class GroupL1(Proximable):
    """weight · Σ‖x_p‖, each group spanning the first `axes` axes. On gradients: isotropic TV."""

    weight: float
    axes: int = 1

    def value(self, x: Tensor) -> Tensor:
        return self.weight * _group_energy(x, self.axes).sqrt().sum()

    def prox(self, x: Tensor, step: Step) -> Tensor:
        kept = _group_energy(x, self.axes).clamp_min_(1e-20).rsqrt_() * (-self.weight * step)
        return x * kept.add_(1).clamp_min_(0)


@dataclass(frozen=True)
class L0(Proximable):
    """weight · the number of non-zero entries, or of groups that span the first `axes` axes."""

    weight: float
    axes: int = 0
    convex = False

    def value(self, x: Tensor) -> Tensor:
        return self.weight * _group_energy(x, self.axes).sign_().sum()

    def prox(self, x: Tensor, step: Step) -> Tensor:
        return x * _group_energy(x, self.axes).gt_(2 * self.weight * step)


@dataclass(frozen=True)
class SparseNonNegative(Proximable):
    """Non-negative, with at most `count` non-zero entries in each line along `axis`."""

    count: int
    axis: int = -1
    convex = False

    def prox(self, x: Tensor, step: Step) -> Tensor:
        values, places = x.topk(self.count, self.axis, sorted=False)
        return torch.zeros_like(x).scatter_(self.axis, places, values.clamp_min(0))


class ZeroMeanUnitBall(Proximable):
    """Filters in the last two axes, each of mean 0 and norm at most 1."""

    def prox(self, x: Tensor, step: Step) -> Tensor:
        centred = x - x.mean((-2, -1), keepdim=True)
        return centred / centred.square().sum((-2, -1), keepdim=True).clamp_min(1).sqrt()


class Stiefel(Proximable):
    """Tall matrices with orthonormal columns. The projection is the polar factor."""

    convex = False

    def prox(self, x: Tensor, step: Step) -> Tensor:
        identity = torch.eye(x.shape[1], device=x.device, dtype=x.dtype)
        # After a small step, Newton-Schulz is much cheaper than a decomposition.
        for _ in range(8):
            excess = x.T @ x - identity
            distance = float(excess.square().sum().sqrt())
            if not distance > 3e-5:
                break
            x = x - x @ excess / 2 if distance < 1 else polar_factor(x)
            if distance < 3e-3:
                break
        return x


@dataclass(frozen=True)
class BoundedFit(Proximable):
    """The loss whose slope is x − target, held between `low` and `high` entry by entry.

    Bounds of ±t give Huber's loss. Both at 0 leave an entry out, and a `high` of 0 lets x
    exceed the target at no cost.
    """

    target: Tensor
    low: Tensor
    high: Tensor

    def slope(self, x: Tensor) -> Tensor:
        return (x - self.target).clamp_(self.low, self.high)

    def value(self, x: Tensor) -> Tensor:
        residual = x - self.target
        slope = residual.clamp(self.low, self.high)
        return inner(slope, residual.sub_(slope, alpha=0.5))

    def prox(self, x: Tensor, step: Step) -> Tensor:
        return (x - self.target).div_(1 + step).clamp_(self.low, self.high).mul_(-step).add_(x)
