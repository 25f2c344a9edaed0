"""What a proposer puts forward: one kernel, or a blur that varies over the picture."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.estimate.blind import paths
from deconv.imaging.results import Candidate

ALIKE = 0.8  # two searches confirm each other if the cosine of their kernels is above this


@dataclass(frozen=True, eq=False)
class Proposal:
    """A kernel for the picture shrunk by `scale`. `by_network` if the kernel network made it."""

    source: str
    kernel: Tensor
    scale: float = 1.0
    by_network: bool = False

    def at(self, scale: float) -> Tensor:
        return kernels.trimmed(kernels.centred(resampled(self.kernel, scale / self.scale)))

    @cached_property
    def width(self) -> float:
        """In the whole picture's pixels."""
        return paths.width_of(self.kernel) / self.scale


@dataclass(frozen=True)
class VaryingProposal:
    """No one crop can score such a blur, so it comes with its score over the whole picture.

    It `leads` if it should do better there than the best blur before it.
    If it `is_final`, no later proposer runs.
    """

    candidate: Candidate
    leads: bool
    is_final: bool = False


def blend(first: Proposal, second: Proposal) -> tuple[Proposal, float]:
    """The mean of two kernels, which err in different places, and their cosine."""
    scale = max(first.scale, second.scale)
    one, other = kernels.overlaid(first.at(scale), second.at(scale))
    cosine = float(torch.cosine_similarity(one.flatten(), other.flatten(), 0))
    return Proposal("both searches", (one + other) / 2, scale), cosine


def likeness(first: Proposal, second: Proposal) -> float:
    return blend(first, second)[1]
