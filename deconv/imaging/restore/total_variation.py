"""Restoring with total variation, by ADMM."""

from dataclasses import replace

import torch
from torch import Tensor

from deconv.imaging.picture.filters import fill_holes
from deconv.imaging.picture.noise import without_hot_pixels
from deconv.imaging.restore.highlights import split_off_lights
from deconv.imaging.restore.method import GaussianMethod, Restored, Tile
from deconv.imaging.restore.observation import Observation
from deconv.operators.convolution import power
from deconv.operators.differences import PeriodicGradient
from deconv.penalties.proximal import BoundedFit, GroupL1
from deconv.progress import Callback
from deconv.solvers.driver import Solution, minimise
from deconv.solvers.splitting import Admm, SplitProblem

# ADMM's couplings, which change only how fast it converges.
_FIT_COUPLING, _EDGE_COUPLING_PER_WEIGHT = 0.12, 25.0
_STEPS_BETWEEN_REJECTIONS = 5
_STEPS, _STEPS_IF_LARGE = 30, 12


def tv_weight(sigma: float, kernel: Tensor) -> float:
    """The weight for noise `sigma` in the working range."""
    passed = float(kernel.square().sum())
    return float(sigma**1.5 * (0.55 + 1.3 * passed**0.5))


class TotalVariation(SplitProblem):
    """fit(k ∗ x) + weight · Σ‖∇x‖, where the channels share their edges."""

    def __init__(self, observation: Observation, weight: float) -> None:
        self.observation, self.gradient = observation, PeriodicGradient(len(observation.shape))
        self.penalty = GroupL1(weight * len(observation.data) ** 0.5, axes=2)
        self.edge_coupling = _EDGE_COUPLING_PER_WEIGHT * weight
        laplacian = observation.grid.laplacian(observation.data.device)
        system = _FIT_COUPLING * power(observation.transfer) + self.edge_coupling * laplacian
        self._from_fit = _FIT_COUPLING * observation.transfer.conj() / system
        self._from_edges = (self.edge_coupling / system).to(observation.transfer.dtype)

    def images(self, x: Tensor) -> list[Tensor]:
        # The start is the frame itself, which is the best guess at its own blurred scene too.
        return [x, self.gradient(x)]

    def prox(self, points: list[Tensor], step: int) -> list[Tensor]:
        return [
            self.observation.fit.prox(points[0], 1 / _FIT_COUPLING),
            self.penalty.prox(points[1], 1 / self.edge_coupling),
        ]

    def solve(self, targets: list[Tensor], step: int) -> tuple[Tensor, list[Tensor]]:
        grid = self.observation.grid
        spectrum = grid.forward(targets[0]).mul_(self._from_fit)
        spectrum.addcmul_(grid.forward(self.gradient.adjoint(targets[1])), self._from_edges)
        scene = grid.inverse(spectrum)
        blurred = grid.inverse(spectrum.mul_(self.observation.transfer))
        if (step + 1) % _STEPS_BETWEEN_REJECTIONS == 0:
            self.observation.reject_outliers(blurred)
        return scene, [blurred, self.gradient(scene)]

    def value(self, images: list[Tensor]) -> Tensor:
        """From every seventh row: it is only shown, and would cost a tenth of a step."""
        lines, fit = (..., slice(None, None, 7), slice(None)), self.observation.fit
        sampled = BoundedFit(fit.target[lines], fit.low[lines], fit.high[lines])
        return 7 * (sampled.value(images[0][lines]) + self.penalty.value(images[1][lines]))


def solve_tv(
    observation: Observation, weight: float, iterations: int, callback: Callback | None = None
) -> Solution[Tensor]:
    """The scene on the observation's whole grid."""
    return minimise(
        TotalVariation(observation, weight),
        observation.data,
        Admm(),
        iterations=iterations,
        settled=observation.settled,
        callback=callback,
    )


class TotalVariationMethod(GaussianMethod):
    """Also the base of the learned priors, which share its care for lamps and hot pixels."""

    label = "total variation"
    uses = ("strength", "sigma", "iterations")

    @property
    def usual_steps(self) -> int:
        return _STEPS_IF_LARGE if self.picture.axes == 2 and self.is_large else _STEPS

    def restore(self, tile: Tile, kernel: Tensor | None) -> Restored:
        if kernel is None:
            sigma = self.sigma * self.options.strength**0.5
            # Wide limits, since a sharp picture has real glints of one pixel.
            clean = without_hot_pixels(fill_holes(tile.frame), 2 * sigma + 0.01, 3.0)
            return self.denoise(replace(tile, frame=clean), sigma)
        ceiling = self.seen.working_ceiling
        rest, lights = split_off_lights(tile.frame, kernel, ceiling, tile.reporter.part(0, 0))
        observation = Observation(rest, kernel, self.sigma, ceiling)
        weight = self.options.strength * tv_weight(self.sigma, kernel)
        scene, status = self.deblur(observation, weight, tile)
        image = observation.crop(scene)
        return image if lights is None else torch.where(lights > 0, lights, image), status

    def denoise(self, tile: Tile, sigma: float) -> Restored:
        identity = tile.frame.new_ones(1, 1)
        observation = Observation(tile.frame, identity, 10 * sigma)
        solution = solve_tv(observation, tv_weight(sigma, identity), _STEPS, tile.reporter)
        return observation.crop(solution.estimate), solution.status

    def deblur(self, observation: Observation, weight: float, tile: Tile) -> Restored:
        """The scene on the observation's whole grid."""
        steps = self.options.iterations or self.usual_steps
        solution = solve_tv(observation, weight, steps, tile.reporter)
        return solution.estimate, solution.status
