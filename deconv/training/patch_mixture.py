"""Fitting a Student-t mixture to image patches with iSPALM-SARAH."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from deconv.learning.student_t import Mixture
from deconv.problems.patch_prior import PatchPrior
from deconv.progress import Status
from deconv.solvers.driver import minimise
from deconv.solvers.reporter import Reporter


def fit_patch_mixture(
    planes: Iterable[Tensor],
    *,
    components: int,
    side: int,
    epochs: int,
    device: torch.device,
    seed: int,
    reporter: Reporter,
) -> tuple[Mixture, Status]:
    """The mixture that best explained held-out patches, from grey planes in [0, 1].

    Every epoch draws fresh patches and whitens the components anew.
    """
    problem = PatchPrior(planes, components, side=side, seed=seed, device=device)
    best = mixture = problem.origin
    ispalm = problem.solver()
    held_out, lowest = problem.draw(ispalm.batch_size), torch.inf
    for epoch in range(epochs):
        problem.start_again(mixture)
        solver = replace(ispalm, seed=seed + epoch)
        part = reporter.nth(epoch, epochs, "learning the prior")
        solution = minimise(problem, problem.start, solver, iterations=1, callback=part)
        mixture = problem.mixture(solution.best)
        loss = -float(mixture.log_joint(held_out).logsumexp(1).mean())
        if loss < lowest:
            best, lowest = mixture, loss
        if reporter.cancelled:
            return best, Status.CANCELLED
    return best, Status.ITERATION_LIMIT
