"""Sparse non-negative factorisation (Pock and Sabach 2016, eq. 5.1; Wang et al. 2024, eq. 19)."""

from dataclasses import dataclass

from torch import Tensor

from deconv.errors import InputError, require_choice
from deconv.learning.estimator import BREGMAN_SOLVERS, Seed
from deconv.learning.factorisation import Factorisation, Factoriser
from deconv.penalties.proximal import NonNegative, SparseNonNegative
from deconv.solvers.bregman import Bpsge
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.palm import Palm


@dataclass(eq=False, repr=False)
class SparseNMF(Factoriser):
    """½‖M − UV‖² over U, V ≥ 0, with at most the share `density` of each component not zero.

    `solver` is "ipalm", "palm", or one of the Bregman family, such as "bpsge-sarah".
    """

    n_components: int = 10
    density: float = 1 / 3
    solver: str = "ipalm"
    max_iter: int = 500
    device: str = "cpu"
    random_state: Seed = 0
    non_negative = True

    def _problem(self, matrix: Tensor) -> Factorisation:
        if not 0 < self.density <= 1:
            raise InputError(f"the density must be above 0 and at most 1, not {self.density}")
        sparse = SparseNonNegative(max(1, int(self.density * matrix.shape[1])))
        return Factorisation(matrix, (NonNegative(), sparse if self.density < 1 else NonNegative()))

    def _solver(self, problem: Factorisation) -> Palm | Bpsge:
        require_choice("solver", self.solver, ("palm", "ipalm", *BREGMAN_SOLVERS))
        if self.solver in BREGMAN_SOLVERS:
            return super()._solver(problem)
        return Palm(DynamicInertia(float(self.solver == "ipalm")))
