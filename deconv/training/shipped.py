"""Rebuilding the models that ship: each that is missing or stale, after its parents."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from deconv import models
from deconv.errors import InputError
from deconv.imaging.priors.lasso import learn_filters
from deconv.models.archive import read_model, write_model
from deconv.options import Options
from deconv.progress import Callback, Progress, Status
from deconv.runtime.devices import choose_device
from deconv.solvers.reporter import Reporter
from deconv.training.checkpoints import write_weights
from deconv.training.patch_mixture import fit_patch_mixture
from deconv.training.pictures import grey_planes, scenes_in
from deconv.training.runs import RECIPES, learn_network
from deconv.training.scenes import DRAWN_IF_SHARP
from deconv.training.scorer import fitted_scorer, starting_scorer
from deconv.training.searches import TABLE, record_searches
from deconv.training.setting import Setting, work_folder
from deconv.training.table import Record, read_table

SHOTS = 2000  # in the table of searches
# About what each takes on one core. A time limit is shared out in this ratio.
_MINUTES = {
    "student-t": 20,
    "dictionary": 5,
    "kernel-network": 45,
    "layer-network": 80,
    "network": 330,
    "lens-gauge": 10,
    "scorer": 100,
    "checker": 10,
}


@dataclass(frozen=True)
class Rebuild:
    """Of the models in `folder`. Whatever stops it, it carries on when it is run again."""

    files: Sequence[Path]
    folder: Path
    options: Options
    seed: int = 0

    def due(self) -> list[str]:
        due: list[str] = []
        for name, kind in models.KINDS.items():
            if {*kind.parents} & {*due} or not models.is_current(name, self.folder):
                due.append(name)
        return due

    def run(self, minutes: float | None, callback: Callback) -> Status:
        due, reporter = self.due(), Reporter(callback)
        total, done = sum(_MINUTES[kind] for kind in due), 0.0
        for kind in due:
            share = _MINUTES[kind] / total
            part, done = reporter.part(done, done + share, f"learning: {kind}"), done + share
            status = self.learn(kind, minutes and share * minutes, part)
            if status is Status.DIVERGED or reporter.cancelled:
                return status
        return Status.ITERATION_LIMIT

    def learn(self, kind: str, minutes: float | None, reporter: Reporter) -> Status:
        """A model gets its place in the folder only once it is finished."""
        (work := work_folder(self.folder, kind)).mkdir(parents=True, exist_ok=True)
        draft, end = work / "draft.npz", time.monotonic() + 60 * (minutes or math.inf)
        status = Status.ITERATION_LIMIT
        timed = Reporter(lambda progress: reporter(progress) or time.monotonic() > end)
        if kind in RECIPES:
            status = learn_network(
                kind,
                self.files,
                draft,
                self.options,
                steps=RECIPES[kind].steps,
                minutes=minutes,
                fine_tune=RECIPES[kind].carries_on,
                seed=self.seed,
                callback=reporter,
                parents=self.folder,
            )
        elif kind == "scorer":
            start = starting_scorer(models.file_of(kind))
            scorer = fitted_scorer(start, self._recorded(timed), self.seed)
            write_weights(draft, kind, scorer.state_dict())
        else:
            self._prior(kind, draft, timed)
        if status is Status.DIVERGED or reporter.cancelled:
            return Status.CANCELLED if reporter.cancelled else status
        lineage = models.lineage_in(self.folder, kind)
        write_model(models.file_of(kind, self.folder), kind, read_model(draft, kind)[1], lineage)
        draft.unlink()
        return status

    def _prior(self, kind: str, draft: Path, reporter: Reporter) -> None:
        planes = grey_planes(self.files, self.options.max_megapixels)
        device, seed = choose_device(self.options.device), self.seed
        if kind == "student-t":
            mixture, _ = fit_patch_mixture(
                planes,
                components=100,
                side=9,
                epochs=12,
                device=device,
                seed=seed,
                reporter=reporter,
            )
            return write_weights(draft, kind, vars(mixture))
        filters, _ = learn_filters(
            planes,
            count=33,
            side=9,
            weight=0.15,
            iterations=300,
            pixels=512**2,
            device=device,
            seed=seed,
            callback=reporter,
        )
        return write_weights(draft, kind, {"filters": filters})

    def _recorded(self, reporter: Reporter) -> list[Record]:
        scenes = scenes_in(self.files, self.options.max_megapixels, self.seed, DRAWN_IF_SHARP)
        setting = Setting(scenes, self.seed, choose_device(self.options.device), self.folder)
        for done in record_searches(setting, SHOTS):
            if reporter(Progress(iteration=done, fraction=done / SHOTS)):
                break
        table = read_table(setting.searches / TABLE)
        if not any(record.finalists for record in table):
            raise InputError("no shot gave anything to learn from: allow more --minutes")
        return table
