"""Deblurring with a learned prior, by half-quadratic splitting (as in Zoran and Weiss 2011)."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from deconv.imaging.restore.observation import Observation
from deconv.solvers.driver import minimise
from deconv.solvers.reporter import Reporter
from deconv.solvers.splitting import HalfQuadratic, SplitProblem

Denoiser = Callable[[Tensor, float, Sequence[int], int], Tensor]
"""Takes a picture, its noise level, the place of its corner in the frame, and the step."""

# The denoiser's noise level falls between these multiples of the shot's.
_FIRST_LEVEL, _LAST_LEVEL = 2.7, 1.0
_COUPLING = 0.5
_FILLS = 3


class LearnedDeblur(SplitProblem):
    """Alternate denoising, at a falling noise level, with a fit to the shot."""

    def __init__(self, shot: Observation, denoiser: Denoiser, steps: int) -> None:
        self.shot, self.denoiser = shot, denoiser
        fall = (_LAST_LEVEL / _FIRST_LEVEL) ** (1 / max(steps - 1, 1))
        self._levels = [_FIRST_LEVEL * fall**step for step in range(steps)]

    def denoise(self, scene: Tensor, level: float, step: int) -> Tensor:
        """The light from outside the frame is denoised too, so the frame is put in the middle."""
        sides = zip(self.shot.shape, scene.shape[1:], strict=True)
        origin = [(n - total) // 2 for n, total in sides]
        centred = scene.roll([-at for at in origin], (-2, -1))
        return self.denoiser(centred, level * self.shot.sigma, origin, step).roll(origin, (-2, -1))

    def images(self, x: Tensor) -> list[Tensor]:
        return [self.shot.blur(x), x]

    def prox(self, points: list[Tensor], step: int) -> list[Tensor]:
        self.shot.reject_outliers(points[0])
        denoised = self.denoise(points[1], self._levels[step], step)
        return [self.shot.blur(denoised), denoised]

    def solve(self, targets: list[Tensor], step: int) -> tuple[Tensor, list[Tensor]]:
        shot, (blurred, denoised) = self.shot, targets
        coupling = _COUPLING / self._levels[step] ** 2
        from_prior = shot.grid.forward(denoised) * (coupling / (shot.power + coupling))
        from_fit = shot.conjugate / (shot.power + coupling)
        for _ in range(_FILLS):
            # Unknown and outliers take the model's own prediction.
            completed = blurred - shot.fit.slope(blurred)
            spectrum = torch.addcmul(from_prior, shot.grid.forward(completed), from_fit)
            blurred = shot.grid.inverse(spectrum * shot.transfer)
        scene = shot.grid.inverse(spectrum)
        return scene, [blurred, scene]

    def value(self, images: list[Tensor]) -> Tensor:
        return self.shot.fit.value(images[0])


def restore_learned(
    shot: Observation, start: Tensor, denoiser: Denoiser, steps: int, reporter: Reporter
) -> Tensor:
    """The scene on the shot's whole grid."""
    if reporter.cancelled:
        return start
    problem = LearnedDeblur(shot, denoiser, steps)
    scene = minimise(problem, start, HalfQuadratic(), iterations=steps, callback=reporter).estimate
    return problem.denoise(scene, _LAST_LEVEL, steps)
