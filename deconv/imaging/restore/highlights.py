"""Saturated highlights: small lights and glints that are far brighter than white.

A linear method would sooner ring than raise a small light that high. Richardson-Lucy cannot go
negative and its steps multiply, so it finds the lights. They are taken out of the frame before
it is restored, and put back after.
"""

import math

import torch
from torch import Tensor

from deconv.imaging.forward.model import with_wider_scene
from deconv.imaging.forward.poisson import PoissonLikelihood
from deconv.imaging.picture.filters import dilate, fill_holes, local_median_and_spread
from deconv.operators.convolution import convolve_same, frame_within, scene_around
from deconv.progress import Callback
from deconv.solvers.driver import minimise
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.multiplicative import RichardsonLucy

# In the working range: a flank that falls this much within 3 pixels comes from such a light,
_STEEP_FLANK = 0.35
# and where more than this of a pixel's light does, the rest is too uncertain to use.
_SPILL = 0.1
_PEDESTAL = 0.05  # lifts the noise clear of zero, which Richardson-Lucy needs
_ITERATIONS = 50  # with inertia, enough to raise a light to many times white


def split_off_lights(
    frame: Tensor, kernel: Tensor, ceiling: float, callback: Callback
) -> tuple[Tensor, Tensor | None]:
    """The frame without its lights, and the lights as they would look if sharp."""
    if not math.isfinite(ceiling) or not (clipped := frame >= ceiling).any():
        return frame, None
    filled = fill_holes(frame)
    steep = clipped & (local_median_and_spread(filled)[1] > _STEEP_FLANK)
    if steep.any():
        # Print on a white page has steep flanks too, but there the white is all around.
        side = 2 * max(kernel.shape) + 15
        steep &= convolve_same(clipped.float(), kernel.new_ones(side, side)) < 0.35 * side**2
    if steep.sum() < 5:
        return frame, None
    lifted = (filled + _PEDESTAL).clamp_min(_PEDESTAL / 5)
    model = with_wider_scene(lifted.masked_fill(frame.isnan(), torch.nan), kernel, clipped=clipped)
    problem = PoissonLikelihood(model)
    solver, start = RichardsonLucy(DynamicInertia()), scene_around(lifted, kernel.shape)
    scene = minimise(problem, start, solver, iterations=_ITERATIONS, callback=callback).estimate
    near = dilate(scene_around(steep.float(), kernel.shape), max(kernel.shape) // 2)
    lights = scene * near * (scene > 1.3 * ceiling + _PEDESTAL)
    spill = model.blur(lights)
    unknown = dilate((spill > _SPILL).float(), 1) > 0
    return (frame - spill * ~clipped).masked_fill(unknown, torch.nan), frame_within(
        lights, kernel.shape
    )
