"""Run every job on a GPU and on the CPU and compare them; then time and profile the main ones."""

import argparse
import json
import math
import multiprocessing
import os
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

from deconv.runtime.devices import choose_device
from tests.benchmarks.common import table
from tests.gpu import timings
from tests.gpu.jobs import BLIND, JOBS, work_of

_SECONDS = 450  # with the start and the report, within eight minutes
_SECONDS_TO_COMPARE = 270  # of those
_LONGEST_JOB = 90
_BLIND_GAIN = 0.2  # in dB, on average


class Worker:
    """A process that is replaced after any failure, since a CUDA error spoils all later calls."""

    def __init__(self, threads):
        self._threads, self._pool = threads, None

    def start(self, work, *arguments):
        context = multiprocessing.get_context("spawn")
        self._pool = self._pool or ProcessPoolExecutor(
            1, context, torch.set_num_threads, (self._threads,)
        )
        self._future = self._pool.submit(work, *arguments)
        return self

    def result(self, deadline):
        try:
            return self._future.result(min(_LONGEST_JOB, deadline - time.monotonic()))
        except Exception:
            self.stop()
            raise

    def stop(self):
        for process in self._pool._processes.values() if self._pool else ():
            process.kill()
        self._pool = None


def agreement(name, found, reference):
    """How near a job's result is to the CPU's, and whether that is near enough."""
    if JOBS[name].least == BLIND:
        gap = float(np.mean(found - reference))
        return {"gain_difference_db": gap, "ok": abs(gap) <= _BLIND_GAIN}
    error = np.mean(np.square(found.astype(float) - reference)) / float(abs(reference).max()) ** 2
    decibels = -10 * math.log10(error + 1e-20)
    return {"agreement_db": decibels, "ok": decibels >= JOBS[name].least}


def _row(name, deadline, measure):
    print(name, file=sys.stderr, flush=True)
    try:
        if time.monotonic() > deadline:
            raise TimeoutError("no time was left for it")
        return {"job": name, "ok": True, **measure()}
    except Exception as error:
        traceback.print_exc()
        return {"job": name, "ok": False, "error": " ".join(repr(error).split())[:120]}


def _comparisons(names, device, side, deadline):
    ours, theirs = (Worker(max(1, torch.get_num_threads() // 2)) for _ in range(2))

    def compare(name):
        found = ours.start(work_of, name, device, side)
        reference = found if device == "cpu" else theirs.start(work_of, name, "cpu", side)
        return agreement(name, found.result(deadline), reference.result(deadline))

    for name in names:
        yield _row(name, deadline, lambda name=name: compare(name))
    ours.stop()
    theirs.stop()


def _timings(device, scale, folder, deadline):
    """One at a time, and the device first: its figures matter most if time runs out."""
    worker, rows = Worker(torch.get_num_threads()), {}

    def call(work, *arguments):
        return worker.start(work, *arguments, scale).result(deadline)

    def on_device(name):
        figures, goal = call(timings.timed, name, device), timings.TIMED[name][1]
        return figures | {"goal_seconds": goal or call(timings.plain_lucy, device)}

    def profile():
        slowest = max(rows, key=lambda name: rows[name].get("seconds", 0))
        (folder / "profile.txt").write_text(f"{slowest}\n{call(timings.profile, slowest, device)}")
        return {}

    def on_cpu(name):
        own = rows[name] if device == "cpu" else call(timings.timed, name, "cpu")
        return rows[name] | {"cpu_seconds": own["seconds"]}

    for name in timings.TIMED:
        rows[name] = _row(name, deadline, lambda name=name: on_device(name))
    yield _row("profile", deadline, profile)
    for name in timings.TIMED:
        yield rows[name] | _row(name, deadline, lambda name=name: on_cpu(name))
    worker.stop()


def _cells(row):
    figures = ("agreement_db", "gain_difference_db", "seconds", "goal_seconds", "cpu_seconds")
    numbers = (row.get(name) for name in (*figures, "peak_gb"))
    verdict = "ok" if row["ok"] else f"FAILED {row.get('error', '')}"
    return [row["job"], *("" if n is None else f"{n:.3g}" for n in numbers), verdict]


def main():
    parser = argparse.ArgumentParser(prog=".ci/gpu", description=__doc__)
    parser.add_argument("folder", type=Path, help="where gpu.json and profile.txt go")
    parser.add_argument("--device", choices=("cuda", "mps", "cpu"), default="cuda")
    parser.add_argument("--quick", action="store_true", help="on small inputs")
    parser.add_argument(
        "--only", metavar="TEXT", help="just compare the jobs with this in their name"
    )
    given, started = parser.parse_args(), time.monotonic()
    choose_device(device := given.device)
    given.folder.mkdir(parents=True, exist_ok=True)
    card = torch.cuda.get_device_name() if device == "cuda" else device
    report = {"device": card, "torch": torch.__version__, "cores": os.cpu_count(), "jobs": []}
    names, side = [n for n in JOBS if (given.only or "") in n], 112 if given.quick else 320
    stages = [_comparisons(names, device, side, started + _SECONDS_TO_COMPARE)]
    if not given.only:
        stages += [_timings(device, 8 if given.quick else 1, given.folder, started + _SECONDS)]
    for row in (row for stage in stages for row in stage):
        report["jobs"].append(row)
        (given.folder / "gpu.json").write_text(json.dumps(report, indent=1))
    header = "agrees to, dB", "gain differs by, dB", "seconds", "goal", "on the CPU", "peak, GB"
    table([card, *header, ""], map(_cells, report["jobs"]))
    return int(not all(row["ok"] for row in report["jobs"]))


if __name__ == "__main__":
    sys.exit(main())
