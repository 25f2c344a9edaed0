"""Lining up two pictures of which each is the sharper one in some places.

No one kernel turns either into the other. But defocus is symmetric, and so moves no detail: the
two are compared scale by scale, in what a change of defocus cannot explain.
"""

from itertools import compress

import numpy as np
import torch
from torch import Tensor

from deconv.imaging.pair.guesses import best_shift
from deconv.imaging.pair.warp import Warp
from deconv.imaging.picture.filters import block_mean, fill_holes, gaussian_blur
from deconv.operators.dense import solve_semidefinite

_COARSEST = 48  # the shorter side at which a few percent of zoom are still about a pixel
_STEPS = 8, 3  # of Gauss and Newton, at the coarsest scale and at each finer one,
_SETTLED = 0.03  # unless one moves no corner by this many pixels
_WINDOW = 4.0  # the deviation over which two pictures are compared, in pixels
_DEFOCUS = 1.5  # a σ of blur whose effect stands for that of any small change of focus
_FLOOR = 0.1  # of the mean variance: no place is trusted beyond that
_LEAST_LIKENESS = 0.5  # of their detail at the best scale, if they show the same scene
# Resampling softens a frame. One that fits within this factor of the best is left as it lies.
_WORTHWHILE = 1.1


def _band(grey: Tensor) -> Tensor:
    return gaussian_blur(grey, 0.8) - gaussian_blur(grey, 2.5)


def _unexplained(ours: Tensor, theirs: Tensor) -> Tensor:
    """The difference of two bands, less what more or less defocus at each place accounts for."""
    difference, mean = ours - theirs, (ours + theirs) / 2
    bend = mean - gaussian_blur(mean, _DEFOCUS)
    products = [mean * mean, mean * bend, bend * bend, mean * difference, bend * difference]
    mm, mb, bb, md, bd = gaussian_blur(torch.stack(products), _WINDOW)
    mm, bb = (x + 1e-3 * x.mean() + 1e-15 for x in (mm, bb))
    fitted: Tensor = (bb * md - mb * bd) * mean + (mm * bd - mb * md) * bend
    fitted = fitted / (mm * bb - mb**2)
    return difference - fitted


def _trust(left: Tensor) -> Tensor:
    """The inverse of the variance nearby."""
    variance = gaussian_blur(left.square(), _WINDOW).clamp_min_(0)
    return 1 / (variance + _FLOOR * variance.mean() + 1e-20)


def _step(ours: Tensor, moved: Tensor) -> tuple[Warp, float]:
    """The turn, zoom and shift that bring `moved` nearer to the band `ours`, and their likeness."""
    seen = ~moved.isnan()
    theirs = _band(fill_holes(moved))
    products = torch.stack([2 * ours * theirs, ours.square() + theirs.square()]) * seen
    weights = _trust(left := _unexplained(ours, theirs)) * seen
    middle = (np.array(ours.shape) - 1) / 2
    y, x = ((torch.arange(n).to(ours) - (n - 1) / 2) / middle.max() for n in ours.shape)
    y, (down, across) = y[:, None], torch.gradient((ours + theirs) / 2)
    design = torch.stack([down * y + across * x, across * y - down * x, down, across]).flatten(1)
    weighted = design * weights.flatten()
    step = solve_semidefinite(weighted @ design.T, weighted @ left.flatten())
    zoom, turn, *shift = step.tolist()
    change = np.array([[zoom, -turn], [turn, zoom]]) / middle.max()
    matrix = np.eye(3)
    matrix[:2] += np.c_[change, shift - change @ middle]
    return Warp(matrix, ours.shape), float(products[0].sum() / (products[1].sum() + 1e-20))


def _misfits(ours: Tensor, moved: Tensor) -> Tensor:
    """Of several placings of one frame, against the band `ours`."""
    left = torch.stack([_unexplained(ours, theirs) for theirs in _band(fill_holes(moved))])
    weights = _trust(left.abs().mean(0)) * ~moved.isnan().any(0)
    return left.square_().mul_(weights).sum((1, 2))


def _largest_move(warp: Warp) -> float:
    return warp.distortion + float(np.hypot(*warp.offset))


def similarity(grey: Tensor, frame: Tensor, near: Warp, side: int) -> Warp | None:
    """From the pixels of `grey` to the frame's, or None if it shows another scene.

    The search starts `near`, and compares copies that are at most this long a `side`.
    """
    factors = [2**n for n in range(12) if min(grey.shape) >= _COARSEST * 2**n or not n][::-1]
    factors = [n for n in factors if max(grey.shape) <= side * n] or factors[:1]
    matrix, likeness = near.matrix, 0.0
    for factor in factors:
        small, theirs = block_mean(grey, factor), block_mean(frame, factor)
        ours, warp = _band(small), Warp(Warp(matrix, grey.shape).rescaled(factor), small.shape)
        if factor == factors[0]:
            shift = np.eye(3)
            shift[:2, 2] = best_shift(warp.apply(theirs, small.shape)[None], small)[1]
            warp = Warp(warp.matrix @ shift, small.shape)
        for _ in range(_STEPS[factor != factors[0]]):
            step, alike = _step(ours, warp.apply(theirs, small.shape))
            warp, likeness = Warp(warp.matrix @ step.matrix, small.shape), max(likeness, alike)
            if _largest_move(step) < _SETTLED:
                break
        matrix = warp.rescaled(1 / factor)
    if not likeness >= _LEAST_LIKENESS:
        return None
    found = Warp(matrix, grey.shape)
    choices = [near, found.as_shift(), found]
    moved = [Warp(x.rescaled(factor), ours.shape).apply(theirs, ours.shape) for x in choices]
    misfits = _misfits(ours, torch.stack(moved))
    return next(compress(choices, misfits <= _WORTHWHILE * misfits[-1]), found)
