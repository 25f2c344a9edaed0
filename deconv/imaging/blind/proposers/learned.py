"""Kernels from the kernel network, which copes best with night scenes, noise and JPEG."""

from collections.abc import Iterator
from dataclasses import replace

from deconv.imaging.blind import kernel_steps, paths
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.scope import Scope
from deconv.imaging.picture.tone import SRGB
from deconv.solvers.reporter import Reporter

_HAZE = 0.06  # with more of its mass off the path, a kernel is also tried without that


def propose(scope: Scope, best: Proposal, reporter: Reporter) -> Iterator[Proposal]:
    curve = scope.stated_curve or (SRGB if scope.curve_odds > 0 else None)
    part = reporter.part(stage="trying the learned search")
    kernel, scale = kernel_steps.follow(
        scope.models.kernel_network, scope.views, scope.hints.size, curve, part
    )
    yield (found := Proposal("learned", kernel, scale, by_network=True))
    # Saturated highlights leave a haze.
    if kernel[(path := paths.path_of(kernel)) == 0].sum() >= _HAZE:
        yield replace(found, source="learned, without haze", kernel=path)
