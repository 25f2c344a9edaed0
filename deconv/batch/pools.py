"""Where a batch's files are worked on: processes on this machine, or a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import psutil

from deconv.errors import InputError

# What a worker needs for a 24-megapixel colour photograph.
_BYTES_PER_WORKER = 1.5e9


@dataclass(frozen=True)
class Pool:
    """`width` files are in flight at once; `threads` is each one's share of the cores."""

    executor: Executor
    width: int
    threads: int | None


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


@contextmanager
def local_pool(jobs: int | None, files: int) -> Iterator[Pool]:
    affordable = int(psutil.virtual_memory().available / _BYTES_PER_WORKER)
    workers = max(1, min(jobs or min(_cores(), affordable), files))
    others = set(multiprocessing.active_children())
    executor = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        yield Pool(executor, workers + 1, max(1, _cores() // workers))
    finally:
        # Nothing that a worker holds is worth waiting for.
        for child in set(multiprocessing.active_children()) - others:
            child.kill()
        executor.shutdown(cancel_futures=True)


@contextmanager
def dask_pool(address: str) -> Iterator[Pool]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs the optional extra deconv-imaging[dask]") from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{address}: no Dask scheduler answers at this address") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError as error:
            raise InputError(f"{address}: the scheduler has no workers: start some") from error
        # Twice the slots, and some more for workers that are still to join.
        yield Pool(client.get_executor(pure=False), 2 * sum(client.nthreads().values()) + 8, None)
