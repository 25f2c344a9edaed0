"""Restoring with total variation, by ADMM."""

from dataclasses import replace

import torch
from torch import Tensor

from deconv.imaging.forward.huber import ConvolutionLoss, huber_loss
from deconv.imaging.picture.filters import fill_holes
from deconv.imaging.picture.noise import without_hot_pixels
from deconv.imaging.restore.highlights import split_off_lights
from deconv.imaging.restore.method import GaussianMethod, Restored, Tile
from deconv.operators.convolution import power
from deconv.operators.differences import PeriodicGradient
from deconv.penalties.proximal import BoundedFit, GroupL1
from deconv.progress import Callback
from deconv.solvers.driver import Solution, minimise
from deconv.solvers.splitting import Admm, SplitProblem

_FIT_COUPLING = 0.12  # ADMM's couplings change only how fast it converges
_EDGE_COUPLING_PER_WEIGHT = 25.0  # so this one keeps the edges' threshold the same at any weight
_STEPS_BETWEEN_REJECTIONS = 5  # time for the fit to settle before outliers are chosen again
_STEPS = 30  # later steps change the picture by less than its noise
_STEPS_IF_LARGE = 12  # costs some tenths of a decibel


def tv_weight(sigma: float, kernel: Tensor) -> float:
    """The weight for noise `sigma` in the working range."""
    passed = float(kernel.square().sum())
    return float(sigma**1.5 * (0.55 + 1.3 * passed**0.5))


class TotalVariation(SplitProblem):
    """fit(k ∗ x) + weight · Σ‖∇x‖, where the channels share their edges."""

    def __init__(self, loss: ConvolutionLoss, weight: float) -> None:
        self.loss, self.blur = loss, loss.model.blur
        self.gradient = PeriodicGradient(len(self.blur.grid.shape))
        self.penalty = GroupL1(weight * len(loss.start) ** 0.5, axes=2)
        self.edge_coupling = _EDGE_COUPLING_PER_WEIGHT * weight
        laplacian = self.blur.grid.laplacian(loss.start.device)
        system = _FIT_COUPLING * power(self.blur.transfer) + self.edge_coupling * laplacian
        self._from_fit = _FIT_COUPLING * self.blur.transfer.conj() / system
        self._from_edges = (self.edge_coupling / system).to(self.blur.transfer.dtype)

    def images(self, x: Tensor) -> list[Tensor]:
        # The start is the frame itself, which is the best guess at its own blurred scene too.
        return [x, self.gradient(x)]

    def prox(self, points: list[Tensor], step: int) -> list[Tensor]:
        return [
            self.loss.fit.prox(points[0], 1 / _FIT_COUPLING),
            self.penalty.prox(points[1], 1 / self.edge_coupling),
        ]

    def solve(self, targets: list[Tensor], step: int) -> tuple[Tensor, list[Tensor]]:
        grid = self.blur.grid
        spectrum = grid.forward(targets[0]).mul_(self._from_fit)
        spectrum.addcmul_(grid.forward(self.gradient.adjoint(targets[1])), self._from_edges)
        scene = grid.inverse(spectrum)
        blurred = grid.inverse(spectrum.mul_(self.blur.transfer))
        if (step + 1) % _STEPS_BETWEEN_REJECTIONS == 0:
            self.loss.reject_outliers(blurred)
        return scene, [blurred, self.gradient(scene)]

    def value(self, images: list[Tensor]) -> Tensor:
        """From every seventh row: it is only shown, and would cost a tenth of a step."""
        lines, fit = (..., slice(None, None, 7), slice(None)), self.loss.fit
        sampled = BoundedFit(fit.target[lines], fit.low[lines], fit.high[lines])
        return 7 * (sampled.value(images[0][lines]) + self.penalty.value(images[1][lines]))


def solve_tv(
    loss: ConvolutionLoss, weight: float, iterations: int, callback: Callback | None = None
) -> Solution[Tensor]:
    """The scene on the model's whole grid."""
    return minimise(
        TotalVariation(loss, weight),
        loss.start,
        Admm(),
        iterations=iterations,
        settled=loss.settled,
        callback=callback,
    )


class TotalVariationMethod(GaussianMethod):
    """The learned priors inherit its care for highlights and hot pixels."""

    label = "total variation"
    uses = ("strength", "sigma", "iterations")

    @property
    def usual_steps(self) -> int:
        return _STEPS_IF_LARGE if self.picture.axes == 2 and self.is_large else _STEPS

    def restore(self, tile: Tile) -> Restored:
        if tile.blur is None:
            sigma = self.sigma * self.options.strength**0.5
            # Wide limits, since a sharp picture has real glints of one pixel.
            clean = without_hot_pixels(fill_holes(tile.frame), 2 * sigma + 0.01, 3.0)
            return self.denoise(replace(tile, frame=clean), sigma)
        kernel, ceiling = tile.kernel, self.examination.working_ceiling
        rest, lights = split_off_lights(tile.frame, kernel, ceiling, tile.reporter.part(0, 0))
        loss = huber_loss(rest, kernel, self.sigma, ceiling)
        weight = self.options.strength * tv_weight(self.sigma, kernel)
        scene, status = self.deblur(loss, weight, tile)
        image = scene[loss.model.frame]
        return image if lights is None else torch.where(lights > 0, lights, image), status

    def denoise(self, tile: Tile, sigma: float) -> Restored:
        loss = huber_loss(tile.frame, tile.kernel, 10 * sigma)
        solution = solve_tv(loss, tv_weight(sigma, tile.kernel), _STEPS, tile.reporter)
        return solution.estimate[loss.model.frame], solution.status

    def deblur(self, loss: ConvolutionLoss, weight: float, tile: Tile) -> Restored:
        """The scene on the model's whole grid."""
        steps = self.options.iterations or self.usual_steps
        solution = solve_tv(loss, weight, steps, tile.reporter)
        return solution.estimate, solution.status
