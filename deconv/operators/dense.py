"""Small dense algebra, on the CPU in float64 because not every device has it."""

import torch
from torch import Tensor


def _precise(x: Tensor) -> Tensor:
    return x.cpu().double()


def _like(x: Tensor, model: Tensor) -> Tensor:
    return x.to(model.dtype).to(model.device)


def solve_semidefinite(matrix: Tensor, rhs: Tensor) -> Tensor:
    """A solution of each `matrix @ x = rhs` that leaves out dependent columns."""
    system = _precise(matrix)
    if not system.isfinite().all():
        return torch.full_like(rhs, torch.nan)
    lengths = system.diagonal(0, -2, -1).clamp_min(1e-150).sqrt()[..., None]
    inverse = torch.linalg.pinv(system / (lengths * lengths.mT), rtol=1e-6, hermitian=True)
    return _like((inverse @ (_precise(rhs)[..., None] / lengths) / lengths)[..., 0], rhs)


def eigen(symmetric: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues in rising order, and the eigenvectors as columns."""
    values, vectors = torch.linalg.eigh(_precise(symmetric))
    return _like(values, symmetric), _like(vectors, symmetric)


def largest_eigenvalue(symmetric: Tensor) -> Tensor:
    if not symmetric.isfinite().all():
        return symmetric.new_tensor(torch.nan)
    return _like(torch.linalg.eigvalsh(_precise(symmetric))[-1], symmetric)


def matrix_power(positive: Tensor, exponent: float) -> Tensor:
    """A real power of positive definite matrices."""
    values, vectors = torch.linalg.eigh(_precise(positive))
    values = values.clamp_min(1e-14 * values[..., -1:]).pow(exponent)
    return _like((vectors * values.unsqueeze(-2)) @ vectors.mT, positive)


def polar_factor(tall: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns."""
    left, _, right = torch.linalg.svd(_precise(tall), full_matrices=False)
    return _like(left @ right, tall)


def inverse_and_log_determinant(positive: Tensor) -> tuple[Tensor, Tensor]:
    """Both are differentiable, and NaN where a matrix is not positive definite."""
    factor, failed = torch.linalg.cholesky_ex(_precise(positive))
    factor = factor + torch.where(failed > 0, torch.nan, factor.new_zeros(()))[..., None, None]
    log_determinant = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return _like(torch.cholesky_inverse(factor), positive), _like(log_determinant, positive)
