"""The table of proposers. A new one is a file in this package, and a line here."""

from collections.abc import Callable, Iterator

from deconv.imaging.blind.finalist import Finalist
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.proposers import (
    edges,
    field,
    layers,
    learned,
    lens,
    shapes,
    shortlist,
    steady_motion,
    two_tones,
)
from deconv.imaging.blind.state import Search
from deconv.solvers.reporter import Reporter

KernelProposer = Callable[[Search, Reporter], Iterator[Proposal]]
"""Yields nothing if it could not better `search.best`, which counts all that was yielded before."""

FinalistProposer = Callable[[Search, Reporter], Iterator[Finalist]]
"""Starts from the ranked kernels, and from the finalists before its own."""

# In the order that they run.
KERNEL_PROPOSERS: tuple[KernelProposer, ...] = (
    learned.propose,
    shapes.propose,
    two_tones.propose,
    learned.propose_from_further_out,
    edges.propose,
    lens.propose,
)
FINALIST_PROPOSERS: tuple[FinalistProposer, ...] = (
    shortlist.propose,
    field.propose,
    steady_motion.propose,
    layers.propose,
)
