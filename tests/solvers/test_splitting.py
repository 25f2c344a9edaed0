import torch

from deconv.penalties import L1
from deconv.solvers import minimise
from deconv.solvers.splitting import Admm, SplitProblem


class Lasso(SplitProblem):
    """½‖Ax − b‖² + weight · ‖x‖₁."""

    def __init__(self, matrix, target, weight):
        self.matrix, self.target, self.penalty = matrix, target, L1(weight)

    def images(self, x):
        return [self.matrix @ x, x]

    def prox(self, points, step):
        return [(points[0] + self.target) / 2, self.penalty.prox(points[1], 1)]

    def solve(self, targets, step):
        system = self.matrix.T @ self.matrix + torch.eye(self.matrix.shape[1])
        x = torch.linalg.solve(system, self.matrix.T @ targets[0] + targets[1])
        return x, self.images(x)

    def value(self, images):
        return (images[0] - self.target).square().sum() / 2 + self.penalty.value(images[1])


def test_admm_meets_the_optimality_conditions():
    matrix, target = torch.randn(30, 12).double() / 5, torch.randn(30).double()
    x = minimise(
        Lasso(matrix, target, 0.6), torch.zeros(12).double(), Admm(), iterations=400
    ).estimate
    pull, used = matrix.T @ (target - matrix @ x), x.abs() > 1e-8
    assert 0 < used.sum() < 12 and pull[~used].abs().max() <= 0.6
    torch.testing.assert_close(pull[used], 0.6 * x[used].sign())
