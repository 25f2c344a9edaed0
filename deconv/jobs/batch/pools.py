"""Where a batch's files are worked on: processes on this machine, or a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from typing import Any
from urllib.parse import urlsplit

from deconv.errors import InputError, WorkError
from deconv.files.reading import optional
from deconv.runtime import machine

# What a worker needs for a 24-megapixel colour photograph.
_BYTES_PER_WORKER = 1.5e9
# Windows cannot wait on more processes than this.
_MOST_WORKERS = 61 if os.name == "nt" else 1024
_CONNECTING_SECONDS = 10  # a scheduler that is there answers at once
_WAITING_SECONDS = 60  # time for a cluster to start or replace its workers


class PoolLost(WorkError):
    """Nothing is left to do the work."""


@dataclass(frozen=True)
class Pool:
    """`width` files are in flight at once; `threads` is each one's share of the cores.

    `check` raises PoolLost if nothing is left to do the work. `close` lets idle workers end.
    """

    submit: Callable[..., Future[Any]]
    width: int
    threads: int | None
    check: Callable[[], None] = lambda: None
    close: Callable[[], None] = lambda: None


def places_on_hosts(addresses: Iterable[str]) -> dict[str, int]:
    """Each Dask worker's number among those of its host, in the order given."""
    hosts: defaultdict[object, Iterator[int]] = defaultdict(count)
    return {address: next(hosts[urlsplit(address).hostname]) for address in addresses}


def _on_own_gpu(known: list[str], work: Callable[..., Any], *arguments: object) -> Any:
    """On a Dask worker, which may have joined after the `known` ones."""
    from distributed import get_worker

    from deconv.runtime.devices import take_gpu

    own = get_worker().address
    take_gpu(places_on_hosts(dict.fromkeys([*known, own]))[own])
    return work(*arguments)


def _start_worker(started: Any, gpus: int) -> None:
    """Take a GPU, leave Ctrl-C to the parent, and never outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if gpus > 1:
        from deconv.runtime.devices import take_gpu

        with started.get_lock():
            take_gpu(started.value)
            started.value += 1

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def worker_count(jobs: int | None, files: int, gpus: int) -> int:
    affordable = int(machine.free_memory() / _BYTES_PER_WORKER)
    return max(1, min(jobs or min(gpus or machine.cores(), affordable), files, _MOST_WORKERS))


@contextmanager
def local_pool(jobs: int | None, files: int, gpus: int) -> Iterator[Pool]:
    workers, context = worker_count(jobs, files, gpus), multiprocessing.get_context("spawn")
    others = set(multiprocessing.active_children())
    started = context.Value("i", 0) if gpus > 1 else None
    executor = ProcessPoolExecutor(workers, context, _start_worker, (started, gpus))
    try:
        threads = max(1, machine.cores() // workers)
        yield Pool(executor.submit, workers + 1, threads, close=executor.shutdown)
    finally:
        # Nothing that a worker holds is worth waiting for.
        for child in set(multiprocessing.active_children()) - others:
            child.kill()
        executor.shutdown(cancel_futures=True)


@contextmanager
def dask_pool(address: str) -> Iterator[Pool]:
    distributed = optional("distributed", "--scheduler", "dask")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{address}: no Dask scheduler answers at this address") from error
    staffed, executor = time.monotonic(), client.get_executor(pure=False)
    workers: dict[str, int] = {}  # in the order in which they were first seen

    def slots() -> int:
        nonlocal staffed
        try:
            present = client.nthreads() if client.status == "running" else None
        except Exception:  # a closing connection raises errors of many classes
            present = None
        if present is None:
            raise PoolLost(f"{address}: the connection to the Dask scheduler was lost")
        workers.update(present)
        for gone in workers.keys() - present.keys():
            del workers[gone]
        staffed = time.monotonic() if workers else staffed
        if time.monotonic() - staffed > _WAITING_SECONDS:
            raise PoolLost(f"{address}: the Dask scheduler has no workers: start some")
        return sum(workers.values())

    def check() -> None:
        slots()

    def submit(*work: object) -> Any:
        return executor.submit(_on_own_gpu, [*workers], *work)

    try:
        # Twice the slots, and some more for workers that are still to join.
        yield Pool(submit, 2 * slots() + 8, None, check)
    finally:
        with suppress(Exception):
            client.close(timeout=2)
