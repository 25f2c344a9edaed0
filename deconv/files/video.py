"""Video files, through PyAV."""

import struct
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from fractions import Fraction
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.files.disk import reading
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, optional
from deconv.imaging.picture.metadata import Metadata

SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mts", ".m2ts", ".ts")
# No playlist and no protocol, so that a file can never make FFmpeg open anything else.
_CONTAINED = {"format_whitelist": "mov,avi,matroska,mpegts", "protocol_whitelist": "none"}
_GREY_LEVELS = 4  # of 255: what a codec leaves in the colours of a grey video
_STEADY = -0.1, 10  # seconds between packets: beyond these, a broadcast's clock was set anew
_USUAL_RATE = Fraction(25)


def library() -> Any:
    return optional("av", "video", "video")


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    av, settings = library(), {"container_options": _CONTAINED, "metadata_errors": "replace"}
    with reading(path, "a video") as file, av.open(file, **settings) as container:
        if not container.streams.video:
            raise InputError("it holds no video")
        if container.streams.video[0].codec_context is None:
            raise InputError("its video has a codec that FFmpeg cannot decode")
        yield container


def packets_of(track: Any) -> Iterator[Any]:
    """As far as they can be read, and on one clock even where recordings were joined."""
    container, offset, ends = track.container, Fraction(0), dict[int, Fraction]()
    may_jump = container.format.name == "mpegts"
    with suppress(library().FFmpegError):
        for packet in container.demux() if may_jump else container.demux(track):
            index, tick = packet.stream.index, packet.time_base
            if may_jump and None not in (packet.dts, packet.pts):
                if packet.stream.type in ("video", "audio"):
                    gap = (time := packet.dts * tick) + offset - ends.get(index, time + offset)
                    offset -= 0 if _STEADY[0] < gap < _STEADY[1] else gap
                    ends[index] = time + offset + (packet.duration or 1) * tick
                delay(packet, offset)
            if index == track.index and packet.size:
                yield packet


def delay(packet: Any, seconds: Fraction) -> None:
    ticks = round(seconds / packet.time_base)
    packet.pts, packet.dts = packet.pts + ticks, packet.dts + ticks


def converted(frame: Any, format: str, **more: Any) -> Any:
    """Without these flags the scaler rounds down, by about a level."""
    flags = library().video.reformatter.Interpolation
    exact = flags.BILINEAR | flags.ACCURATE_RND | flags.FULL_CHR_H_INT | flags.FULL_CHR_H_INP
    return frame.reformat(format=format, interpolation=exact, **more)


def array_of(frame: Any, in_colour: bool) -> NDArray[Any]:
    deep = max(component.bits for component in frame.format.components) > 8
    format = (("gray", "gray16le"), ("rgb24", "rgb48le"))[in_colour][deep]
    return np.asarray(converted(frame, format, dst_color_range="JPEG").to_ndarray())


def _has_colour(frame: Any) -> bool:
    red, green, blue = np.moveaxis(frame.to_ndarray(format="rgb24")[::2, ::2], -1, 0).astype("i2")
    return bool(max(abs(red - green).max(), abs(blue - green).max()) > _GREY_LEVELS)


def pixels_of(frames: Sequence[Any]) -> list[NDArray[Any]]:
    """As they are stored, and in grey if none of these frames has any colour."""
    in_colour = any(map(_has_colour, frames))
    return [array_of(frame, in_colour) for frame in frames]


def display_matrix(frame: Any) -> tuple[int, ...] | None:
    stored = frame.side_data.get("DISPLAYMATRIX")
    return None if stored is None else struct.unpack("9i", stored)


def _upright(pixels: NDArray[Any], matrix: Sequence[int] | None) -> NDArray[Any]:
    """A player shows the pixel (x, y) at (ax + cy, bx + dy)."""
    a, b, _, c, d, *_ = matrix or (1, 0, 0, 0, 1)
    if abs(b) > abs(a):
        pixels, a, d = pixels.swapaxes(0, 1), c, b
    return np.ascontiguousarray(pixels[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1])


class VideoFile:
    """`count` is what the header claims, which may be 0. `start` is in seconds."""

    def __init__(self, path: Path, wanted: Wanted) -> None:
        self.path, self.notes, self._wanted = path, list[str](), wanted
        with opened(path) as container:
            stream = container.streams.video[0]
            wanted.require_within((stream.height, stream.width))
            self.count, self.megapixels = stream.frames, stream.height * stream.width / 1e6
            self.rate = stream.guessed_rate or _USUAL_RATE
            self.start = Fraction(max(0, container.start_time or 0), library().time_base)

    def _unpacked(self, stream: Any) -> Iterator[Any]:
        """Damaged frames are passed over, as players do."""
        # AVI has no time stamps: the nth frame is shown when the nth packet is due.
        due, is_avi = deque[int](), stream.container.format.name == "avi"
        shown = damaged = reached = 0
        for reached, packet in enumerate(chain(packets_of(stream), [None])):  # noqa: B007
            due.extend([packet.dts] if is_avi and packet else [])
            try:
                frames = stream.decode(packet)
            except library().FFmpegError:
                frames, damaged = [], damaged + bool(shown)  # a broadcast may begin anywhere
            for frame in frames:
                frame.pts, shown = due.popleft() if due else frame.pts, shown + 1
                yield frame
        if (damaged or reached < self.count - 2) and not self.notes:
            self.notes.append(f"{self.path}: it is cut off or damaged: {shown} frames were read")

    def decoded(self) -> Iterator[Any]:
        """PyAV's frames, each later than the one before."""
        with opened(self.path) as container:
            stream, last = container.streams.video[0], None
            step = max(1, round(1 / (self.rate * stream.time_base)))
            for frame in self._unpacked(stream):
                self._wanted.require_within((frame.height, frame.width))
                if last is not None and (frame.pts is None or frame.pts <= last):
                    frame.pts = last + step
                frame.pts = last = frame.pts or 0
                frame.time_base = stream.time_base
                yield frame

    @cached_property
    def _in_colour(self) -> bool:
        """In any frame: a title or a fade says nothing of the rest."""
        return any(map(_has_colour, self.decoded()))

    def read(self, numbers: Collection[int] | None) -> Iterator[tuple[int, Raster]]:
        last = None if numbers is None else max(numbers, default=-1)
        metadata = Metadata(tone="display", mosaic=False)
        for number, frame in enumerate(self.decoded()):
            if numbers is None or number in numbers:
                pixels = _upright(array_of(frame, self._in_colour), display_matrix(frame))
                yield number, Raster.flat(pixels, format="video", metadata=metadata)
            if number == last:
                return
