"""Choosing a job's device once, and carrying on if a GPU that was chosen for the caller fails."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import TypeVar

import torch

from deconv.errors import one_line
from deconv.imaging.picture.tiles import smaller_tiles
from deconv.imaging.results import Result
from deconv.options import Options
from deconv.runtime.devices import choose_device, computing

Outcome = TypeVar("Outcome")


class Fallback:
    """Runs the parts of one job. After a failure they get smaller tiles, and then the CPU.

    Each part is given options that name the device, so that none of its steps chooses again.
    """

    def __init__(self, options: Options, source: object = None) -> None:
        device = choose_device(options.device, source)
        self._options = replace(options, device=str(device))
        self._may_give_way = options.device == "auto" and device.type != "cpu"
        self._is_short_of_memory = False
        self.warnings: tuple[str, ...] = ()

    def __call__(self, part: Callable[[Options], Outcome]) -> Outcome:
        while True:
            tiles = smaller_tiles() if self._is_short_of_memory else nullcontext()
            try:
                with computing(), torch.no_grad(), tiles:
                    return part(self._options)
            except (RuntimeError, TypeError, MemoryError) as error:
                if not self._may_give_way:
                    raise
                self._give_way(one_line(error))

    def _give_way(self, cause: str) -> None:
        device = self._options.device
        if "out of memory" in cause and not self._is_short_of_memory:
            self._is_short_of_memory = True
            self.warnings = (f"{device} ran out of memory, so tiles were smaller",)
        else:
            self._is_short_of_memory = self._may_give_way = False
            self._options = replace(self._options, device="cpu")
            self.warnings = (f"the CPU took over, because {device} failed ({cause[:100]})",)


def on_any_device(job: Callable[[Options], Result], options: Options, source: object) -> Result:
    """For a job of one part."""
    fallback: Fallback = Fallback(options, source)
    result: Result = fallback(job)
    return replace(result, warnings=(*fallback.warnings, *result.warnings))
