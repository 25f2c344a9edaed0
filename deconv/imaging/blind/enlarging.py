"""Bringing kernels that were found in a smaller picture to full size.

Coarse pixels and their interpolation both thicken a kernel. A kernel that is too thick sharpens
too far and rings, so that spread is taken out again.
"""

import torch
from torch import Tensor

from deconv.imaging.blur import kernels, shapes
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.forward.model import with_wider_scene
from deconv.imaging.forward.poisson import PoissonLikelihood
from deconv.operators.convolution import scene_around
from deconv.solvers.driver import minimise
from deconv.solvers.multiplicative import RichardsonLucy

# The variance, in a level's own pixels, by which a kernel that is found there spreads.
_SPREAD = 0.45
_NEGLIGIBLE = 0.1  # a smaller variance is not worth taking out
_STEPS = 12  # more would break a path into beads


def _thinned(each: Tensor, variance: float) -> Tensor:
    """By Richardson-Lucy, which cannot go negative, and leaves a line as thin as it can be."""
    if variance < _NEGLIGIBLE:
        return each
    spread = torch.from_numpy(shapes.gaussian(variance**0.5)).to(each)
    model, start = with_wider_scene(each, spread), scene_around(each, spread.shape)
    solution = minimise(PoissonLikelihood(model), start, RichardsonLucy(), iterations=_STEPS)
    thin = solution.estimate[model.frame] * (each > 0)
    return thin / thin.sum((1, 2), keepdim=True)


def enlarged_kernel(kernel: Tensor, scale: float) -> Tensor:
    """For a picture that had been shrunk by `scale`. Pixels of full size keep their own spread."""
    return _thinned(resampled(kernel, 1 / scale)[None], _SPREAD * (scale**-2 - 1))[0]


def enlarged_nodes(each: Tensor, scale: float) -> Tensor:
    """The same for a field. A node's kernel is a mean over its cell, so thick at any scale."""
    centred = [kernels.exactly_centred(resampled(kernel, 1 / scale)) for kernel in each]
    return _thinned(torch.stack(centred), _SPREAD * scale**-2)
