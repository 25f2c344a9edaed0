"""Using only as many threads as there are idle cores.

torch's threads wait for each other at every small operation. When one of them has to share its
core with another program, a run takes many times longer than it would on one thread.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import psutil
import torch

from deconv.runtime import machine

_LOOK = 0.1  # the system counts in hundredths of a second, so a shorter look is mostly rounding
_STALE = 3.0  # an older sample says nothing of the load now
# A core counts as taken if others use this share of it.
_TAKEN = 0.55


@dataclass(frozen=True)
class _Sample:
    clock: float
    available: float

    @classmethod
    def now(cls) -> "_Sample":
        """`available` is the time that our cores have spent idle or on this process."""
        times, allowed = psutil.cpu_times(percpu=True), machine.allowed_cores()
        ours = [times[core] for core in allowed] if allowed[-1] < len(times) else times
        idle = sum(
            core.idle + getattr(core, "iowait", 0) + getattr(core, "steal", 0) for core in ours
        )
        return cls(time.monotonic(), idle + time.process_time())


class _Budget(threading.local):
    most = 0
    free = 1 << 30
    last = _Sample.now()


_budget = _Budget()


def adapt() -> None:
    """Inside `sharing_cores`, fit the number of threads to the load. It is cheap to call often."""
    if _budget.most > 1 and time.monotonic() - _budget.last.clock > _LOOK:
        earlier, _budget.last = _budget.last, _Sample.now()
        if (seconds := _budget.last.clock - earlier.clock) < _STALE:
            free = (_budget.last.available - earlier.available) / seconds
            _budget.free = max(1, int(free + _TAKEN))
            threads = min(_budget.most, _budget.free)
            if threads != torch.get_num_threads():
                torch.set_num_threads(threads)


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Never use more threads than the caller's, and leave its setting as it was."""
    usual, outer = torch.get_num_threads(), _budget.most
    _budget.most = outer or min(usual, machine.cores())
    try:
        # A series of short calls must not start each with too many.
        recent = time.monotonic() - _budget.last.clock < _STALE
        if (threads := min(_budget.most, _budget.free if recent else usual)) < usual:
            torch.set_num_threads(threads)
        adapt()
        yield
    finally:
        _budget.most = outer
        if torch.get_num_threads() != usual:
            torch.set_num_threads(usual)
