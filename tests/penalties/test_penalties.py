import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from deconv.operators.linear import Matrix, inner
from deconv.penalties import proximal as p
from deconv.penalties.smooth import Huber, Hyperbolic, Logistic, LogPenalty, Quadratic

POTENTIALS = [Quadratic(), Huber(0.4), Hyperbolic(0.3), LogPenalty(0.5), Logistic()]
seeds = st.integers(0, 10_000)


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64)


@pytest.mark.parametrize("potential", POTENTIALS, ids=lambda phi: type(phi).__name__)
class TestPotential:
    def test_gradient_matches_autograd(self, potential):
        mask = (noise(6) > -1).double()
        objective = 3 * potential.of(Matrix(noise(6, 4)), minus=noise(6), where=mask)
        objective += Quadratic().of()
        x = noise(4).requires_grad_()
        torch.testing.assert_close(objective.gradient(x), torch.autograd.grad(objective(x), x)[0])

    @given(seed=seeds, reach=st.floats(0.01, 10))
    def test_majorant_majorises(self, potential, seed, reach):
        torch.manual_seed(seed)
        z, step = reach * noise(2, 3), reach * noise(2, 3)
        omega = potential.curvature(z)
        rise = inner(potential.slope(z, omega), step) + inner(step, omega * step) / 2
        assert potential.value(z + step) <= potential.value(z) + rise + 1e-9


def _fit():
    bound = torch.rand(5, 3, dtype=torch.float64)
    return p.BoundedFit(noise(5, 3), -bound, bound * (noise(5, 3) > 0))


# Each penalty, and whether a point is in its domain.
PENALTIES = {
    "non-negative": (p.NonNegative, lambda x: x.min() >= 0),
    "box": (lambda: p.Box(-0.2, 0.5), lambda x: x.min() >= -0.2 and x.max() <= 0.5),
    "simplex": (p.Simplex, lambda x: x.min() >= 0 and abs(x.sum() - 1) < 1e-9),
    "l1": (lambda: p.L1(0.7), None),
    "weakly convex": (lambda: p.WeaklyConvexL1(0.7, 0.4), None),
    "group l1": (lambda: p.GroupL1(0.7), None),
    "l0": (lambda: p.L0(0.3), None),
    "group l0": (lambda: p.L0(2.0, axes=1), None),
    "bounded fit": (_fit, None),
    "sparse": (
        lambda: p.SparseNonNegative(2),
        lambda x: x.min() >= 0 and (x > 0).sum(1).max() <= 2,
    ),
    "filters": (p.ZeroMeanUnitBall, lambda x: abs(x.sum()) < 1e-9 and x.norm() <= 1 + 1e-9),
    "stiefel": (p.Stiefel, lambda x: (x.T @ x - torch.eye(3)).norm() < 1e-4),
}


@pytest.mark.parametrize("name", PENALTIES)
@given(seed=seeds, step=st.floats(0.05, 2))
def test_prox_minimises_its_definition(name, seed, step):
    torch.manual_seed(seed)
    make, allowed = PENALTIES[name]
    penalty, x = make(), noise(5, 3)

    def cost(u):
        return step * penalty.value(u) + (u - x).square().sum() / 2

    best = penalty.prox(x, step)
    assert allowed is None or allowed(best)
    for reach in (0.001, 0.01, 0.1, 1.0) * 5:
        rival = (best + reach * noise(5, 3) * (noise(5, 3) > 0.5)) * (noise(3) > -1.5)
        assert cost(best) <= cost(penalty.prox(rival, 0.0) if allowed else rival) + 1e-4
