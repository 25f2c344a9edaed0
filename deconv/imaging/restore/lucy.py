"""Poisson's likelihood, and Richardson-Lucy."""

from functools import cached_property

import torch
from torch import Tensor

from deconv.imaging.picture.filters import fill_holes
from deconv.imaging.restore.method import Method, Restored, Tile
from deconv.operators.convolution import Convolution, frame_within, scene_around
from deconv.solvers.driver import minimise
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.multiplicative import FAINT, RichardsonLucy

_STEPS = 30


class PhotonCounts:
    """Σ m − y log m for the mean m = k ∗ x + background, over the pixels that are known.

    Where `at_least` is true, the count is only a lower bound.
    """

    def __init__(
        self,
        frame: Tensor,
        kernel: Tensor,
        background: float | Tensor = 0.0,
        at_least: Tensor | None = None,
    ) -> None:
        self._at_least = at_least if at_least is not None and at_least.any() else None
        self.kernel_shape, self.background = kernel.shape, background
        self.counts = frame.nan_to_num(0).clamp_min_(0)
        holes = frame.isnan()
        self._unknown = holes if holes.any() else None
        self.level = max(
            float((frame - background).nanmean()), 1e-3 * float(self.counts.mean()), 1e-20
        )
        sides = zip(frame.shape[1:], kernel.shape, strict=True)
        self.scene_shape = (len(frame), *(n + m - 1 for n, m in sides))
        self.blur = Convolution(kernel, self.scene_shape[1:])
        # How much of each scene pixel's light lands on known pixels.
        self.seen = self.blur.adjoint((~holes).float()).clamp_min(0)
        self._frame = frame

    @cached_property
    def divisor(self) -> Tensor:
        return self.seen + FAINT

    def flat_start(self) -> Tensor:
        return self.counts.new_full(self.scene_shape, self.level)

    def blurry_start(self) -> Tensor:
        light = fill_holes(self._frame).sub(self.background).clamp_min_(0.05 * self.level)
        return scene_around(light, self.kernel_shape)

    def pull(self, scene: Tensor) -> tuple[Tensor, Tensor]:
        """Kᵀ(y / m), and the loss. The loss's gradient is `seen` minus the first."""
        mean = self.blur(scene).add_(self.background).clamp_min_(1e-7 * self.level)
        if self._unknown is not None:
            mean.masked_fill_(self._unknown, 1e-7 * self.level)
        loss = self._sampled_loss(mean)
        ratio = torch.div(self.counts, mean, out=mean)
        if self._at_least is not None:
            ratio = ratio.maximum(self._at_least.float())
        return self.blur.adjoint(ratio), loss

    def _sampled_loss(self, mean: Tensor) -> Tensor:
        """From every seventh row: it is only shown, and would cost a tenth of a step."""
        mean, counts = mean[..., ::7, :], self.counts[..., ::7, :]
        return 7 * (mean - counts + counts * (counts / mean).clamp_min_(1e-20).log_()).sum()

    def crop(self, scene: Tensor) -> Tensor:
        return frame_within(scene, self.kernel_shape) + self.background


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

    def __call__(self, tile: Tile, kernel: Tensor | None) -> Restored:
        assert kernel is not None
        problem = PhotonCounts(tile.frame, kernel, self.settings["background"] / self.picture.unit)
        solution = minimise(
            problem,
            problem.flat_start(),
            RichardsonLucy(DynamicInertia(float(self.options.inertia))),
            iterations=self.settings["iterations"],
            callback=tile.reporter,
        )
        return problem.crop(solution.estimate), solution.status
