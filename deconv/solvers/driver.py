"""The one loop: stopping rule, status, history, callback and cancelling."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

from torch import Tensor

from deconv.progress import Callback, Progress, Status
from deconv.runtime import threads

Point = TypeVar("Point")
Problem = TypeVar("Problem", contravariant=True)


@dataclass(frozen=True)
class State(Generic[Point]):
    """What the driver reads of a solver's state. A step must not change an earlier estimate."""

    estimate: Point
    objective: Tensor


SolverState = TypeVar("SolverState", bound=State)  # type: ignore[type-arg]
Start = TypeVar("Start", contravariant=True)


class Solver(Protocol[Problem, Start, SolverState]):
    def init(self, problem: Problem, start: Start, /) -> SolverState: ...

    def step(self, problem: Problem, state: SolverState, /) -> SolverState: ...


@dataclass
class History:
    """The objective and the seconds spent, at the start and after every step."""

    objective: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    def seconds_to_reach(self, objective: float) -> float:
        pairs = zip(self.objective, self.seconds, strict=True)
        return next((seconds for value, seconds in pairs if value <= objective), math.inf)


@dataclass(frozen=True)
class Solution(Generic[Point]):
    """The last estimate, and the one with the lowest objective."""

    estimate: Point
    best: Point
    status: Status
    history: History


def minimise(
    problem: Problem,
    start: Point,
    solver: Solver[Problem, Point, SolverState],
    *,
    iterations: int = 100,
    tolerance: float = 0.0,
    settled: Callable[[Point, Point], bool] | None = None,
    callback: Callback | None = None,
) -> Solution[Point]:
    """Step until the objective changes by less than `tolerance` of itself twice in a row.

    A run that uses all its iterations, and at least two, has also converged if `settled` holds
    for its last two estimates. A step that gives NaN or infinity ends the run, and the estimate
    before it is returned. Time spent in the callback is left out of the history.
    """
    clock = time.perf_counter()
    state = solver.init(problem, start)
    history = History([float(state.objective.detach())], [time.perf_counter() - clock])
    best, lowest = state.estimate, history.objective[0]
    status, calm_steps = Status.ITERATION_LIMIT, 0
    for iteration in range(1, iterations + 1):
        threads.adapt()
        clock = time.perf_counter()
        following = solver.step(problem, state)
        objective = float(following.objective.detach())
        if not math.isfinite(objective):
            status = Status.DIVERGED
            break
        if settled and iteration == iterations > 1 and settled(state.estimate, following.estimate):
            status = Status.CONVERGED
        state = following
        calm = abs(history.objective[-1] - objective) <= tolerance * abs(objective)
        calm_steps = calm_steps + 1 if calm and tolerance else 0
        history.objective.append(objective)
        history.seconds.append(history.seconds[-1] + time.perf_counter() - clock)
        if objective <= lowest:
            best, lowest = state.estimate, objective
        if callback and callback(
            Progress(
                iteration=iteration,
                fraction=iteration / iterations,
                objective=objective,
                estimate=state.estimate,
            )
        ):
            status = Status.CANCELLED
            break
        if calm_steps == 2:
            status = Status.CONVERGED
            break
    return Solution(state.estimate, best, status, history)
