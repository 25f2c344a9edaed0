"""One frame of a clip, restored as a burst of its neighbours, from a sharp frame nearby."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.frames.burst import Burst, Shot, fit_kernels
from deconv.imaging.frames.flow import FlowTo, band_passed, warped
from deconv.imaging.pair.warp import Warp
from deconv.imaging.picture.filters import dilate, fill_holes, gaussian_blur, luminance
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.tone import CAMERA_CURVE
from deconv.operators.convolution import convolve_same
from deconv.solvers.reporter import Reporter

_SHARP_SPREAD = 0.75  # a kernel that spreads less is only that of resampling
_OTHER = (0.03, 0.07)  # over these misfits, the key frame goes from the same scene to another


def _from(shot: Shot, origin: Shot) -> Shot:
    """`shot` in the framing and exposure of `origin`. Both were in those of the key frame."""
    matrix = np.asarray(shot.warp.matrix @ np.linalg.inv(origin.warp.matrix), float)
    warp = Warp(matrix, origin.picture.shape)
    return replace(shot, warp=warp, gain=shot.gain / origin.gain)


def _first_scene(own: Shot, key: Picture) -> Tensor | None:
    """The key frame moved onto this one, or this one where they differ. None if it is as sharp."""
    frame = own.picture.read() / own.picture.white
    moved = _from(Shot.in_place(key), own).part((0, 0), own.picture.shape)
    moved = torch.where(moved.isnan(), frame, moved)
    size = kernels.odd(min(2 * own.reach, min(own.picture.shape) / 3))
    kernel = fit_kernels(luminance(moved), luminance(frame)[None], size)[0]
    if kernels.spread(kernel)[1] < _SHARP_SPREAD:
        return None
    # The result has to lie exactly where the frame does, near things too, or it would jitter.
    kernel = kernels.exactly_centred(kernels.centred(kernel))
    target, blurred = (band_passed(luminance(x)) for x in (frame, convolve_same(moved, kernel)))
    moved = warped(moved, FlowTo(target)(blurred, (0, 0)))[0]
    misfit = gaussian_blur((convolve_same(moved, kernel) - frame).abs_().amax(0), 2)
    other = ((dilate(misfit, 2) - _OTHER[0]) / (_OTHER[1] - _OTHER[0])).clamp_(0, 1)
    return moved.lerp_(frame, gaussian_blur(other, 2))


def restored_frame(
    own: Shot, neighbours: Sequence[Shot], key: Picture, strength: float, reporter: Reporter
) -> Tensor | None:
    """In the frame's units, or None if it is sharp. All shots are lined up with the `key` frame."""
    if (first := _first_scene(own, key)) is None:
        return None
    scene = replace(own.picture, pixels=fill_holes(first) * own.picture.white)
    shots = [_from(shot, own) for shot in (own, *neighbours)]
    return Burst(shots, scene, CAMERA_CURVE, strength).combined(reporter)
