"""The cores and memory that this process may use, a container's limits included."""

import math
import os
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import psutil

CONTROL_GROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def _groups(controller: str) -> list[Path]:
    """This process's control groups and all above them. Slurm and systemd set limits on the way."""
    try:
        entries = [line.split(":", 2) for line in MEMBERSHIP.read_text().splitlines()]
    except OSError:
        entries = []
    groups = [CONTROL_GROUPS, CONTROL_GROUPS / controller]
    for _, names, place in (entry for entry in entries if len(entry) == 3):
        if not names or controller in names.split(","):
            root, own = CONTROL_GROUPS / (names and controller), Path(place.lstrip("/"))
            groups += [root / each for each in (own, *own.parents)]
    return groups


def _limits(controller: str, *ways: str) -> Iterator[list[int]]:
    """The numbers of each limit that is set. Each of the `ways` names the files that hold one."""
    for group, names in product(_groups(controller), ways):
        try:
            numbers = [int(x) for name in names.split() for x in (group / name).read_text().split()]
        except (OSError, ValueError):
            continue
        if min(numbers, default=0) > 0:
            yield numbers


def allowed_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def cores() -> int:
    quotas = _limits("cpu", "cpu.max", "cpu.cfs_quota_us cpu.cfs_period_us")
    return min([len(allowed_cores()), *(math.ceil(quota / period) for quota, period in quotas)])


def free_memory() -> int:
    """In bytes. A container's use counts its file cache, so only this process is taken off."""
    limits, own = _limits("memory", "memory.max", "memory.limit_in_bytes"), psutil.Process()
    free: int = psutil.virtual_memory().available
    return min([free, *(limit - int(own.memory_info().rss) for (limit,) in limits)])
