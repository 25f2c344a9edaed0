"""The kernel between a sharp and a blurry picture (Chouzenoux and Fest 2022, section 6)."""

from collections.abc import Sequence
from operator import gt

import torch

from deconv.errors import InputError
from deconv.operators.convolution import Convolution, frame_within
from deconv.operators.functions import Function, as_operator
from deconv.operators.linear import Operator
from deconv.penalties.smooth import Huber, Number, Objective, hyperbolic_tv
from deconv.problems.inputs import Values, floats, require_positive, sides
from deconv.solvers.sabrina import Sabrina


class KernelIdentification(Objective):
    """Σ w · huber(sharp ∗ k − blurry) + λ Σ √(1 + |∇k|²/κ²), over the kernel k (eq. 112 to 115).

    It is for `Sabrina`, which builds the majorant metric of eq. 122 from the two terms.

    Parameters
    ----------
    sharp : a grey picture or a volume, or any linear operator from a kernel to a picture.
    blurry : the shot. If it is as large as `sharp`, the rim that light from outside reaches is
        left out, where the paper wraps the picture around.
    size : the kernel's side, or its shape.
    threshold : p, beyond which a pixel counts as an outlier. This is for pictures from 0 to 1.
    weight, delta : λ and κ.
    pixel_weights : w, in the shape of `blurry`. A weight of 0 leaves a pixel out.

    Attributes
    ----------
    blur : the operator k ↦ sharp ∗ k.
    blurry : the part of the shot that is fitted.
    start : the paper's first kernel, all zeros.
    """

    def __init__(
        self,
        sharp: Values | Operator | Function,
        blurry: Values,
        size: int | Sequence[int],
        *,
        threshold: Number = 0.01,
        weight: Number = 1e-5,
        delta: Number = 1e-3,
        pixel_weights: Values | None = None,
    ) -> None:
        blurry = floats(blurry, "the blurry picture")
        shape = sides(size, blurry.ndim)
        require_positive(threshold=threshold, delta=delta)
        shares = None if pixel_weights is None else torch.as_tensor(pixel_weights).to(blurry)
        if shares is not None and (shares.shape != blurry.shape or not shares.min() >= 0):
            raise InputError(f"pixel weights are 0 or more, in the shot's shape {(*blurry.shape,)}")
        if callable(sharp):
            self.blur = as_operator(sharp)
        else:
            scene = floats(sharp, "the sharp picture", blurry)
            if scene.ndim != len(shape) or any(map(gt, shape, scene.shape)):
                raise InputError(f"a kernel of {shape} does not fit in {tuple(scene.shape)} pixels")
            self.blur = convolution = Convolution(scene, shape)
            if blurry.shape not in (scene.shape, convolution.output_shape):
                raise InputError(
                    f"the shot's shape {tuple(blurry.shape)} does not match: it must be that of "
                    f"the sharp picture, or {convolution.output_shape}"
                )
            if scene.shape == blurry.shape:
                blurry = frame_within(blurry, shape)
                shares = None if shares is None else frame_within(shares, shape)
        self.blurry, self.start = blurry, blurry.new_zeros(shape)

        fit = Huber(threshold, shares).of(self.blur, minus=blurry)
        super().__init__((fit + weight * hyperbolic_tv(delta, len(shape))).terms)

    def solver(self) -> Sabrina:
        """The memory gradient, which the paper finds fastest."""
        return Sabrina("memory", depth=2)
