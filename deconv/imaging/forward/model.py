"""The one forward model, which every restoration method fits.

    data = curve(min(A · scene + background, ceiling)) + noise,    at the pixels that count

The blur A is any linear operator with an adjoint: a convolution, a sum of masked ones for layers,
or a stack of them for several frames. The losses use nothing else of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import torch
from torch import Tensor

from deconv.imaging.picture.tone import NO_CURVE, ToneCurve
from deconv.operators.convolution import (
    Convolution,
    Window,
    close_periodically,
    frame_window,
    pad_to,
    window,
)
from deconv.operators.linear import Operator
from deconv.operators.periodic import PeriodicBlur

BlurOperator = TypeVar("BlurOperator", bound=Operator, covariant=True)
Periodic = TypeVar("Periodic", bound=PeriodicBlur)


@dataclass(frozen=True, kw_only=True)
class ForwardModel(Generic[BlurOperator]):
    """`data`, and the maps that go with it, have the shape of the blur's output.

    Attributes
    ----------
    data : stored values. Where they do not count they are only a filling.
    known : 1 at the pixels that count, and 0 elsewhere.
    clipped : where the data only say that the light was at least that bright.
    outlier_limit : a pixel that lies further than this from the model does not count either.
    frame : the part of a scene that lines up with the frame. The rest is light from outside.
    """

    blur: BlurOperator
    data: Tensor
    known: Tensor
    clipped: Tensor | None = None
    outlier_limit: Tensor | float = torch.inf
    frame: Window = (...,)
    background: Tensor | float = 0.0
    curve: ToneCurve = NO_CURVE
    ceiling: Tensor | float = torch.inf

    @cached_property
    def light(self) -> Tensor:
        """The data with the tone curve undone."""
        return self.curve.to_light(self.data)

    @cached_property
    def _brightest(self) -> Tensor:
        return self.curve.to_light(torch.as_tensor(self.ceiling, device=self.data.device))

    def expected(self, scene: Tensor) -> Tensor:
        """The light that reaches the sensor from the light of a scene, as a new tensor."""
        blurred = self.blur(scene)
        has_background = isinstance(self.background, Tensor) or self.background
        return blurred.add_(self.background) if has_background else blurred

    def inliers(self, residual: Tensor) -> Tensor:
        """1 at the pixels that count, given what the model leaves unexplained."""
        return residual.abs().lt_(self.outlier_limit).mul_(self.known)

    def residuals(self, expected: Tensor) -> tuple[Tensor, Tensor]:
        """What this light at the sensor leaves unexplained, in light and in stored values."""
        sensed = expected.clamp_max(self._brightest)
        in_values = self.data - self.curve.to_values(sensed)
        inliers = self.inliers(in_values)
        return (self.light - sensed).mul_(inliers), in_values.mul_(inliers)


def on_periodic_grid(
    blur: Periodic,
    values: Tensor,
    known: Tensor,
    *,
    outlier_limit: Tensor,
    clipped_from: Tensor | float,
    corner: Sequence[int] | None = None,
    curve: ToneCurve = NO_CURVE,
    ceiling: Tensor | float = torch.inf,
) -> ForwardModel[Periodic]:
    """For a frame at `corner` of the blur's grid, whose other pixels are unknown.

    This allows least squares by FFT. The data are closed smoothly around the grid.
    """
    shape = blur.grid.shape
    data = close_periodically(values, shape)
    data = data.roll(tuple(corner), blur.grid.axes) if corner and any(corner) else data
    return ForwardModel(
        blur=blur,
        data=data,
        known=pad_to(known.float(), shape, corner),
        clipped=data >= clipped_from,
        outlier_limit=pad_to(outlier_limit, shape, corner),
        frame=window(values.shape[-len(shape) :], corner),
        curve=curve,
        ceiling=ceiling,
    )


def with_wider_scene(
    frame: Tensor, kernel: Tensor, background: Tensor | float = 0.0, clipped: Tensor | None = None
) -> ForwardModel[Convolution]:
    """For counts as (channel, space...), NaN where unknown. The scene is wider by the kernel."""
    scene_shape = [n + m - 1 for n, m in zip(frame.shape[1:], kernel.shape, strict=True)]
    return ForwardModel(
        blur=Convolution(kernel, scene_shape),
        data=frame.nan_to_num(0),
        known=~frame.isnan(),
        clipped=clipped,
        frame=frame_window(scene_shape, kernel.shape),
        background=background,
    )
