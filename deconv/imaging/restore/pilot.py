"""A pilot restoration: a quick one of small grey crops, to see how well a kernel suits them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.forward.model import ForwardModel
from deconv.imaging.picture.filters import gaussian_blur
from deconv.imaging.picture.tone import ToneCurve
from deconv.imaging.priors.network.deconvolutions import Conditions, Deconvolutions
from deconv.imaging.priors.network.restorer import Restorer, stride_grid
from deconv.operators.convolution import Window, window
from deconv.operators.periodic import PeriodicBlur, PeriodicConvolution

_STEPS = 5  # of Richardson-Lucy: the fewest that gather a saturated highlight
_PASSES = 2  # of the network: later ones change the picture little
_TOLERANCE = 5.0  # the same for every kernel, so that all are fitted to the same pixels
_CALMING = 1.2  # noise hides a misfit, but only at a finer scale than this many pixels


@dataclass(frozen=True)
class PilotRestoration:
    """`scene` lies on the model's grid. `inside` is the part clear of the crops' edges."""

    model: ForwardModel[PeriodicBlur]
    scene: Tensor
    inside: Window

    @classmethod
    def of(
        cls,
        network: Restorer,
        crops: Tensor,
        kernels: Tensor,
        curve: ToneCurve,
        *,
        sigma: float,
        uncertainty: float,
        ceiling: float,
    ) -> "PilotRestoration":
        """For (crop, row, column) and a kernel each."""
        shape, size = crops.shape[1:], max(kernels.shape[1:])
        grid = stride_grid([max(n + size // 2 + 4, size) for n in shape])
        deconvolutions = Deconvolutions(
            crops[:, None],
            PeriodicConvolution(grid, grid.transfer(kernels)[:, None]),
            (0, 0),
            Conditions.of(crops, curve, sigma, uncertainty, ceiling, _TOLERANCE),
        )
        scene = deconvolutions.start(_STEPS)
        for index in range(_PASSES):
            scene = network.improve(deconvolutions, scene, first=index == 0)
        margins = [min(4 + size // 4, n // 4) for n in shape]
        inside = window([n - 2 * m for n, m in zip(shape, margins, strict=True)], margins)
        return cls(deconvolutions.model, scene, inside)

    @property
    def restored(self) -> Tensor:
        return self.within(self.inside)

    def within(self, part: Window) -> Tensor:
        return self.scene[part].clamp_max(self.model.ceiling)

    @property
    def misfit(self) -> Tensor:
        return root_mean_square(self.unexplained)

    @property
    def unexplained(self) -> Tensor:
        model = self.model
        residual = model.residuals(model.expected(model.curve.to_light(self.scene)))[1]
        return gaussian_blur(residual[self.inside], _CALMING)

    def reblurred(self, scene: Tensor) -> Tensor:
        model = self.model
        blurred = model.curve.to_values(model.expected(model.curve.to_light(scene)))
        return blurred[self.inside].clamp_max(model.ceiling)


def root_mean_square(crops: Tensor) -> Tensor:
    return torch.sqrt(crops.square().flatten(1).mean(1) + 1e-12)
