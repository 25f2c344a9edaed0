"""The cores and memory that this process may use, a container's limits included."""

import math
import os
from pathlib import Path

import psutil

CONTROL_GROUPS = Path("/sys/fs/cgroup")


def _numbers(*names: str) -> list[int]:
    """What these files of the control group hold, or nothing if they set no limit."""
    try:
        numbers = [
            int(word) for name in names for word in (CONTROL_GROUPS / name).read_text().split()
        ]
    except (OSError, ValueError):
        return []
    return numbers if min(numbers, default=0) > 0 else []


def allowed_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def cores() -> int:
    quota = _numbers("cpu.max") or _numbers("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
    return min(len(allowed_cores()), math.ceil(quota[0] / quota[1]) if quota else 1 << 30)


def free_memory() -> int:
    """In bytes. A container's use counts its file cache, so only this process is taken off."""
    limit = _numbers("memory.max") or _numbers("memory/memory.limit_in_bytes")
    free: int = psutil.virtual_memory().available
    return min(free, limit[0] - psutil.Process().memory_info().rss) if limit else free
