"""Deblurring a video, so that an interrupted run can carry on."""

import sys
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.files.disk import writing
from deconv.files.reading import Wanted, codecs
from deconv.files.video import VideoFile, pixels_of
from deconv.files.video_writing import VideoWriter, check_video_output
from deconv.jobs.resuming import Unfinished, recipe_of
from deconv.options import Options, flag
from deconv.pipelines.combining.clips import GROUP, ClipRestorer, groups
from deconv.progress import Callback, Status
from deconv.runtime.devices import fft_seconds
from deconv.solvers.reporter import Reporter

_USED = {"strength", "device", "max_megapixels"}
_FFTS_PER_FRAME = 100  # for a blurry frame of no size,
_FFTS_PER_MEGAPIXEL = 1100  # and for each megapixel of it


def frame_range(text: str | None) -> range:
    first, colon, last = (text or ":").partition(":")
    try:
        part = range(int(first or 0), int(last) if last else sys.maxsize)
    except ValueError:
        part = range(0)
    if not colon or not part or part.start < 0:
        raise InputError(f"write --frames as FIRST:END, counting from 0, not {text}")
    return part


class VideoJob:
    def __init__(self, path: Path, output: Path, part: range, options: Options) -> None:
        if unused := sorted(options.changed().keys() - _USED):
            raise InputError(f"{flag(unused[0])} cannot be used on a video")
        check_video_output(output)
        self.video = VideoFile(path, Wanted(options.max_megapixels))
        self._part, self._options = part, options
        self._writer = VideoWriter(output, self.video, part)
        claimed = range(self.video.count)[part.start : part.stop]
        self.count = len(claimed) or sum(1 for _ in self._frames())
        self._work = Unfinished(output, (recipe_of("deblur", options, path), part, GROUP))

    @property
    def seconds(self) -> float:
        """About how long the rest takes if every frame is blurry."""
        left = max(0, self.count - GROUP * len(self._work.done))
        each: float = _FFTS_PER_FRAME + _FFTS_PER_MEGAPIXEL * self.video.megapixels
        return left * each * fft_seconds()

    def _frames(self) -> Iterator[Any]:
        return islice(self.video.decoded(), self._part.start, self._part.stop)

    def _stored(self, number: int) -> Path:
        return self._work.folder / f"{number}.png"

    def _restored(self, number: int) -> NDArray[Any] | None:
        path = self._stored(number)
        return codecs().png_decode(path.read_bytes()) if path.exists() else None

    def run(self, callback: Callback | None = None) -> tuple[int, list[str]] | None:
        """The number of frames that were restored, and any warnings. None after a cancel."""
        reporter, restorer = Reporter(callback), ClipRestorer(self._options)
        self._work.start()
        for index, group in enumerate(groups(self._frames())):
            if index in self._work.done:
                continue
            restore = (
                restorer.restored_by_fields if group[0].interlaced_frame else restorer.restored
            )
            results = restore(pixels_of(group), reporter.nth(index, -(-self.count // GROUP)))
            if reporter.cancelled:
                return None
            for number, pixels in enumerate(results, self._part.start + index * GROUP):
                if pixels is not None:
                    with writing(self._stored(number)) as file:
                        file.write(codecs().png_encode(pixels, level=1))
            self._work.mark(index, Status.CONVERGED)
        reporter.part(1, 1, "writing the video")()
        changed = len(list(self._work.folder.glob("*.png")))
        lost = self._writer.write(self._restored if changed else None)
        self._work.remove()
        return changed, [*restorer.fallback.warnings, *self.video.notes, *lost]
