"""Sparse PCA (Hertrich and Steidl 2020, first version, section 7.3)."""

import math
from dataclasses import dataclass

from torch import Tensor

from deconv.learning.estimator import Seed, palm_solver
from deconv.learning.factorisation import Factorisation, Factoriser
from deconv.penalties.proximal import L1
from deconv.solvers.palm import Palm


@dataclass(eq=False, repr=False)
class SparsePCA(Factoriser):
    """‖M − UV‖² + code_penalty · ‖U‖₁ + component_penalty · ‖V‖₁. M is not centred.

    `solver` is "ispring", "spring", "ipalm" or "palm". The stochastic two take ten steps an
    epoch, each from a hundredth of the rows.
    """

    n_components: int = 5
    code_penalty: float = 0.1
    component_penalty: float = 0.1
    solver: str = "ipalm"
    max_iter: int = 200
    device: str = "cpu"
    random_state: Seed = 0

    def _problem(self, matrix: Tensor) -> Factorisation:
        penalties = L1(self.code_penalty), L1(self.component_penalty)
        return Factorisation(matrix, penalties, weight=2.0, crossed=False)

    def _solver(self, problem: Factorisation) -> Palm:
        return palm_solver(
            self.solver,
            inertia=0.5,
            # A batch overstates the curvature for most rows of U, and V must not outrun U.
            step_factor=(3.0, 0.02),
            batch_size=max(50, math.ceil(problem.samples / 100)),
            steps_per_epoch=10,
            warm_start=2,
            seed=self._seed,
        )

    def _start_range(self, matrix: Tensor) -> float:
        # The paper's 20, for its data of up to 50.
        return 20 * math.sqrt(float(matrix.abs().max()) / 50)
