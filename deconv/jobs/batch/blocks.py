"""The blocks of one large file, here or on a Dask cluster. Only this process writes the result."""

from collections import deque
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from deconv.imaging.results import ImageResult
from deconv.jobs.batch.pools import dask_pool
from deconv.jobs.large import LargeJob, restore_block
from deconv.progress import Callback, Progress
from deconv.solvers.reporter import Reporter


def _here(job: LargeJob, reporter: Reporter) -> None:
    total, pending = len(job.work.blocks), job.pending
    for place, index in enumerate(pending, total - len(pending)):
        part = reporter.nth(place, total)
        restored = restore_block(job.request, index, part)
        if part(Progress(fraction=1)):
            return
        job.store(index, *restored)


def _on_cluster(job: LargeJob, scheduler: str, reporter: Reporter) -> None:
    """Dask gives the blocks of a worker that dies to another."""
    waiting, total = deque(job.pending), len(job.work.blocks)
    flying: dict[Future[Any], int] = {}
    with dask_pool(scheduler) as pool:
        while waiting or flying:
            if reporter(Progress(fraction=1 - (len(waiting) + len(flying)) / total)):
                return
            pool.check()
            while waiting and len(flying) < pool.width:
                index = waiting.popleft()
                flying[pool.submit(restore_block, job.request, index)] = index
            for future in wait(flying, 0.1, FIRST_COMPLETED).done:
                if future.cancelled() or future.exception():
                    pool.check()
                job.store(flying.pop(future), *future.result())


def run_blocks(
    job: LargeJob, scheduler: str | None = None, callback: Callback | None = None
) -> ImageResult | None:
    """The result without its pixels, or None after a cancel."""
    reporter = Reporter(callback, "restoring by blocks")
    if scheduler and job.pending:
        _on_cluster(job, scheduler, reporter)
    else:
        _here(job, reporter)
    if reporter.cancelled:
        return None
    reporter.part(1, 1, "finishing the file")()
    return job.finish()
