"""Restoring with a learned denoiser, by half-quadratic splitting (as in Zoran and Weiss 2011)."""

from collections.abc import Sequence

from torch import Tensor

from deconv.imaging.priors.prior import Denoiser, Prior
from deconv.imaging.restore.method import Restored, Tile
from deconv.imaging.restore.observation import Observation
from deconv.imaging.restore.total_variation import TotalVariationMethod, solve_tv
from deconv.operators.least_squares import FourierLeastSquares
from deconv.progress import Status
from deconv.solvers.driver import minimise
from deconv.solvers.splitting import HalfQuadratic, SplitProblem

# The denoiser's noise level falls between these multiples of the picture's.
_FIRST_LEVEL, _LAST_LEVEL = 2.7, 1.0
_COUPLING = 0.5
_STEPS, _MOST_STARTING_STEPS, _FILLS = 6, 25, 2


class DenoiseAndFit(SplitProblem):
    """Alternate denoising, at a falling noise level, with a fit to the observation."""

    def __init__(
        self,
        observation: Observation,
        denoiser: Denoiser,
        corner: Sequence[int],
        strength: float,
        steps: int,
    ) -> None:
        self.observation, self._denoiser, self._corner = observation, denoiser, corner
        self._sigma = observation.sigma * strength**0.5
        fall = (_LAST_LEVEL / _FIRST_LEVEL) ** (1 / max(steps - 1, 1))
        self._levels = [_FIRST_LEVEL * fall**step for step in range(steps)] + [_LAST_LEVEL]

    def denoise(self, scene: Tensor, step: int) -> Tensor:
        """The light from outside the frame is denoised too, so the frame is put in the middle."""
        sides = zip(self.observation.shape, scene.shape[1:], strict=True)
        origin = [(n - total) // 2 for n, total in sides]
        centred = scene.roll([-at for at in origin], (-2, -1))
        corner = [a + b for a, b in zip(self._corner, origin, strict=True)]
        denoised = self._denoiser(centred, self._levels[step] * self._sigma, corner, step)
        return denoised.roll(origin, (-2, -1))

    def images(self, x: Tensor) -> list[Tensor]:
        return [self.observation.blur(x), x]

    def prox(self, points: list[Tensor], step: int) -> list[Tensor]:
        self.observation.reject_outliers(points[0])
        return self.images(self.denoise(points[1], step))

    def solve(self, targets: list[Tensor], step: int) -> tuple[Tensor, list[Tensor]]:
        observation, grid = self.observation, self.observation.grid
        fit = FourierLeastSquares(grid, observation.transfer, _COUPLING / self._levels[step] ** 2)
        data, guess = grid.forward(observation.complete(targets[0])), grid.forward(targets[1])
        spectrum = fit.solve(fit.fill(data, observation.complete, _FILLS, guess=guess), guess)
        scene = grid.inverse(spectrum)
        return scene, [grid.inverse(spectrum * observation.transfer), scene]

    def value(self, images: list[Tensor]) -> Tensor:
        return self.observation.fit.value(images[0])


class PlugAndPlay(TotalVariationMethod):
    """Starts from total variation's result."""

    label = "a learned prior"
    prior: Prior

    def prepare(self) -> None:
        super().prepare()
        self.bytes_per_pixel = self.prior.bytes_per_pixel

    def denoise(self, tile: Tile, sigma: float) -> Restored:
        image = self.prior.denoise(tile.frame, sigma, tile.corner, tile.reporter, not self.is_large)
        return image, Status.CONVERGED

    def deblur(self, observation: Observation, weight: float, tile: Tile) -> Restored:
        first, rest = tile.reporter.part(0, 0.2), tile.reporter.part(0.2, 1)
        start = solve_tv(observation, weight, min(self.usual_steps, _MOST_STARTING_STEPS), first)
        if rest.cancelled or start.status is Status.DIVERGED:
            return start.estimate, start.status
        steps, denoiser = self.options.iterations or _STEPS, self.prior.stepwise(rest.part(0, 0))
        problem = DenoiseAndFit(observation, denoiser, tile.corner, self.options.strength, steps)
        solution = minimise(
            problem,
            start.estimate,
            HalfQuadratic(),
            iterations=steps,
            settled=observation.settled,
            callback=rest,
        )
        return problem.denoise(solution.estimate, steps), solution.status
