"""What every training is given."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from numpy.random import Generator

from deconv import models
from deconv.training.drawing import Draws, T
from deconv.training.scenes import Scenes
from deconv.training.scorer import starting_scorer


def work_folder(folder: Path, kind: str) -> Path:
    """For a model that is being made. With other parents or features it is another folder."""
    lineage = repr(models.lineage_in(folder, kind)).encode()
    return folder / "work" / f"{kind}-{hashlib.sha256(lineage).hexdigest()[:12]}"


@dataclass(frozen=True)
class Setting:
    """`folder` holds the models that are trained already."""

    scenes: Scenes
    seed: int
    device: torch.device
    folder: Path = models.SHIPPED

    def draws(self, draw: Callable[[Scenes, Generator], T]) -> Draws[T]:
        return Draws(partial(draw, self.scenes), self.seed)

    @property
    def searches(self) -> Path:
        """Where the table of searches is recorded."""
        return work_folder(self.folder, "scorer")

    @cached_property
    def _steering(self) -> Any:
        return starting_scorer(models.file_of("scorer")).to(self.device)

    def load(self, kind: str | None, *, own: bool = True) -> tuple[str, Any]:
        """The searches that a new scorer learns from are steered by the one that is installed."""
        if kind == "scorer":
            return kind, self._steering
        return models.load(kind, self.device, models.file_of(str(kind), self.folder))
