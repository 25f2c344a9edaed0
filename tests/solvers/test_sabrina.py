from dataclasses import dataclass

import numpy as np
import pytest
import torch

from deconv import Status
from deconv.operators.convolution import Convolution
from deconv.operators.linear import Matrix
from deconv.penalties import Huber, Quadratic, hyperbolic_tv
from deconv.solvers import Sabrina, minimise
from deconv.solvers.driver import State


@pytest.fixture
def planted():
    kernel = torch.rand(5, 4, dtype=torch.float64)
    blur = Convolution(torch.randn(40, 40, dtype=torch.float64), kernel.shape)
    shot = blur(kernel)
    shot[::7, ::5] += 30
    return Huber(0.01).of(blur, minus=shot) + 1e-5 * hyperbolic_tv(0.1), kernel


@pytest.mark.parametrize("solver", [Sabrina("full"), *(Sabrina(depth=n) for n in (1, 2, 5))])
def test_descends_to_the_planted_kernel_despite_outliers(planted, solver):
    objective, kernel = planted
    solution = minimise(objective, torch.zeros_like(kernel), solver, iterations=150)
    assert np.diff(solution.history.objective).max() < 1e-9
    torch.testing.assert_close(solution.estimate, kernel, atol=2e-3, rtol=0)
    assert solution.history.objective[-1] == pytest.approx(float(objective(solution.estimate)))


@pytest.mark.parametrize("settings", [{"noise": 0.5}, {"minibatch": 0.3, "decay": 0.3}])
def test_noisy_gradients_converge_and_repeat(planted, settings):
    objective, kernel = planted
    first, again, other = (
        minimise(objective, kernel * 0, Sabrina(seed=seed, **settings), iterations=250).estimate
        for seed in (0, 0, 1)
    )
    torch.testing.assert_close(first, kernel, atol=0.01, rtol=0)
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_an_exact_preconditioner_solves_least_squares_in_one_step():
    matrix, target = torch.randn(20, 6).double(), torch.randn(20).double()
    solver = Sabrina(preconditioner=lambda g: torch.linalg.solve(matrix.T @ matrix, g))
    objective = Quadratic().of(Matrix(matrix), minus=target)
    found = minimise(objective, torch.zeros(6).double(), solver, iterations=1).estimate
    torch.testing.assert_close(found, torch.linalg.pinv(matrix) @ target)


@dataclass
class Scripted:
    """A solver whose estimate counts the steps, and whose objectives are given."""

    objectives: list

    def init(self, problem, start):
        return State(start, torch.tensor(self.objectives[start]))

    def step(self, problem, state):
        return self.init(problem, state.estimate + 1)


@pytest.mark.parametrize(
    ("objectives", "callback", "status", "last", "best"),
    [
        ([5.0, 1, 4, 3, 2], None, Status.ITERATION_LIMIT, 4, 1),
        ([5.0, 2, 2, 2, 1], None, Status.CONVERGED, 3, 3),
        ([5.0, 4, torch.nan, 1, 1], None, Status.DIVERGED, 1, 1),
        ([5.0, 4, 3, 2, 1], lambda progress: progress.estimate == 2, Status.CANCELLED, 2, 2),
    ],
)
def test_how_the_driver_ends(objectives, callback, status, last, best):
    solver = Scripted(objectives)
    solution = minimise(None, 0, solver, iterations=4, tolerance=1e-6, callback=callback)
    assert (solution.status, solution.estimate, solution.best) == (status, last, best)
    assert solution.history.objective == objectives[: last + 1]
