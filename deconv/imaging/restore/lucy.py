"""Richardson-Lucy deconvolution (Richardson 1972; Lucy 1974)."""

import torch

from deconv.imaging.forward.model import with_wider_scene
from deconv.imaging.forward.poisson import PoissonLikelihood
from deconv.imaging.restore.method import Method, Restored, Tile
from deconv.solvers.driver import minimise
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.multiplicative import RichardsonLucy

_STEPS = 30  # more would amplify the noise of a usual picture


class Lucy(Method):
    """Plain Richardson-Lucy, from a flat start."""

    label, noise = "Richardson-Lucy", "poisson"
    uses = ("iterations", "background", "inertia")
    bytes_per_pixel = 64.0

    def prepare(self) -> None:
        self.settings = {
            "iterations": self.options.iterations or _STEPS,
            "background": self.options.background or 0.0,
            "inertia": self.options.inertia,
        }

    def __call__(self, tile: Tile) -> Restored:
        background = self.settings["background"] / self.picture.unit
        model = with_wider_scene(tile.frame, tile.kernel, background)
        likelihood = PoissonLikelihood(model)
        solution = minimise(
            likelihood,
            torch.full_like(likelihood.coverage, likelihood.level),
            RichardsonLucy(DynamicInertia(float(self.options.inertia))),
            iterations=self.settings["iterations"],
            callback=tile.reporter,
        )
        return solution.estimate[model.frame] + background, solution.status
