"""Denoising with a dictionary: a picture's low-pass part, plus the sparse code of the rest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from deconv.imaging.priors.prior import Denoiser
from deconv.operators.convolution import FourierGrid, close_periodically, convolve_same, window
from deconv.penalties.proximal import L1
from deconv.problems.convolutional_lasso import ConvolutionalLasso
from deconv.problems.patches.basis import mirrored, mix, opponent_colours
from deconv.solvers.blocks import Blocks
from deconv.solvers.driver import minimise
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.reporter import Reporter

_STEPS = 20
_QUICK_STEPS = 8  # in deblurring each call carries on from the last code,
_QUICK_LEVEL = 0.8  # and the shrinkage adds up


class SparseDenoiser:
    """For one (channel, row, column) picture. Each call starts from the code of the last."""

    def __init__(self, filters: Tensor) -> None:
        self._filters = filters
        self._codes: Blocks | None = None

    def __call__(self, image: Tensor, sigma: float, steps: int, reporter: Reporter) -> Tensor:
        filters = self._filters
        rotation, margin = opponent_colours(len(image), image.device), filters.shape[-1]
        padded = mirrored(mix(rotation, image), margin)
        padded = close_periodically(padded, FourierGrid(padded.shape[1:]).shape)
        smooth = convolve_same(padded, filters[0])
        # The largest response that noise alone is likely to draw from this many filters.
        weight = sigma * math.sqrt(2 * math.log(len(filters)))
        problem = ConvolutionalLasso(
            padded, filters[1:], weight=weight, learn_filters=False, background=smooth
        )
        codes, fista = self._codes, problem.solver(DynamicInertia())
        if codes is None:
            part = reporter.part(0, 0.6)
            codes = minimise(
                problem, problem.start, fista, iterations=3 * steps // 2, callback=part
            ).estimate
        # The ℓ1 norm also shrinks what is plainly signal, so it eases off there.
        problem.penalties = [L1(weight / (1 + codes[0].abs() / (0.15 * sigma)))]
        self._codes = minimise(
            problem, codes, fista, iterations=steps, callback=reporter.part(0.6, 1)
        ).estimate
        restored = problem.reconstruction(self._codes)
        return mix(rotation.T, restored[window(image.shape[1:], (margin, margin))])


@dataclass(frozen=True)
class Dictionary:
    filters: Tensor
    bytes_per_pixel = 512.0

    def denoise(
        self, noisy: Tensor, sigma: float, corner: Sequence[int], reporter: Reporter, thorough: bool
    ) -> Tensor:
        return SparseDenoiser(self.filters)(noisy, sigma, _STEPS, reporter)

    def stepwise(self, reporter: Reporter) -> Denoiser:
        coder = SparseDenoiser(self.filters)
        return lambda image, sigma, *_: coder(image, _QUICK_LEVEL * sigma, _QUICK_STEPS, reporter)
