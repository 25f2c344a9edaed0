"""Gradients through whole runs, against finite differences."""

import pytest
import torch

from deconv.operators import Convolution
from deconv.penalties import L1, Box, Huber, NonNegative, Quadratic, Simplex, hyperbolic_tv
from deconv.penalties.proximal import GroupL1
from deconv.solvers import (
    BlockProblem,
    Bpsge,
    BregmanProblem,
    ConstantInertia,
    DynamicInertia,
    Palm,
    QuarticKernel,
    Sabrina,
    Saga,
    Sarah,
    Sgd,
    minimise,
)
from deconv.solvers.multiplicative import RichardsonLucy
from deconv.solvers.splitting import Admm, HalfQuadratic, SplitProblem


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


MATRIX, DATA = noise(24, 8), noise(24, seed=1)


def assert_right_gradients(run, count):
    """Each of the run's numbers needs a gradient in turn, while the others need none."""

    def figure(*numbers):
        estimate = run(*numbers)
        blocks = estimate if isinstance(estimate, tuple) else [estimate]
        return sum((block * noise(*block.shape, seed=2)).sum() for block in blocks)

    for step in 1e-6 * torch.eye(count, dtype=torch.float64):
        at = [torch.ones_like(s).requires_grad_(bool(s)) for s in step]
        (found,) = torch.autograd.grad(figure(*at), at[step.argmax()])
        right = (figure(*1 + step) - figure(*1 - step)) / 2e-6
        assert float(found) == pytest.approx(float(right), rel=1e-3, abs=1e-7)


class Lasso(BlockProblem):
    """In two blocks, so that a partial derivative differs from the whole one."""

    samples = len(DATA)

    def __init__(self, weight, gain, scale):
        self.penalties = L1(0.03 * weight), L1(0.03)
        self.matrix, self.data = gain * MATRIX, scale * DATA

    def smooth(self, blocks, batch=None):
        residual = self.matrix @ torch.cat(blocks) - self.data
        return (residual if batch is None else residual[batch]).square().mean() / 2


@pytest.mark.parametrize(
    "solver",
    [
        Palm(),
        Palm(DynamicInertia(), backtracking=True),
        Palm(ConstantInertia(0.3), heavy_ball=True, lipschitz_memory=0.9),
        Palm(step_factor=5, retreat=True, warm_start=1),
        *(Palm(estimator=kind, step_factor=0.4, batch_size=12) for kind in (Sgd, Saga, Sarah)),
        Bpsge(DynamicInertia(0.6)),
        Bpsge(DynamicInertia(0.6), Saga, batch_size=12),
    ],
)
def test_block_solvers_before_they_converge(solver):
    def run(weight, gain, scale, first):
        start = first * noise(3), noise(5)
        return minimise(Lasso(weight, gain, scale), start, solver, iterations=4).estimate

    assert_right_gradients(run, 4)


@pytest.mark.parametrize("penalty", [lambda x: Box(-0.1 * x, 0.1), lambda x: Simplex()])
def test_constraints(penalty):
    def run(bound, scale):
        problem = Lasso(1, 1, scale)
        problem.penalties = penalty(bound), Box(-0.1 * bound, 0.1)
        return minimise(problem, (noise(3), noise(5)), Palm(), iterations=5).estimate

    assert_right_gradients(run, 2)


def test_the_quartic_kernel():
    def run(scale, weight):
        class Factors(BregmanProblem):
            penalties, kernel = (NonNegative(), L1(weight)), QuarticKernel((scale * MATRIX).norm())

            def smooth(self, blocks, batch=None):
                return (blocks[0] @ blocks[1] - scale * MATRIX).square().sum() / 2

        start = noise(24, 2).abs(), noise(2, 8)
        return minimise(Factors(), start, Bpsge(DynamicInertia(0.6)), iterations=4).estimate

    assert_right_gradients(run, 2)


@pytest.mark.parametrize(
    "solver", [Sabrina(), Sabrina("full", inner_iterations=4), Sabrina(depth=3, noise=0.1)]
)
@pytest.mark.parametrize("as_function", [False, True])
def test_sabrina(solver, as_function):
    def run(gain, scale, threshold, weight, delta):
        blur = Convolution(noise(3, 3) + gain, (8, 8))
        fit = Huber(0.5 * threshold).of(
            blur.__call__ if as_function else blur, minus=scale * noise(6, 6)
        )
        objective = fit + 0.1 * weight * hyperbolic_tv(0.3 * delta)
        return minimise(objective, 0 * noise(8, 8), solver, iterations=4).estimate

    assert_right_gradients(run, 5)


@pytest.mark.parametrize(
    "solver",
    [Palm(), Palm(DynamicInertia(0.5), backtracking=True), Bpsge(), Sabrina(), Sabrina(depth=4)],
)
@pytest.mark.parametrize(("matrix", "steps"), [(MATRIX, 100), (torch.eye(24, 8).double(), 20)])
def test_long_after_a_smooth_problem_has_converged(solver, matrix, steps):
    """The steps are then zero or rounding errors, whose derivatives must not grow."""
    scale, weight = (torch.ones((), dtype=torch.float64, requires_grad=True) for _ in "ab")
    objective = Quadratic().of(matrix.matmul, minus=scale * DATA) + weight * Quadratic().of()

    class Ridge(BlockProblem):
        penalties = (Box(-9, 9),)

        def smooth(self, blocks, batch=None):
            return objective(blocks[0])

    exact = torch.linalg.solve(matrix.T @ matrix + weight * torch.eye(8), matrix.T @ DATA * scale)
    if isinstance(solver, Sabrina):
        found = minimise(objective, noise(8), solver, iterations=steps).estimate
    else:
        (found,) = minimise(Ridge(), (noise(8),), solver, iterations=steps).estimate
    found, exact = (torch.autograd.grad(x.sum(), (scale, weight)) for x in (found, exact))
    torch.testing.assert_close(found, exact, rtol=1e-3, atol=0)


@pytest.mark.parametrize("solver", [Admm(), HalfQuadratic()])
def test_splitting(solver):
    def run(weight, scale):
        class Shrinking(SplitProblem):
            def images(self, x):
                return [x]

            def prox(self, points, step):
                return [GroupL1(weight).prox(points[0], 1.0)]

            def solve(self, targets, step):
                return (x := (targets[0] + scale * MATRIX) / 2), [x]

            def value(self, images):
                return GroupL1(weight).value(images[0])

        return minimise(Shrinking(), MATRIX, solver, iterations=4).estimate

    assert_right_gradients(run, 2)


def test_richardson_lucy():
    def run(gain, scale):
        class Counts:
            matrix, level = MATRIX.abs() + gain, 1.0
            divisor = matrix.sum(0)

            def pull(self, x):
                return scale * DATA.abs() / (self.matrix @ x) @ self.matrix, x.sum()

        solver = RichardsonLucy(DynamicInertia())
        return minimise(Counts(), noise(8).abs(), solver, iterations=4).estimate

    assert_right_gradients(run, 2)


def test_a_run_that_needs_no_gradient_keeps_no_graph():
    start, learned = (noise(3), noise(5)), torch.ones((), requires_grad=True)
    plain = minimise(Lasso(1, 1, 1), start, Palm(), iterations=3).estimate
    with torch.no_grad():
        unwanted = minimise(Lasso(learned, learned, 1), start, Palm(), iterations=3).estimate
    assert not any(block.requires_grad for block in (*plain, *unwanted))
    torch.testing.assert_close(plain, unwanted, atol=1e-6, rtol=0)
