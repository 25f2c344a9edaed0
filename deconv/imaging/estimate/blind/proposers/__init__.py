"""The table of proposers. A new one is a file in this package, and a line here."""

from collections.abc import Callable, Iterator

from deconv.imaging.estimate.blind.proposal import Proposal, VaryingProposal
from deconv.imaging.estimate.blind.proposers import (
    edges,
    field,
    layers,
    learned,
    shapes,
    steady_motion,
    two_tones,
)
from deconv.imaging.estimate.blind.state import Search
from deconv.solvers.reporter import Reporter

Proposer = Callable[[Search, Reporter], Iterator[Proposal | VaryingProposal]]
"""Yields nothing if it could not better `search.best`, which counts all that was yielded before."""

# In the order that they run, each with the time that it takes against the others in its table.
KERNEL_PROPOSERS: tuple[tuple[Proposer, float], ...] = (
    (learned.propose, 6),
    (shapes.propose, 1),
    (two_tones.propose, 2),
    (learned.propose_from_further_out, 2),
    (edges.propose, 9),
    (two_tones.propose_from_another_scale, 2),
)
# These start from the best single kernel, so they run once that is settled.
VARYING_PROPOSERS: tuple[tuple[Proposer, float], ...] = (
    (steady_motion.propose, 1),
    (field.propose, 4),
    (layers.propose, 4),
)
