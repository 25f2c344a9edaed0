"""Writing a video like another, with new pixels in some of its frames."""

import heapq
import io
import math
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

from numpy.typing import NDArray

from deconv.errors import InputError, one_line
from deconv.files.disk import writing
from deconv.files.video import VideoFile, library, opened
from deconv.files.video_encoding import encodable, losses, stream_like
from deconv.files.video_tracks import Span, label_like, tracks_for

_CONTAINERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska"}

Replacement = Callable[[int], NDArray[Any] | None]
"""Gives new pixels, as they are stored, for a frame's number. None keeps the frame."""


def suffix_for(path: Path) -> str:
    return path.suffix if path.suffix.lower() in _CONTAINERS else ".mkv"


def check_video_output(path: Path) -> None:
    if path.suffix.lower() not in _CONTAINERS:
        raise InputError(f"{path}: end a video's name in {', '.join(_CONTAINERS)}")


class VideoWriter:
    """Making one finds out what can be written, so that nothing fails after the work.

    Attributes
    ----------
    warnings : one for each thing that will be lost.
    """

    def __init__(self, path: Path, video: VideoFile, part: range) -> None:
        check_video_output(path)
        self._path, self._format = path, _CONTAINERS[path.suffix.lower()]
        self._video, self._part, frames = video, part, video.decoded()
        if (first := next(islice(frames, part.start, None), None)) is None:
            raise InputError(f"{video.path}: it has no frame {part.start}")
        after = (
            None if part.stop == sys.maxsize else next(islice(frames, len(part) - 1, None), None)
        )
        self._first, self._span = (
            first,
            Span(
                first.pts * first.time_base if part.start else video.start,
                after.pts * after.time_base if after else math.inf,
                is_cut=part.start > 0,
            ),
        )
        self._tracks, lost = tracks_for(video.path, self._format)
        self.warnings = [*lost, *losses(first)]
        av = library()
        try:
            with av.open(io.BytesIO(), "w", self._format) as trial:
                stream = self._begun(trial)
                trial.mux(self._encoded(stream, [encodable(first, None, stream)]))
        except (av.FFmpegError, ValueError) as error:
            size = f"{first.width}×{first.height} {first.format.name}"
            raise InputError(f"{path}: cannot encode {size} ({one_line(error)})") from error

    def _begun(self, target: Any) -> Any:
        """The picture's track, in a target that has been given the source's labels and chapters."""
        span, chapters = self._span, []
        with opened(self._video.path) as source:
            stream = stream_like(target, source.streams.video[0], self._first, self._video.rate)
            label_like(stream, source.streams.video[0])
            target.metadata.update(source.metadata)
            for chapter in source.chapters():
                start, end = span.clipped(chapter["start"], chapter["end"], chapter["time_base"])
                zero = round(span.start / chapter["time_base"])
                chapters += [chapter | {"start": start - zero, "end": end - zero}] * (end > start)
        target.set_chapters(chapters)
        return stream

    def _encoded(self, stream: Any, frames: Iterable[Any]) -> Iterator[Any]:
        count = 0
        for frame in frames:
            frame.pts, count = frame.pts - round(self._span.start / frame.time_base), count + 1
            yield from stream.encode(frame)
        for packet in stream.encode():
            packet.dts = packet.dts if count > 2 else packet.pts  # x265 leaves these undefined
            yield packet

    def write(self, replacement: Replacement | None) -> list[str]:
        """Whole or not at all. Returns the `warnings`, unless the file could simply be copied."""
        source = self._video.path
        is_whole = not self._span.is_cut and self._span.end == math.inf
        is_same = is_whole and source.suffix.lower() == self._path.suffix.lower()
        with writing(self._path) as file:
            if is_same and not replacement:
                with source.open("rb") as original:
                    shutil.copyfileobj(original, file)
                return []
            self._mux(file, replacement or (lambda number: None))
        return self.warnings

    def _mux(self, file: BinaryIO, replacement: Replacement) -> None:
        """With all tracks in the order of their times."""
        with library().open(file, "w", self._format) as target:
            stream = self._begun(target)
            numbered = islice(enumerate(self._video.decoded()), self._part.start, self._part.stop)
            frames = (encodable(frame, replacement(number), stream) for number, frame in numbered)
            tracks = [track.packets(target, self._span) for track in self._tracks]
            each = self._encoded(stream, frames), *tracks
            target.mux(heapq.merge(*each, key=lambda packet: packet.dts * packet.time_base))
