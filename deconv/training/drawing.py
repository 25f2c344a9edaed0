"""Drawing things at random: by named weights, and on all cores."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.random import Generator
from torch.utils.data import DataLoader, Dataset

from deconv.runtime import machine

T = TypeVar("T")


def pick(rng: Generator, weights: Mapping[T, float]) -> T:
    chances = np.array([*weights.values()])
    return [*weights][rng.choice(len(chances), p=chances / chances.sum())]


@dataclass
class _Numbered(Dataset[T]):
    work: Callable[[int], T]

    def __getitem__(self, number: int) -> T:
        return self.work(number)


def _as_it_is(result: Any) -> Any:
    return result


def in_parallel(work: Callable[[int], T], numbers: Iterable[int], workers: int) -> Iterator[T]:
    """The results in order. Each worker is a process with one thread, and with none it is this."""
    numbered: Any = _Numbered(work)
    loader = DataLoader(numbered, None, sampler=numbers, num_workers=workers, collate_fn=_as_it_is)
    return iter(loader)


def _seeded(draw: Callable[[Generator], T], seed: tuple[int, int], number: int) -> T:
    return draw(np.random.default_rng([*seed, number]))


@dataclass
class Draws(Generic[T]):
    """An endless supply, which the other cores prepare while this one learns."""

    draw: Callable[[Generator], T]
    seed: int
    _supply: Iterator[T] | None = None

    def next(self, step: int) -> T:
        """A run that is resumed at a later `step` gets other draws."""
        if self._supply is None:
            work = partial(_seeded, self.draw, (self.seed, step))
            self._supply = in_parallel(work, count(), machine.cores() - 1)
        return next(self._supply)
