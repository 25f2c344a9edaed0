"""Video files, through PyAV."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from deconv.errors import InputError
from deconv.files.disk import reading
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, optional
from deconv.metadata import Metadata

SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mts", ".m2ts", ".ts")
# No playlist and no protocol, so that a file can never make FFmpeg open anything else.
_CONTAINED = {"format_whitelist": "mov,avi,matroska,mpegts", "protocol_whitelist": "none"}
_GREY_LEVELS = 3  # of 255: what a codec leaves in the colours of a grey video


def library() -> Any:
    return optional("av", "video", "video")


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    av = library()
    with reading(path, "a video") as file, av.open(file, container_options=_CONTAINED) as container:
        if not container.streams.video:
            raise InputError("it holds no video")
        yield container


class VideoFile:
    """`count` is what the header claims, until all frames have been read."""

    def __init__(self, path: Path, wanted: Wanted) -> None:
        self.path, self.notes, self._wanted = path, list[str](), wanted
        with opened(path) as container:
            stream = container.streams.video[0]
            wanted.require_within((stream.height, stream.width))
            self.count, self.megapixels = stream.frames, stream.height * stream.width / 1e6
        self._is_grey: bool | None = None

    def decoded(self) -> Iterator[Any]:
        """PyAV's frames, as far as they can be read."""
        av, number = library(), 0
        with opened(self.path) as container:
            try:
                for frame in container.decode(video=0):
                    self._wanted.require_within((frame.height, frame.width))
                    yield frame
                    number += 1
            except av.FFmpegError:
                self.count = max(self.count, number + 1)
        if number < self.count - 2 * bool(number) and not self.notes:
            self.notes.append(f"{self.path}: it is cut off or damaged after {number} frames")

    def read(self, numbers: Collection[int] | None) -> Iterator[tuple[int, Raster]]:
        last = None if numbers is None else max(numbers, default=-1)
        for number, frame in enumerate(self.decoded()):
            if numbers is None or number in numbers:
                yield number, self.raster_of(frame)
            if number == last:
                return

    def raster_of(self, frame: Any, *, upright: bool = True) -> Raster:
        deep = max(component.bits for component in frame.format.components) > 8
        pixels = frame.to_ndarray(format="rgb48le" if deep else "rgb24")
        if self._is_grey is None:
            levels = np.ptp(pixels[::4, ::4], axis=-1) >> 8 * deep
            self._is_grey = bool(levels.max() <= _GREY_LEVELS < pixels.max() >> 8 * deep + 3)
        pixels = pixels[..., 1] if self._is_grey else pixels
        pixels = np.rot90(pixels, round(frame.rotation / 90) * upright)
        metadata = Metadata(tone="display", mosaic=False)
        return Raster.flat(np.ascontiguousarray(pixels), format="video", metadata=metadata)
