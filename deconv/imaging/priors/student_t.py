"""Denoising with the patch prior at two sizes, and then with the picture's own repetitions."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.blur import kernels, shapes
from deconv.imaging.picture.filters import block_mean, resize
from deconv.imaging.picture.tiles import USUAL_BYTES_PER_PIXEL
from deconv.imaging.priors.prior import Denoiser
from deconv.imaging.priors.similar_patches import denoise_by_likeness
from deconv.operators.convolution import convolve_same, extend, window
from deconv.problems.patches.basis import mix, opponent_colours
from deconv.problems.patches.denoising import PatchMixture
from deconv.solvers.reporter import Reporter

_STRIDE = 2
_QUICK_STRIDE = 4  # denoising several times over makes up for skipping most patches,
_LATTICE_MOVE = (3, 2)  # if each time takes others
_CROSSOVER = 0.8
# The two estimates err in different places, so a blend beats both.
_SHARE_OF_LIKENESS = 0.7


def _at_two_sizes(
    prior: PatchMixture, noisy: Tensor, sigma: float, phase: Sequence[int], reporter: Reporter
) -> Tensor:
    """Noise wider than a patch gets through, so low frequencies come from a half-size picture."""
    fine = prior.denoise(noisy, sigma, reporter.part(0, 0.8), stride=_STRIDE, phase=phase)
    start = [at % 2 for at in phase]
    even = [n + at + (n + at) % 2 for n, at in zip(noisy.shape[1:], start, strict=True)]
    small, small_fine = (block_mean(extend(x, even, start), 2) for x in (noisy, fine))
    small_phase = [(at + 1) // 2 for at in phase]
    coarse = prior.denoise(
        small, sigma / 2, reporter.part(0.8, 1), stride=_STRIDE, phase=small_phase
    )
    if reporter.cancelled:
        return fine
    low_pass = kernels.normalised(
        torch.from_numpy(shapes.gaussian(_CROSSOVER, _CROSSOVER)).to(fine)
    )
    correction = resize(convolve_same(coarse - small_fine, low_pass), even)
    return fine + correction[window(noisy.shape[1:], start)]


@dataclass(frozen=True)
class StudentT:
    mixture: PatchMixture
    bytes_per_pixel = USUAL_BYTES_PER_PIXEL

    def denoise(
        self, noisy: Tensor, sigma: float, corner: Sequence[int], reporter: Reporter, thorough: bool
    ) -> Tensor:
        phase, part = [-at for at in corner], reporter.part(0, 0.3 if thorough else 1)
        first = _at_two_sizes(self.mixture, noisy, sigma, phase, part)
        if not thorough or reporter.cancelled:
            return first
        rotation = opponent_colours(len(noisy), noisy.device)
        second = denoise_by_likeness(
            mix(rotation, noisy), mix(rotation, first), sigma, phase, reporter.part(0.3, 1)
        )
        return first.lerp(mix(rotation.T, second), _SHARE_OF_LIKENESS)

    def stepwise(self, reporter: Reporter) -> Denoiser:
        def denoiser(image: Tensor, sigma: float, corner: Sequence[int], step: int) -> Tensor:
            phase = [move * step - at for move, at in zip(_LATTICE_MOVE, corner, strict=True)]
            return self.mixture.denoise(image, sigma, reporter, stride=_QUICK_STRIDE, phase=phase)

        return denoiser
