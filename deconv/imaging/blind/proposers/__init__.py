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

_POSSIBLY, _PROBABLY = 0.1, 0.5  # chances that the picture is blurry


@dataclass(frozen=True)
class Proposer(Generic[T]):
    """`propose` sees the picture and the best kernel so far. Its sources differ from all others.

    Attributes
    ----------
    below : it is due while the best kernel's gain, in dB, is under this,
    blurry : and the chance of blur is at least this,
    or_if : or the picture is such that a blur could pass for sharp.
    """

    name: str
    propose: Callable[[Scope, T, Reporter], Iterator[T]]
    below: float = math.inf
    blurry: float = 0.0
    or_if: Callable[[Scope], bool] = lambda scope: False

    def is_due(self, scope: Scope, gain: float, chance_of_blur: float) -> bool:
        suspect = chance_of_blur >= self.blurry or self.or_if(scope)
        return gain < self.below and suspect


# In the order that they run.
KERNEL_PROPOSERS: tuple[Proposer[Proposal], ...] = (
    Proposer("learned", learned.propose),
    Proposer("two tones", two_tones.propose, below=UNBEATABLE, blurry=_PROBABLY),
    Proposer("shapes", shapes.propose, below=CLEARLY_RIGHT, blurry=_POSSIBLY),
    Proposer(
        "learned again",
        learned.from_further_out,
        below=PROMISING,
        blurry=_PROBABLY,
        or_if=learned.is_night_scene,
    ),
    Proposer("edges", edges.propose, blurry=_PROBABLY),
    Proposer("lens", lens.propose),
)
FINALIST_PROPOSERS: tuple[Proposer[Finalist], ...] = (
    Proposer("field", field.propose, blurry=_PROBABLY),
    Proposer("steady motion", steady_motion.propose, below=PROMISING),
    Proposer("layers", layers.propose),
)
