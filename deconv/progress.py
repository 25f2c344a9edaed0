"""The one callback: what it is shown, and how a run can end."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any


class Status(StrEnum):
    """How a run ended."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    CANCELLED = "cancelled"
    DIVERGED = "diverged"


def worst(statuses: Iterable[Status]) -> Status:
    """How a run ended whose parts ended in these ways."""
    order = Status.CONVERGED, Status.ITERATION_LIMIT, Status.DIVERGED, Status.CANCELLED
    return max(statuses, key=order.index, default=Status.CONVERGED)


@dataclass(frozen=True, kw_only=True)
class Progress:
    """One step of a long call. Its arrays belong to the solver: copy them to keep them.

    Attributes
    ----------
    stage : what is being done, in a few words.
    iteration : steps done in this stage.
    fraction : a rough share of the whole call that is done, from 0 to 1.
    objective : the value being minimised; comparable only within a stage.
    estimate : the solver's unknowns, in its working units.
    kernel : the current kernel as a NumPy array, while one is being estimated.
    field : if that is the central one of a field, all of them as (row, column, kernel...).
    picture : while frames are combined, the picture so far as a tensor (channel, row, column).
    scale : the resolution being worked at, as a share of the full one.
    """

    stage: str = ""
    iteration: int = 0
    fraction: float = 0.0
    objective: float | None = None
    estimate: Any = None
    kernel: Any = None
    scale: float = 1.0
    field: Any = None
    picture: Any = None


Callback = Callable[[Progress], bool | None]
"""Called after every step. Returning True cancels the run, which keeps its estimate so far."""
