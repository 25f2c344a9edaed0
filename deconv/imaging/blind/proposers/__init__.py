"""The tables of proposers. A new one is a file in this package, and a line here."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

from deconv.imaging.blind.finalist import Finalist
from deconv.imaging.blind.proposal import CLEARLY_RIGHT, PROMISING, UNBEATABLE, Proposal
from deconv.imaging.blind.proposers import (
    edges,
    field,
    layers,
    learned,
    lens,
    shapes,
    steady_motion,
    two_tones,
)
from deconv.imaging.blind.scope import Scope
from deconv.solvers.reporter import Reporter

T = TypeVar("T", Proposal, Finalist)

_POSSIBLY, _PROBABLY = 0.3, 0.5  # chances that the picture is blurry


@dataclass(frozen=True)
class Proposer(Generic[T]):
    """`propose` sees the picture and the best kernel so far. Its sources differ from all others.

    Attributes
    ----------
    below : it is due while the best kernel's gain, in dB, is under this,
    blurry : and the chance of blur is at least this.
    """

    name: str
    propose: Callable[[Scope, T, Reporter], Iterator[T]]
    below: float = math.inf
    blurry: float = 0.0

    def is_due(self, gain: float, chance_of_blur: float) -> bool:
        return gain < self.below and chance_of_blur >= self.blurry


# In the order that they run.
KERNEL_PROPOSERS: tuple[Proposer[Proposal], ...] = (
    Proposer("learned", learned.propose),
    Proposer("two tones", two_tones.propose, below=UNBEATABLE, blurry=_PROBABLY),
    Proposer("shapes", shapes.propose, below=CLEARLY_RIGHT, blurry=_POSSIBLY),
    Proposer("edges", edges.propose, blurry=_PROBABLY),
    Proposer("lens", lens.propose),
)
FINALIST_PROPOSERS: tuple[Proposer[Finalist], ...] = (
    Proposer("field", field.propose, blurry=_PROBABLY),
    Proposer("steady motion", steady_motion.propose, below=PROMISING),
    Proposer("layers", layers.propose),
)
