"""Student-t mixtures and their likelihood, as a block problem (Hertrich and Steidl 2020)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.operators.dense import inverse_and_log_determinant, matrix_power
from deconv.penalties.proximal import Proximable
from deconv.solvers.blocks import Batch, BlockProblem, Blocks, with_block

_CHUNK_ENTRIES = 2_000_000


def products(points: Tensor) -> Tensor:
    """xᵢxⱼ for i ≤ j, a column for each point: they make all quadratic forms one matrix product."""
    columns = points.T.contiguous()
    size = len(columns)
    if points.requires_grad:
        return torch.cat([columns[i:] * columns[i] for i in range(size)])
    result = columns.new_empty(size * (size + 1) // 2, len(points))
    for i, rows in enumerate(result.split(list(range(size, 0, -1)))):
        torch.mul(columns[i:], columns[i], out=rows)
    return result


def product_weights(symmetric: Tensor) -> Tensor:
    """W such that `W @ products(x)` is xᵀAx for each matrix A."""
    size = symmetric.shape[-1]
    rows, columns = torch.triu_indices(size, size, device=symmetric.device)
    entries = symmetric.flatten(-2)[..., rows * size + columns]
    return torch.where(rows == columns, entries, 2 * entries)


def monomials(points: Tensor) -> Tensor:
    """The `products` of points with a 1 appended, which also span linear and constant terms."""
    return products(torch.cat([points, torch.ones_like(points[:, :1])], 1))


@dataclass(frozen=True)
class Mixture:
    """K weights and degrees of freedom, K×d means and K×d×d scatter matrices."""

    weights: Tensor
    freedom: Tensor
    means: Tensor
    scatters: Tensor

    def density(self) -> "Density":
        precision, log_determinant = inverse_and_log_determinant(self.scatters)
        pulled = -(precision @ self.means.unsqueeze(-1))
        constant = -(self.means.unsqueeze(-2) @ pulled)
        form = torch.cat(
            [torch.cat([precision, pulled], -1), torch.cat([pulled.mT, constant], -1)], -2
        )
        size = self.means.shape[1]
        exponent = (self.freedom + size) / 2
        log_peak = (
            self.weights.clamp_min(1e-30).log()
            + exponent.lgamma()
            - (self.freedom / 2).lgamma()
            - size / 2 * (math.pi * self.freedom).log()
            - log_determinant / 2
        )
        return Density(product_weights(form), log_peak, self.freedom, exponent)

    def log_joint(self, points: Tensor) -> Tensor:
        """log(weight · density) of each point (rows) under each component (columns)."""
        density = self.density()
        return torch.cat([density.log_joint(monomials(part)).T for part in chunks(points)])

    def sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Points, and the component that each came from."""
        labels = torch.multinomial(self.weights, count, replacement=True, generator=generator)
        points = torch.randn(
            count, self.means.shape[1], generator=generator, dtype=self.means.dtype
        )
        half = self.freedom[labels] / 2
        # The public Gamma distribution takes no generator.
        points /= (torch._standard_gamma(half, generator) / half).sqrt()[:, None]
        for k, root in enumerate(matrix_power(self.scatters, 0.5)):
            points[labels == k] = points[labels == k] @ root + self.means[k]
        return points, labels


@dataclass(frozen=True)
class Density:
    """The part of a mixture's log density that does not depend on the points."""

    forms: Tensor
    log_peak: Tensor
    freedom: Tensor
    exponent: Tensor

    def log_joint(self, features: Tensor) -> Tensor:
        tails = ((self.forms @ features).clamp_min(0) / self.freedom[:, None]).log1p()
        return torch.addcmul(self.log_peak[:, None], self.exponent[:, None], tails, value=-1)

    def negative_log_likelihood(self, features: Tensor) -> Tensor:
        joint = self.log_joint(features)
        top = joint.detach().amax(0)
        # The floor keeps denormal numbers, which are very slow, out of the gradient.
        return -((joint - top).clamp_min(-30).exp().sum(0).log() + top).sum()


def chunks(points: Tensor) -> tuple[Tensor, ...]:
    """Pieces whose monomials take a bounded amount of memory."""
    return tuple(points.split(max(16, min(8192, 2 * _CHUNK_ENTRIES // (points.shape[1] + 2) ** 2))))


class MixtureLikelihood(BlockProblem):
    """The mean negative log-likelihood, over the unconstrained blocks (a, n, m, S) of eq. 18:

    weights = softmax(a), freedom = n² + ε, means = m, scatters = SᵀS + εI.

    With `whiten`, each component's blocks are measured in the frame of that component in
    `start`. The model is the same, but one step size then suits rare and common, thin and wide
    components alike. With `centred`, the means stay as they are and are no block.
    """

    def __init__(
        self,
        points: Tensor,
        start: Mixture,
        *,
        epsilon: float,
        whiten: bool = False,
        centred: bool = False,
    ) -> None:
        self.points, self.samples, self.epsilon, self.origin = points, len(points), epsilon, start
        self.penalties = [Proximable()] * (3 if centred else 4)
        self._identity = torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
        self._cached: tuple[Tensor, list[Tensor]] | None = None

        roots = matrix_power(start.scatters - epsilon * self._identity * (1 - 1e-3), 0.5)
        spread = (start.freedom - epsilon).clamp_min(1e-6).sqrt()
        self._gain = torch.ones_like(spread)
        self._frames, self._spread_gain = self._identity, self._gain
        if whiten:
            self._gain = (start.weights * len(spread)).clamp_min(0.5).rsqrt()
            self._frames, self._spread_gain = roots, self._gain * spread
            roots = self._identity
        blocks = (
            start.weights.clamp_min(1e-12).log() / self._gain,
            spread / self._spread_gain,
            torch.zeros_like(start.means),
            roots / self._gain[:, None, None],
        )
        self.start: Blocks = (*blocks[:2], blocks[3]) if centred else blocks

    def mixture(self, blocks: Blocks) -> Mixture:
        logits, spread, *offsets, roots = blocks
        gain, means = self._gain[:, None, None], self.origin.means
        if offsets:
            means = means + (gain * offsets[0].unsqueeze(1) @ self._frames).squeeze(1)
        roots = gain * roots @ self._frames
        return Mixture(
            (self._gain * logits).softmax(0),
            (self._spread_gain * spread).square() + self.epsilon,
            means,
            roots.mT @ roots + self.epsilon * self._identity,
        )

    def smooth(self, blocks: Blocks, batch: Batch = None) -> Tensor:
        density = self.mixture(blocks).density()
        features = map(monomials, chunks(self.points)) if batch is None else self._features(batch)
        total = torch.stack([density.negative_log_likelihood(part) for part in features]).sum()
        return total / (self.samples if batch is None else len(batch))

    def gradient(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        tracked = any(x.requires_grad for x in (self.points, *blocks))
        if batch is not None or (tracked and torch.is_grad_enabled()):
            return super().gradient(index, blocks, batch)
        # Chunk by chunk, so that the graph of the whole data is never held.
        with torch.enable_grad():
            block = blocks[index].detach().requires_grad_()
            density = self.mixture(with_block(blocks, index, block)).density()
            parts = list(vars(density).values())
            leaves = [part.detach().requires_grad_(part.requires_grad) for part in parts]
            for points in chunks(self.points):
                Density(*leaves).negative_log_likelihood(monomials(points)).backward()
            live = [i for i, part in enumerate(parts) if part.requires_grad]
            slopes = [leaves[i].grad for i in live]
            (total,) = torch.autograd.grad([parts[i] for i in live], block, slopes)
        return total / self.samples

    def _features(self, batch: Tensor) -> list[Tensor]:
        """A step asks for the same batch many times."""
        if self._cached is None or self._cached[0] is not batch:
            self._cached = batch, [monomials(part) for part in chunks(self.points[batch])]
        return self._cached[1]
