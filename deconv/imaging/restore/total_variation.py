"""Restoring with total variation, by ADMM."""

from torch import Tensor

from deconv.imaging.restore.observation import Observation
from deconv.operators.differences import PeriodicGradient
from deconv.penalties.proximal import BoundedFit, GroupL1
from deconv.progress import Callback
from deconv.solvers.driver import Solution, minimise
from deconv.solvers.splitting import Admm, SplitProblem

# ADMM's couplings, which change only how fast it converges.
_FIT_COUPLING, _EDGE_COUPLING_PER_WEIGHT = 0.12, 25.0
_STEPS_BETWEEN_REJECTIONS = 5


def tv_weight(sigma: float, kernel: Tensor) -> float:
    """The weight for noise `sigma` in the working range."""
    passed = float(kernel.square().sum())
    return float(sigma**1.5 * (0.55 + 1.3 * passed**0.5))


class TotalVariation(SplitProblem):
    """fit(k ∗ x) + weight · Σ‖∇x‖, where the channels share their edges."""

    def __init__(self, shot: Observation, weight: float) -> None:
        self.shot, self.gradient = shot, PeriodicGradient(len(shot.shape))
        self.penalty = GroupL1(weight * len(shot.data) ** 0.5, axes=2)
        self.edge_coupling = _EDGE_COUPLING_PER_WEIGHT * weight
        laplacian = shot.grid.laplacian(shot.data.device)
        system = _FIT_COUPLING * shot.power + self.edge_coupling * laplacian
        self._from_fit = _FIT_COUPLING * shot.conjugate / system
        self._from_edges = (self.edge_coupling / system).to(shot.transfer.dtype)

    def images(self, x: Tensor) -> list[Tensor]:
        # The start is the shot itself, which is the best guess at its own blurred scene too.
        return [x, self.gradient(x)]

    def prox(self, points: list[Tensor], step: int) -> list[Tensor]:
        return [
            self.shot.fit.prox(points[0], 1 / _FIT_COUPLING),
            self.penalty.prox(points[1], 1 / self.edge_coupling),
        ]

    def solve(self, targets: list[Tensor], step: int) -> tuple[Tensor, list[Tensor]]:
        grid = self.shot.grid
        spectrum = grid.forward(targets[0]).mul_(self._from_fit)
        spectrum.addcmul_(grid.forward(self.gradient.adjoint(targets[1])), self._from_edges)
        scene = grid.inverse(spectrum)
        blurred = grid.inverse(spectrum.mul_(self.shot.transfer))
        if (step + 1) % _STEPS_BETWEEN_REJECTIONS == 0:
            self.shot.reject_outliers(blurred)
        return scene, [blurred, self.gradient(scene)]

    def value(self, images: list[Tensor]) -> Tensor:
        """From every seventh row: it is only shown, and would cost a tenth of a step."""
        lines, fit = (..., slice(None, None, 7), slice(None)), self.shot.fit
        sampled = BoundedFit(fit.target[lines], fit.low[lines], fit.high[lines])
        return 7 * (sampled.value(images[0][lines]) + self.penalty.value(images[1][lines]))


def restore_tv(
    shot: Observation, weight: float, iterations: int, callback: Callback | None = None
) -> Solution[Tensor]:
    """The scene on the shot's whole grid."""
    problem = TotalVariation(shot, weight)
    return minimise(problem, shot.data, Admm(), iterations=iterations, callback=callback)
