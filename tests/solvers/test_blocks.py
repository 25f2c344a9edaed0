import numpy as np
import pytest
import torch

from deconv.learning.factorisation import Factorisation
from deconv.penalties.proximal import L1, NonNegative, Proximable, SparseNonNegative, WeaklyConvexL1
from deconv.solvers import BlockProblem, ConstantInertia, DynamicInertia, Palm, minimise
from deconv.solvers.bregman import Bpsge, QuarticKernel
from deconv.solvers.estimators import ESTIMATORS, Saga


def uniform(*shape):
    return torch.rand(shape, dtype=torch.float64)


def factorisation(penalties=None, **settings):
    problem = Factorisation(
        uniform(24, 3) @ uniform(3, 12), penalties or [NonNegative()] * 2, **settings
    )
    return problem, (uniform(24, 3), uniform(3, 12))


class Lasso(BlockProblem):
    """In three blocks, and with nothing but the defaults."""

    def __init__(self):
        self.matrix, self.target = torch.randn(60, 6).double(), torch.randn(60).double()
        self.samples, self.penalties = 60, [L1(0.05)] * 3

    def smooth(self, blocks, batch=None):
        residual = self.matrix @ torch.cat(blocks) - self.target
        return (residual if batch is None else residual[batch]).square().mean() / 2


@pytest.mark.parametrize(
    "solver",
    [
        Palm(),
        Palm(step_factor=9, retreat=True),
        Palm(DynamicInertia(), backtracking=True),
        Palm(ConstantInertia(0.4), backtracking=True, heavy_ball=True),
        Palm(DynamicInertia(0.5), "sarah", 0.4, batch_size=15, warm_start=2),
        Palm(estimator="saga", step_factor=0.3, batch_size=15, lipschitz_memory=0.99),
    ],
)
def test_reaches_the_optimality_condition(solver):
    problem = Lasso()
    blocks = minimise(problem, (uniform(2),) * 3, solver, iterations=160).estimate
    for index, block in enumerate(blocks):
        moved = L1(0.05).prox(block - problem.gradient(index, blocks), 1.0)
        torch.testing.assert_close(moved, block, atol=1e-5, rtol=0)


def test_the_lyapunov_function_falls():
    """Pock and Sabach (2016), proposition 4.3, with bounds on L that hold along the whole run."""
    problem, start = factorisation([NonNegative(), SparseNonNegative(6)])
    exact, bound = problem.lipschitz, torch.tensor(80.0)
    problem.lipschitz = lambda *_: bound
    path = [(start[0], problem.penalties[1].prox(start[1], 0))]
    a, b = 0.7, 0.3
    solver = Palm(ConstantInertia((a, b)))
    minimise(problem, path[0], solver, iterations=400, callback=lambda p: path.append(p.estimate))
    assert all(exact(index, blocks) <= bound for blocks in path for index in (0, 1))
    deltas = 3 * a / (2 * (1 - a)) * bound, 2 * b / (1 - 2 * b) * bound
    values = [
        problem.objective(now)
        + sum(d / 2 * (x - y).square().sum() for d, x, y in zip(deltas, now, before, strict=True))
        for now, before in zip(path, [path[0], *path], strict=False)
    ]
    assert np.diff(values).max() <= 1e-12 and values[-1] < values[0] / 10


def test_a_non_convex_block_refuses_half_inertia():
    with pytest.raises(ValueError, match="too large"):
        ConstantInertia(0.5).caution(0, convex=False)


def test_the_hessian_estimate_is_the_curvature_along_the_gradient():
    problem, blocks = Lasso(), (uniform(2),) * 3
    gradient, columns = problem.gradient(0, blocks), problem.matrix[:, :2]
    expected = (columns.T @ columns @ gradient / 60).norm() / gradient.norm()
    torch.testing.assert_close(problem.lipschitz(0, blocks), expected)


@pytest.mark.parametrize("crossed", [False, True])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_estimator_averages_to_the_full_gradient(name, crossed):
    ring = 2 * torch.eye(24) - torch.eye(24).roll(1, 0) - torch.eye(24).roll(-1, 0)
    problem, start = factorisation(crossed=crossed, laplacian=ring.double().to_sparse())
    moved, draws = tuple(block + 0.2 * torch.randn_like(block) for block in start), []
    for seed in range(300):
        estimator = ESTIMATORS[name](problem, start, 6, 2, seed)
        for blocks, batch in zip((start, moved), estimator.epoch(), strict=True):
            estimates = [estimator.gradient(index, blocks, batch).flatten() for index in (0, 1)]
        draws.append(torch.cat(estimates))
    by_autograd = torch.cat([BlockProblem.gradient(problem, i, moved).flatten() for i in (0, 1)])
    draws = torch.stack(draws)
    assert ((draws.mean(0) - by_autograd).abs() <= 5 * draws.std(0) / 300**0.5 + 1e-9).all()


@pytest.mark.parametrize("name", ["saga", "sarah"])
def test_variance_reduction_is_exact_at_rest(name):
    problem, start = factorisation()
    estimator = ESTIMATORS[name](problem, start, 3, None, 0)
    for batch in estimator.epoch():
        torch.testing.assert_close(estimator.gradient(1, start, batch), problem.gradient(1, start))


@pytest.mark.parametrize("crossed", [False, True])
def test_saga_stores_little_more_than_the_data_even_for_single_samples(crossed):
    problem, start = factorisation(crossed=crossed)
    records = Saga(problem, start, 1, None, 0).records
    stored = sum(part.numel() for block in records for record in block for part in record)
    assert stored <= 2 * problem.matrix.numel() + sum(block.numel() for block in start)


@pytest.mark.parametrize(
    "penalties",
    [
        [NonNegative(), NonNegative()],
        [WeaklyConvexL1(0.5, 0.2), Proximable()],
        [SparseNonNegative(2, 0), SparseNonNegative(2)],
    ],
)
def test_each_closed_form_step_matches_a_numerical_minimiser(penalties):
    at, length, c = (uniform(4, 2), uniform(2, 3)), 0.7, 2.0
    gradients = tuple(8 * torch.randn_like(block) for block in at)
    concavity = getattr(penalties[0], "concavity", 0)

    def psi(u, v):
        half = (u.square().sum() + v.square().sum()) / 2
        return 3 * half**2 + c * half + length * concavity / 2 * u.square().sum()

    slopes = torch.func.grad(psi, (0, 1))(*at)

    class Step(BlockProblem):
        def smooth(self, blocks, batch=None):
            parts = zip(gradients, slopes, blocks, strict=True)
            return psi(*blocks) / length + sum(((g - s / length) * x).sum() for g, s, x in parts)

    step = Step()
    step.penalties = penalties
    closed = QuarticKernel(c).step(penalties, at, gradients, torch.tensor(length).double())
    start = tuple(1e-3 * block for block in at)
    numerical = minimise(step, start, Palm(backtracking=True), iterations=200).estimate
    torch.testing.assert_close(closed, numerical, atol=1e-5, rtol=0)


def test_plain_bpg_descends_and_extrapolation_and_sampling_help():
    problem, start = factorisation()

    def history(*settings):
        return minimise(
            problem, start, Bpsge(*settings, adaptive=False), iterations=30
        ).history.objective

    plain, inertia = history(), DynamicInertia(0.6)
    assert np.diff(plain).max() <= 0
    assert history(inertia, "sarah", 3)[-1] < history(inertia)[-1] < plain[-1]
