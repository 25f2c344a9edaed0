"""Kernels from the kernel network, which copes best with night scenes, noise and JPEG."""

from collections.abc import Iterator
from dataclasses import replace

from deconv.imaging.blind import kernel_steps, paths
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.scope import Scope
from deconv.imaging.picture.tone import SRGB
from deconv.solvers.reporter import Reporter

_HAZE = 0.06  # with more of its mass off the path, a kernel is also tried without that
_FURTHER_OUT = 48  # the picture's first side on a second try, where a wide blur is still small
_NIGHT = 0.3  # a night scene's median value is under this,
_LIT = 1e-3  # and more than this share of it is clipped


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


def is_night_scene(scope: Scope) -> bool:
    """Streaks of light have sharp sides, so a night scene can pass for sharp until it is solved."""
    values, _, clipped = scope.views.whole.planes[:, ::4, ::4]
    return bool(values.median() < _NIGHT and clipped.mean() > _LIT)


def from_further_out(scope: Scope, best: Proposal, reporter: Reporter) -> Iterator[Proposal]:
    part = reporter.part(stage="trying the learned search again")
    kernel, scale = kernel_steps.follow(
        scope.models.kernel_network, scope.views, scope.hints.size, None, part, _FURTHER_OUT
    )
    yield Proposal("learned, from further out", kernel, scale, by_network=True)
