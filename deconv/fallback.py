"""Carrying on when a GPU that was chosen for the caller fails."""

from collections.abc import Callable
from dataclasses import replace

import torch

from deconv.errors import InputError, one_line
from deconv.imaging.picture.tiles import smaller_tiles
from deconv.imaging.results import Result
from deconv.operators.devices import choose_device, computing
from deconv.options import Options


def on_any_device(job: Callable[[Options], Result], options: Options, image: object) -> Result:
    """Run `job`. With the device left to deconv, try smaller tiles and then the CPU."""
    with computing(), torch.no_grad():
        if options.device != "auto" or (device := choose_device("auto", image)).type == "cpu":
            return job(options)
        try:
            return job(options)
        except InputError:
            raise
        except (RuntimeError, TypeError, MemoryError) as error:
            # Only the text is kept: the error itself would hold on to the GPU's memory.
            full, cause = "out of memory" in one_line(error), one_line(error)[:100]
        if full:
            try:
                with smaller_tiles():
                    return _warned(
                        job(options), f"{device} ran out of memory, so tiles were smaller"
                    )
            except (RuntimeError, MemoryError):
                pass
        result = job(replace(options, device="cpu"))
        return _warned(result, f"the CPU took over, because {device} failed ({cause})")


def _warned(result: Result, warning: str) -> Result:
    return replace(result, warnings=(warning, *result.warnings))
