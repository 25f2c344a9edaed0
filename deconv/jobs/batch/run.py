"""A batch: every file of a folder through one job, safely and only once."""

import hashlib
import json
import shutil
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from deconv.errors import InputError, one_line
from deconv.files.disk import digest_of
from deconv.files.replacing import Origin
from deconv.jobs.batch import report
from deconv.jobs.batch.ledger import STATE_FOLDER, Ledger, Outcome, open_ledger
from deconv.jobs.batch.plan import Item, plan, plan_sets
from deconv.jobs.batch.pools import Pool, PoolLost, dask_pool, local_pool
from deconv.jobs.resuming import recipe_of
from deconv.options import Options, Task
from deconv.progress import Callback, Progress

REPORTS = ("report.csv", "report.html")
_FOREIGN = "is there already and is not this batch's: move it, or pass --overwrite"


class Job(NamedTuple):
    """`key` stands for all that decides the result."""

    item: Item
    key: str
    origin: Origin


@dataclass
class Summary:
    total: int
    done: int = 0
    unchanged: int = 0
    failures: dict[str, str] = field(default_factory=dict)
    cancelled: bool = False
    report_error: str = ""
    passed_over: list[str] = field(default_factory=list)
    interruption: str = ""
    verdicts: dict[str, int] = field(default_factory=dict)

    def __str__(self) -> str:
        text = f"{self.done} done, {self.unchanged} already up to date, {len(self.failures)} failed"
        waiting = self.total - self.done - self.unchanged - len(self.failures)
        text += f", {waiting} waiting" * bool(waiting)
        text += f", {len(self.passed_over)} passed over" * bool(self.passed_over)
        counts = ", ".join(f"{count} {verdict}" for verdict, count in self.verdicts.items())
        return text + f" ({counts})" * bool(counts)


def _process(
    item: Item, task: Task, options: Options, staging: Path, threads: int | None
) -> Outcome:
    # Only the workers load torch, which they do side by side.
    from deconv.jobs.batch.worker import process

    return process(item, task, options, staging, threads)


@dataclass
class _Batch:
    task: Task
    options: Options
    target: Path
    ledger: Ledger
    summary: Summary
    overwrite: bool
    callback: Callback | None
    assess: bool
    settled: dict[str, Item] = field(default_factory=dict)

    @property
    def staging(self) -> Path:
        return self.target / STATE_FOLDER / "staging"

    def outstanding(self, items: list[Item]) -> deque[Job]:
        recipe, jobs = recipe_of(self.task, self.options), deque[Job]()
        digest = cache(digest_of)  # a file with many series is read once
        inputs = {p.resolve() for item in items for p in (item.source, item.sharp) if p}
        inputs |= {path.resolve() for path in self.options.files}
        for item in items:
            if self._stopped(item.name):
                break
            try:
                if self.task == "kernel" and not item.sharp:
                    raise InputError("no single sharp picture has this name")
                if any((self.target / name).resolve() in inputs for name in item.outputs):
                    raise InputError("its output would replace one of the inputs")
                digests = {path: digest(path) for path in (item.source, item.sharp) if path}
                origin = Origin.of(digests, item.series)
                deciding = json.dumps([recipe, origin.content, *item.outputs[1:]])
                key = hashlib.sha256(deciding.encode()).hexdigest()
                if done := next(
                    (x for x in (item, item.in_floats()) if self._is_done(x, key)), None
                ):
                    self.summary.unchanged += 1
                    self.settled[item.name] = done
                    self.ledger.moved(done.outputs, origin)
                else:
                    self.require_free(item.outputs, origin)
                    jobs.append(Job(item, key, origin))
            except (InputError, OSError) as error:
                # The ledger's row may be that of another folder's file of this name.
                self.summary.failures[item.name] = one_line(error)
        return jobs

    def _is_done(self, item: Item, key: str) -> bool:
        whole = all((self.target / name).exists() for name in item.outputs)
        return whole and self.ledger.is_done(item.name, item.output, key)

    def require_free(self, outputs: Sequence[str], origin: Origin | None = None) -> None:
        for output in outputs:
            if not self.overwrite and self.ledger.is_foreign(output, origin):
                raise InputError(f"{self.target / output} {_FOREIGN}")

    def _finish(self, job: Job, outcome: Outcome) -> None:
        item, key, origin = job
        if outcome.staged and outcome.staged.suffix != Path(item.output).suffix:
            item = item.in_floats()
        try:
            self.ledger.record(item.name, key, outcome)
            if outcome.staged:
                self.require_free(item.outputs, origin)
                if item.map_output and outcome.staged_map:
                    self.ledger.publish(outcome.staged_map, item.map_output, origin)
                self.ledger.publish(outcome.staged, item.output, origin)
        except (InputError, OSError) as error:
            outcome = Outcome(error=one_line(error))
            self.ledger.record(item.name, key, outcome)
        self.settled[item.name] = item
        if outcome.error:
            self.summary.failures[item.name] = outcome.error
        else:
            self.summary.done += 1

    def _stopped(self, stage: str) -> bool:
        summary = self.summary
        finished = summary.done + len(summary.failures)
        share = finished / max(1, summary.total - summary.unchanged)
        if self.callback and self.callback(
            Progress(stage=stage, iteration=finished, fraction=share)
        ):
            summary.cancelled = True
        return summary.cancelled

    def drain(self, pool: Pool, jobs: deque[Job]) -> list[Job]:
        """Work until the jobs run out or a worker dies; then return those that were in flight."""
        flying: dict[Future[Outcome], Job] = {}
        while (jobs or flying) and not self._stopped(str(self.summary)):
            try:
                pool.check()
                while jobs and len(flying) < pool.width:
                    work = jobs[0].item, self.task, self.options, self.staging, pool.threads
                    future = pool.submit(_process, *work)
                    flying[future] = jobs.popleft()
                for future in wait(flying, 0.1, FIRST_COMPLETED).done:
                    error = CancelledError() if future.cancelled() else future.exception()
                    if error:
                        pool.check()
                    if isinstance(error, BrokenExecutor):
                        raise error
                    outcome = Outcome(error=one_line(error)) if error else future.result()
                    self._finish(flying.pop(future), outcome)
            except BrokenExecutor:
                return list(flying.values())
            except (RuntimeError, OSError):
                pool.check()
                raise
        return []

    def run_on_cluster(self, jobs: deque[Job], scheduler: str) -> None:
        try:
            with dask_pool(scheduler) as pool:
                self.drain(pool, jobs)
        except PoolLost as error:
            self.summary.interruption = str(error)

    def run_locally(self, jobs: deque[Job], workers: int | None) -> None:
        from deconv.runtime.devices import gpu_count

        gpus = gpu_count(self.options.device)
        while jobs and not self.summary.cancelled:
            with local_pool(workers, len(jobs), gpus) as pool:
                suspects = self.drain(pool, jobs)
                if not (suspects or self.summary.cancelled):
                    pool.close()  # killed workers would leak their libraries' locks
            # One of them took its worker down. Alone, each has all the memory and harms no other.
            for job in suspects:
                with local_pool(1, 1, gpus) as pool:
                    if self.drain(pool, deque([job])) and not self._stopped(job.item.name):
                        self._finish(job, Outcome(error="its worker died, perhaps out of memory"))

    def count_verdicts(self, items: list[Item]) -> None:
        outcomes = (self.ledger.outcome(item.name) for item in items if item.name in self.settled)
        if counts := Counter(
            outcome.verdict for outcome in outcomes if outcome and outcome.verdict
        ):
            solved = "restorable" if self.assess else "restored"
            self.summary.verdicts = {solved: 0, "sharp": 0, "unsolved": 0, **counts}

    def write_reports(self, items: list[Item]) -> None:
        def rows() -> Iterator[report.Row]:
            for item in items:
                if item.name in self.settled:
                    yield self.settled[item.name], self.ledger.outcome(item.name)
                else:
                    error = self.summary.failures.get(item.name)
                    yield item, Outcome(error=error) if error else None

        table, page = (self.staging / name for name in REPORTS)
        try:
            report.write_table(table, rows())
            self.ledger.publish(table, table.name)
            report.write_page(
                page,
                rows(),
                str(self.summary),
                self.summary.passed_over,
                pairs=self.task == "kernel",
                assessed=self.assess,
            )
            self.ledger.publish(page, page.name)
        except OSError as error:
            self.summary.report_error = f"cannot write the report: {one_line(error)}"


def run_batch(
    source: Path,
    target: Path,
    task: Task,
    options: Options,
    *,
    sharp: Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    save_maps: bool = False,
    assess: bool = False,
    callback: Callback | None = None,
) -> Summary:
    if task == "combine":
        items, passed_over = plan_sets(source, target, options)
    else:
        items, passed_over = plan(source, target, sharp, options)
    if assess:
        items = [replace(item, output="") for item in items]
    elif save_maps:
        items = [replace(item, map_output=f"{item.output}_map.tif") for item in items]
    summary = Summary(len(items), passed_over=passed_over)
    with open_ledger(target, assessing=assess) as ledger:
        batch = _Batch(
            task,
            options.with_whole_paths(),
            target.absolute(),
            ledger,
            summary,
            overwrite,
            callback,
            assess,
        )
        batch.require_free(REPORTS)
        shutil.rmtree(batch.staging, ignore_errors=True)
        batch.staging.mkdir(exist_ok=True)
        try:
            outstanding = batch.outstanding(items)
            if scheduler and outstanding:
                batch.run_on_cluster(outstanding, scheduler)
            else:
                batch.run_locally(outstanding, jobs)
            batch.count_verdicts(items)
            batch.write_reports(items)
        finally:
            shutil.rmtree(batch.staging, ignore_errors=True)
    return summary
