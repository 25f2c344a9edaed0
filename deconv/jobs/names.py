"""What outputs are called if they are given no name, and holding them while they are made."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from deconv.errors import blaming
from deconv.files.disk import fingerprint
from deconv.files.replacing import (
    Origin,
    check_outputs,
    claimed,
    claimed_by_default,
    require_writable,
)
from deconv.options import Options

_ENDINGS = {"deblur": "deblurred", "denoise": "denoised", "blur": "blurred"}


def default_output(source: Path, job: str, suffix: str) -> Path:
    """A name in the current folder, after the input's."""
    from deconv.files.formats import suffix_of

    return Path(f"{source.name.removesuffix(suffix_of(source))}_{_ENDINGS.get(job, job)}{suffix}")


@contextmanager
def making(
    output: Path | None,
    default: Path,
    sources: Sequence[Path | None],
    options: Options,
    *also: Path | None,
) -> Iterator[Path]:
    """Where the result of `sources` goes. It is checked and locked, as are the outputs in `also`.

    Without an `output` that is `default`, with a number if it holds anything but an earlier result
    of the same sources.
    """
    from deconv.files.formats import suffix_of

    inputs = [*sources, *options.files]
    if output:
        with claimed([output, *also], inputs):
            yield output
        return
    # A frame that cannot be opened is for the job to report.
    digests = {path: fingerprint(path) for path in sources if path and os.access(path, os.R_OK)}
    suffix = suffix_of(default)
    stem, origin = str(default).removesuffix(suffix), Origin.of(digests, options.series)
    with blaming(default):
        require_writable(default)
    with claimed_by_default(stem, suffix, origin) as output:
        check_outputs([output, *also], inputs)
        with claimed(also, inputs):
            yield output
