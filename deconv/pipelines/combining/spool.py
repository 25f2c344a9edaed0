"""A caller's frames, which have to be read several times."""

import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import Tensor

from deconv.errors import InputError
from deconv.pipelines.combining.frames import Frame, Frames


@contextmanager
def readable_again(frames: Iterable[Any]) -> Iterator[tuple[Frames, int]]:
    """What can be gone through only once is kept in a temporary file, and not in memory."""
    if isinstance(frames, str | bytes) or not isinstance(frames, Iterable):
        raise InputError("the frames must be arrays, in a list or any other iterable")
    with tempfile.TemporaryFile() as file:
        starts: list[int | Tensor] = []
        if listed := isinstance(frames, Sequence) or hasattr(frames, "shape"):
            count = len(frames)  # type: ignore[arg-type]
        else:
            for frame in frames:
                starts.append(frame if isinstance(frame, Tensor) else file.tell())
                if not isinstance(frame, Tensor):
                    np.save(file, frame, allow_pickle=False)
            count = len(starts)

        def nth(number: int) -> object:
            if listed:
                return frames[number]  # type: ignore[index]
            if isinstance(start := starts[number], Tensor):
                return start
            file.seek(start)
            return np.load(file)

        def read(numbers: Collection[int] | None) -> Iterator[Frame]:
            chosen = range(count) if numbers is None else sorted(numbers)
            return (Frame(number, f"frame {number}", nth(number)) for number in chosen)

        yield read, count
