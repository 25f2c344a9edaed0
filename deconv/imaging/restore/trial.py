"""A quick restoration of small grey crops, to see how well a kernel or a tone curve suits them."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.picture.filters import gaussian_blur
from deconv.imaging.picture.tone import ToneCurve
from deconv.imaging.priors.network.capture import Capture, Conditions
from deconv.imaging.priors.network.restorer import Restorer, stride_grid
from deconv.operators.convolution import Window, window

_STEPS, _PASSES = 5, 2
_TOLERANCE = 5.0
# Noise hides a misfit, but only at the finest scale.
_CALMING = 1.2


@dataclass(frozen=True)
class Trial:
    """`scene` lies on the capture's grid. `inside` is the part clear of the crops' edges."""

    capture: Capture
    scene: Tensor
    inside: Window

    @classmethod
    def of(
        cls,
        network: Restorer,
        crops: Tensor,
        kernels: Tensor,
        curve: ToneCurve,
        facts: Sequence[float],
    ) -> "Trial":
        """For (crop, row, column) and a kernel each. `facts` are the sigma, doubt and ceiling."""
        shape, size = crops.shape[1:], max(kernels.shape[1:])
        grid = stride_grid([max(n + size // 2 + 4, size) for n in shape])
        sigma, doubt, ceiling, tolerance = (
            crops.new_full((len(crops), 1, 1, 1), x) for x in (*facts, _TOLERANCE)
        )
        capture = Capture(
            crops[:, None],
            grid,
            (0, 0),
            grid.transfer(kernels)[:, None],
            Conditions(curve, sigma, doubt, ceiling, tolerance),
        )
        scene = capture.start(_STEPS)
        for index in range(_PASSES):
            scene = network.improve(capture, scene, first=index == 0)
        margins = [min(4 + size // 4, n // 4) for n in shape]
        return cls(
            capture,
            scene,
            window([n - 2 * m for n, m in zip(shape, margins, strict=True)], margins),
        )

    @property
    def restored(self) -> Tensor:
        return self.within(self.inside)

    def within(self, part: Window) -> Tensor:
        return self.scene[part].clamp_max(self.capture.conditions.ceiling)

    @property
    def misfit(self) -> Tensor:
        return root_mean_square(self.unexplained)

    @property
    def unexplained(self) -> Tensor:
        light = self.capture.conditions.curve.to_light(self.scene)
        residual = self.capture.misfit(self.capture.grid.forward(light))[1]
        return gaussian_blur(residual[self.inside], _CALMING)

    def reblurred(self, scene: Tensor) -> Tensor:
        capture, grid = self.capture, self.capture.grid
        curve = capture.conditions.curve
        blurred = grid.inverse(grid.forward(curve.to_light(scene)) * capture.transfer)
        return curve.to_values(blurred)[self.inside].clamp_max(capture.conditions.ceiling)


def root_mean_square(crops: Tensor) -> Tensor:
    return torch.sqrt(crops.square().flatten(1).mean(1) + 1e-12)
