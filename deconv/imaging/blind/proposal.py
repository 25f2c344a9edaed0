"""A kernel that a proposer puts forward, and its score on one crop."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from deconv.imaging.blind import paths
from deconv.imaging.blind.enlarging import enlarged_kernel
from deconv.imaging.blind.scorer import Score
from deconv.imaging.blind.verdict import uncertainty_for
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import LEAST_BLIND, Blur
from deconv.imaging.blur.resampling import resampled

NO_BLUR = "no blur"  # the source of a plainly sharp picture's only kernel

ALIKE = 0.8  # two searches confirm each other if the cosine of their kernels is above this


@dataclass(frozen=True, eq=False)
class Proposal:
    """A kernel for the picture shrunk by `scale`.

    Attributes
    ----------
    by_network : the kernel network made it.
    is_gauged : it is a Gaussian of a measured width, and so has none of a free kernel's errors.
    """

    source: str
    kernel: Tensor
    scale: float = 1.0
    by_network: bool = False
    is_gauged: bool = False

    def at(self, scale: float) -> Tensor:
        return kernels.trimmed(kernels.centred(resampled(self.kernel, scale / self.scale)))

    @cached_property
    def width(self) -> float:
        """In the whole picture's pixels."""
        return paths.width_of(self.kernel) / self.scale


@dataclass(frozen=True, eq=False)
class Scored:
    """A proposal's gain in dB and its deviation, and the chance that the picture is blurry."""

    proposal: Proposal
    gain: float
    blurry: float
    deviation: float = 0.0
    change_over_misfit: float = 0.0

    @classmethod
    def of(cls, proposal: Proposal, score: Score) -> "Scored":
        """From the score of one crop."""
        told = score.gain, score.blurry, score.deviation, score.features.change_over_misfit
        return cls(proposal, *map(float, told))

    @cached_property
    def blur(self) -> Blur:
        """At full size."""
        kernel = enlarged_kernel(self.proposal.kernel, self.proposal.scale)
        uncertainty = LEAST_BLIND if self.proposal.is_gauged else uncertainty_for(self.gain)
        return Blur.of(kernels.trimmed(kernels.centred(kernel)), uncertainty)


def blend(first: Proposal, second: Proposal) -> tuple[Proposal, float]:
    """The mean of two kernels, which err in different places, and their cosine."""
    scale = max(first.scale, second.scale)
    one, other = kernels.overlaid(first.at(scale), second.at(scale))
    cosine = float(torch.cosine_similarity(one.flatten(), other.flatten(), 0))
    return Proposal("both searches", (one + other) / 2, scale), cosine


def likeness(first: Proposal, second: Proposal) -> float:
    return blend(first, second)[1]
