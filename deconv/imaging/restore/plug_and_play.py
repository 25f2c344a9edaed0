"""Restoring with a learned denoiser, by half-quadratic splitting (as in Zoran and Weiss 2011)."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from deconv.imaging.forward.huber import ConvolutionLoss
from deconv.imaging.priors.prior import Denoiser, Prior
from deconv.imaging.restore.method import Restored, Tile
from deconv.imaging.restore.total_variation import TotalVariationMethod, solve_tv
from deconv.operators.least_squares import FourierLeastSquares
from deconv.progress import Status
from deconv.solvers.driver import minimise
from deconv.solvers.splitting import HalfQuadratic, SplitProblem

_FIRST_LEVEL = 2.7  # the denoiser starts at this multiple of the noise, to clear away ringing,
_LAST_LEVEL = 1.0  # and ends at the noise itself
_STEPS = 6  # each costs a whole denoising
_MOST_STARTING_STEPS = 25  # of total variation, which only has to come near
_FILLS = 2  # turns at the unknown pixels in each fit, which start from the last fit's


class DenoiseAndFit(SplitProblem):
    """Alternate denoising, at a falling noise level, with a fit to the data."""

    def __init__(
        self,
        loss: ConvolutionLoss,
        denoiser: Denoiser,
        corner: Sequence[int],
        strength: float,
        steps: int,
        coupling: float,
    ) -> None:
        self.loss, self._denoiser, self._corner = loss, denoiser, corner
        self._sigma, self._coupling = loss.sigma * strength**0.5, coupling
        fall = (_LAST_LEVEL / _FIRST_LEVEL) ** (1 / max(steps - 1, 1))
        self._levels = [_FIRST_LEVEL * fall**step for step in range(steps)] + [_LAST_LEVEL]

    def denoise(self, scene: Tensor, step: int) -> Tensor:
        """The light from outside the frame is denoised too, so the frame is put in the middle."""
        sides = zip(scene[self.loss.model.frame].shape[1:], scene.shape[1:], strict=True)
        origin = [(n - total) // 2 for n, total in sides]
        centred = scene.roll([-at for at in origin], (-2, -1))
        corner = [a + b for a, b in zip(self._corner, origin, strict=True)]
        denoised = self._denoiser(centred, self._levels[step] * self._sigma, corner, step)
        return denoised.roll(origin, (-2, -1))

    def images(self, x: Tensor) -> list[Tensor]:
        return [self.loss.model.blur(x), x]

    def prox(self, points: list[Tensor], step: int) -> list[Tensor]:
        self.loss.reject_outliers(points[0])
        return self.images(self.denoise(points[1], step))

    def solve(self, targets: list[Tensor], step: int) -> tuple[Tensor, list[Tensor]]:
        loss, grid = self.loss, self.loss.model.blur.grid
        fit = FourierLeastSquares(
            grid, loss.model.blur.transfer, self._coupling / self._levels[step] ** 2
        )
        data, guess = grid.forward(loss.complete(targets[0])), grid.forward(targets[1])
        spectrum = fit.solve(fit.fill(data, loss.complete, _FILLS, guess=guess), guess)
        scene = grid.inverse(spectrum)
        return scene, [grid.inverse(spectrum * loss.model.blur.transfer), scene]

    def value(self, images: list[Tensor]) -> Tensor:
        return self.loss.fit.value(images[0])


class PlugAndPlay(TotalVariationMethod):
    """Starts from total variation's result.

    Attributes
    ----------
    coupling : how closely each fit keeps to the denoised picture.
    """

    label = "a learned prior"
    coupling = 0.5
    ends_by_denoising = True
    prior: Prior

    def prepare(self) -> None:
        super().prepare()
        self.bytes_per_pixel = self.prior.bytes_per_pixel

    def denoise(self, tile: Tile, sigma: float) -> Restored:
        image = self.prior.denoise(tile.frame, sigma, tile.corner, tile.reporter, not self.is_large)
        return image, Status.CONVERGED

    def deblur(self, loss: ConvolutionLoss, weight: float, tile: Tile) -> Restored:
        first, rest = tile.reporter.part(0, 0.2), tile.reporter.part(0.2, 1)
        start = solve_tv(loss, weight, min(self.usual_steps, _MOST_STARTING_STEPS), first)
        if rest.cancelled or start.status is Status.DIVERGED:
            return start.estimate, start.status
        steps = self.options.iterations or _STEPS
        denoiser = self.prior.stepwise(replace(rest.part(0, 0), history=None))
        problem = DenoiseAndFit(
            loss, denoiser, tile.corner, self.options.strength, steps, self.coupling
        )
        solution = minimise(
            problem,
            start.estimate,
            HalfQuadratic(),
            iterations=steps,
            settled=loss.settled,
            callback=rest,
        )
        scene = solution.estimate
        return problem.denoise(scene, steps) if self.ends_by_denoising else scene, solution.status


class CustomPlugAndPlay(PlugAndPlay):
    """Most denoisers smooth more than the patch prior at one sigma, so the data weigh more here."""

    label = "your denoiser"
    coupling = 0.4
    ends_by_denoising = False
