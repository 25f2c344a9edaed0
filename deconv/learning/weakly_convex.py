"""Factorisation with a weakly convex penalty (Wang et al. 2024, eq. 18)."""

from dataclasses import dataclass

from torch import Tensor

from deconv.learning.estimator import Seed
from deconv.learning.factorisation import Factorisation, Factoriser
from deconv.penalties.proximal import Proximable, WeaklyConvexL1


@dataclass(eq=False, repr=False)
class WeaklyConvexFactorisation(Factoriser):
    """½‖M − UV‖² + sparsity · ‖U‖₁ − concavity/2 · ‖U‖², by one of the Bregman family.

    The objective has no lower bound, since U can grow as V shrinks, so `max_iter` is part of
    the problem.
    """

    n_components: int = 10
    sparsity: float = 0.05
    concavity: float = 0.02
    solver: str = "bpsge-sarah"
    max_iter: int = 200
    device: str = "cpu"
    random_state: Seed = 0

    def _problem(self, matrix: Tensor) -> Factorisation:
        return Factorisation(matrix, (WeaklyConvexL1(self.sparsity, self.concavity), Proximable()))
