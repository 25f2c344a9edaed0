"""Kernels from the kernel network, which copes best with night scenes, noise and JPEG."""

from collections.abc import Iterator

from deconv.imaging.blind import kernel_steps
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.scope import Scope
from deconv.imaging.picture.tone import SRGB
from deconv.solvers.reporter import Reporter


def propose(scope: Scope, best: Proposal, reporter: Reporter) -> Iterator[Proposal]:
    curve = scope.stated_curve or (SRGB if scope.curve_odds > 0 else None)
    part = reporter.part(stage="trying the learned search")
    kernel, scale = kernel_steps.follow(
        scope.models.kernel_network, scope.views, scope.hints.size, curve, part
    )
    yield Proposal("learned", kernel, scale, "network")
