"""Denoising with a Student-t mixture on patches.

A Student-t patch is a Gaussian one times a random scale. Each patch takes its likeliest
component, and is then Wiener-filtered at every scale in proportion to that scale's posterior.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from deconv.learning.student_t import product_weights, products
from deconv.operators.dense import eigen
from deconv.problems.patches.average import PatchAverage
from deconv.problems.patches.basis import (
    cosine_basis,
    mirrored,
    mix,
    opponent_colours,
    patch_pixels,
    training_chance,
)
from deconv.progress import Progress
from deconv.runtime.devices import picked
from deconv.solvers.reporter import Reporter

_SCALES = 15
_PATCHES_AT_ONCE = 16_000
_GROUP = 32
_SCORED_SHARE = 0.7


class PatchMixture:
    """From the weights, degrees of freedom and scatter matrices in `cosine_basis`."""

    def __init__(self, weights: Tensor, freedom: Tensor, scatters: Tensor) -> None:
        self.side = round((scatters.shape[-1] + 1) ** 0.5)
        basis = cosine_basis(self.side, scatters.device)
        variances, directions = eigen(scatters)
        variances = variances.clamp_min(1e-12)
        self._atoms = basis.T @ directions

        # The scales are spaced so that, at each, every component has the same total variance.
        self._energies = 10 ** torch.linspace(-6, -0.2, _SCALES, device=scatters.device)
        scales = self._energies / variances.mean(1, keepdim=True)
        self._variances = scales[..., None] * variances[:, None]
        half = freedom[:, None] / 2
        self._log_prior = (-half * (scales.log() + 1 / scales)).log_softmax(1)
        self._log_prior += weights.clamp_min(1e-30).log()[:, None]
        self._log_prior -= training_chance(self._energies.sqrt()).log()

        # Low frequencies choose the component nearly as well as all, for half of the work.
        strongest = weights @ (scatters.diagonal(0, 1, 2) / variances.sum(1, keepdim=True))
        scored = strongest.argsort(descending=True)[: round(_SCORED_SHARE * len(basis))]
        self._scored_basis = basis[scored]
        marginal, self._scored_directions = eigen(scatters[:, scored][:, :, scored])
        self._scored_variances = scales[..., None] * marginal.clamp_min(1e-12)[:, None]
        outer = self._scored_directions.mT[..., None] * self._scored_directions.mT[..., None, :]
        self._direction_forms = product_weights(outer)

    def denoise(
        self,
        image: Tensor,
        sigma: float,
        reporter: Reporter,
        *,
        stride: int = 1,
        phase: Sequence[int] = (0, 0),
    ) -> Tensor:
        """Denoise (channel, row, column), using every `stride`-th patch from `phase` on.

        Colour is turned into brightness and differences, which all follow the brightness's
        choice of component: their edges lie in the same places.
        """
        rotation = opponent_colours(len(image), image.device)
        margin, stride = self.side - 1, min(stride, self.side)
        padded = mirrored(mix(rotation, image), margin)
        average = PatchAverage(padded, margin, self.side)
        precision = 1 / (self._scored_variances + sigma**2)
        forms = (precision / -2) @ self._direction_forms
        constants = self._log_prior + precision.log().sum(-1) / 2
        batches = self._corners(padded, stride, phase).split(_PATCHES_AT_ONCE)
        for index, corners in enumerate(batches):
            if reporter(Progress(iteration=index, fraction=index / len(batches))):
                return image
            pixels = patch_pixels(corners, self.side, padded.shape[-1])
            labels = self._choose(picked(padded[0], pixels), sigma, forms, constants)
            order, real, components = _grouped(labels, len(self._atoms))
            pixels = pixels.index_select(0, order).view(-1, _GROUP, self.side**2)
            for channel, plane in enumerate(padded):
                estimates, trust = self._filter(picked(plane, pixels), components, sigma)
                average.add(channel, pixels, estimates, trust * real.view(-1, _GROUP, 1))
        return mix(rotation.T, average.picture())

    def _corners(self, padded: Tensor, stride: int, phase: Sequence[int]) -> Tensor:
        """A slanted lattice, whose patch borders line up less than a square one's."""
        height, width = (n - self.side + 1 for n in padded.shape[-2:])
        rows = torch.arange(phase[0] % stride, height, stride, device=padded.device)[:, None]
        starts = (phase[1] + (rows - phase[0]) // stride * (stride // 2)) % stride
        columns: Tensor = starts + torch.arange(0, width, stride, device=padded.device)
        return (rows * padded.shape[-1] + columns)[columns < width]

    def _choose(self, patches: Tensor, sigma: float, forms: Tensor, constants: Tensor) -> Tensor:
        """The likeliest component of each patch, at the scale that its energy shows."""
        coefficients = patches @ self._scored_basis.T
        energy = (coefficients.square().mean(1) - sigma**2).clamp_min(sigma**2 / 10)
        energy = energy * coefficients.shape[1] / self._variances.shape[-1]
        scales = torch.bucketize(energy, (self._energies[1:] * self._energies[:-1]).sqrt())
        labels = torch.empty_like(scales)
        groups = scales.argsort().split(scales.bincount(minlength=_SCALES).tolist())
        for scale, group in enumerate(groups):
            for members in group.split(2048) if len(group) else ():
                features = products(coefficients.index_select(0, members))
                scores = torch.addmm(constants[:, scale], features.T, forms[:, scale].T)
                labels[members] = scores.argmax(1)
        return labels

    def _filter(self, patches: Tensor, components: Tensor, sigma: float) -> tuple[Tensor, Tensor]:
        """Each patch's posterior mean, and a weight that is high where little noise got through."""
        precision = 1 / (self._variances + sigma**2)
        constants = self._log_prior + precision.log().sum(-1) / 2
        atoms, precision = (x.index_select(0, components) for x in (self._atoms, precision))
        coefficients = patches @ atoms
        scores = torch.baddbmm(
            constants[components, None], coefficients.square(), precision.mT, alpha=-0.5
        )
        posterior = (scores - scores.amax(-1, keepdim=True)).clamp_min_(-30).exp_()
        gains = (posterior / posterior.sum(-1, keepdim=True) @ precision).mul_(-(sigma**2)).add_(1)
        estimates = torch.baddbmm(patches.mean(-1, keepdim=True), coefficients * gains, atoms.mT)
        return estimates, (1 + gains.sum(-1, keepdim=True)).rsqrt()


def _grouped(labels: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Patches in equal groups of one component each, so that one batched product filters all.

    Returns each slot's patch, whether the slot is really used, and each group's component.
    """
    sizes = labels.bincount(minlength=count)
    groups = (sizes + _GROUP - 1) // _GROUP
    gaps = (groups * _GROUP - sizes).cumsum(0) - (groups * _GROUP - sizes)
    ordered, order = labels.sort()
    slots = torch.arange(len(labels), device=labels.device) + gaps[ordered]
    components = torch.repeat_interleave(groups)
    patches = labels.new_zeros(len(components) * _GROUP)
    return patches.index_put((slots,), order), patches.index_fill(0, slots, 1), components
