"""Carrying a video's sound, subtitles and fonts over into another file."""

import io
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from typing import Any

from deconv.errors import InputError
from deconv.files.video import delay, library, opened, packets_of

# What a track becomes if the container cannot hold its own codec. No sound is lost in these.
_STAND_INS = {
    "matroska": {"audio": "flac", "subtitle": "ass"},
    "mp4": {"audio": "alac", "subtitle": "mov_text"},
    "mov": {"audio": "alac", "subtitle": "mov_text"},
}
_NAMES = {"audio": "sound", "subtitle": "subtitles", "attachment": "attached files"}
_LABELS = ("language", "title", "creation_time", "filename", "mimetype")
_TRIAL_PACKETS = 20


@dataclass(frozen=True)
class Span:
    """Seconds of the source's clock. The output's own starts at `start`."""

    start: Fraction = Fraction(0)
    end: Fraction | float = math.inf
    is_cut: bool = False  # at its start

    def clipped(self, start: int, end: int, tick: Fraction) -> tuple[int, int]:
        """In ticks of the source's clock."""
        return max(start, round(self.start / tick)), round(min(end, self.end / tick))


def label_like(stream: Any, source: Any) -> None:
    stream.metadata.update({key: x for key, x in source.metadata.items() if key in _LABELS})
    stream.disposition = source.disposition


def _decoded(packets: Iterator[Any]) -> Iterator[Any]:
    for packet in packets:
        with suppress(library().FFmpegError):
            yield from packet.decode()


def _as_sound(source: Any, stream: Any, packets: Iterator[Any]) -> Iterator[Any]:
    deep = [x for x in stream.codec.audio_formats if x.bits >= source.format.bits]
    stream.format, stream.rate = deep[0], source.rate
    stream.layout = f"{source.channels}c"
    for frame in chain(_decoded(packets), [None]):
        yield from stream.encode(frame)


def _as_subtitles(source: Any, stream: Any, packets: Iterator[Any]) -> Iterator[Any]:
    source.codec_context.open(strict=False)
    stream.codec_context.subtitle_header = source.codec_context.subtitle_header
    stream.codec_context.time_base = stream.time_base = source.time_base
    for packet in packets:
        if (cue := source.codec_context.decode2(packet)) is not None and len(cue):
            new = stream.codec_context.encode_subtitle(cue)
            new.pts, new.dts, new.duration = packet.pts, packet.dts, packet.duration
            new.time_base = packet.time_base
            yield new


def _within(span: Span, source: Any) -> Iterator[Any]:
    last = -math.inf
    for packet in packets_of(source):
        if packet.pts is None:
            continue
        if source.type == "subtitle" and packet.duration:
            times = packet.pts, packet.pts + packet.duration
            packet.pts, end = span.clipped(*times, packet.time_base)
            packet.duration = max(0, end - packet.pts)
            if end <= span.start / packet.time_base:
                continue
        packet.dts = packet.pts
        if packet.pts * packet.time_base >= span.end:
            return
        delay(packet, -span.start)
        # Sound starts a little before the clock does, and only subtitles may share a time.
        is_in_order = packet.dts >= last + (source.type == "audio")
        if is_in_order and (packet.dts >= 0 or not span.is_cut):
            last = packet.dts
            yield packet


@dataclass(frozen=True)
class Track:
    """One track of a file, which is copied unless it is given another `codec`."""

    path: Path
    index: int
    codec: str | None = None

    def packets(self, target: Any, span: Span) -> Iterator[Any]:
        """Asking for the first one adds the track to the `target`."""
        with opened(self.path) as container:
            source = container.streams[self.index]
            packets = _within(span, source)
            if self.codec:
                stream = target.add_stream(self.codec)
                convert = _as_sound if source.type == "audio" else _as_subtitles
                packets = convert(source, stream, packets)
            else:
                stream = target.add_stream_from_template(source)
            label_like(stream, source)
            for packet in packets:
                packet.stream = stream
                yield packet

    def fits(self, format: str) -> bool:
        """Only trying tells: FFmpeg's lists name codecs that its writers then refuse."""
        av = library()
        with suppress(InputError, av.FFmpegError), av.open(io.BytesIO(), "w", format) as trial:
            trial.mux(islice(self.packets(trial, Span()), _TRIAL_PACKETS))
            trial.start_encoding()
            trial.close()
            return True
        return False


def tracks_for(path: Path, format: str) -> tuple[list[Track], list[str]]:
    """The tracks beside the picture that this container can take, and a warning for each other."""
    with opened(path) as container:
        # FFmpeg discards the track that it has read an MP4's chapters from.
        listed = [x for x in container.streams if x.discard.name != "all"]
        others = [(x.index, x.type) for x in listed if x != container.streams.video[0]]
    kept, warnings = [], []
    for index, kind in others:
        if kind == "attachment":
            track = Track(path, index) if format == "matroska" else None
        else:
            codecs = (None, _STAND_INS[format][kind]) if kind in _STAND_INS[format] else ()
            ways = (Track(path, index, codec) for codec in codecs)
            track = next((way for way in ways if way.fits(format)), None)
        if track:
            kept.append(track)
        else:
            warnings.append(f"track {index}, of {_NAMES.get(kind, kind)}, is left out")
    return kept, warnings
