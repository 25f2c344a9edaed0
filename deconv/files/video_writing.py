"""Writing a video like another: with its sound, timing, rotation and colour tags."""

from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.files.disk import writing
from deconv.files.video import VideoFile, library, opened

_CONTAINERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska"}
_ENCODERS = {"hevc": "libx265", "h264": "libx264"}
_QUALITY = {"crf": "16", "x265-params": "log-level=none"}  # hardly differs from the frames
_COLOUR_TAGS = ("color_primaries", "color_trc", "colorspace", "color_range")

Replacement = Callable[[int], NDArray[Any] | None]
"""Gives new pixels, as they are stored, for a frame's number. None keeps the frame."""


def suffix_for(path: Path) -> str:
    return path.suffix if path.suffix.lower() in _CONTAINERS else ".mkv"


def check_video_output(path: Path) -> None:
    if path.suffix.lower() not in _CONTAINERS:
        raise InputError(f"{path}: end a video's name in {', '.join(_CONTAINERS)}")


def _video_like(target: Any, source: Any, first: Any) -> Any:
    name = _ENCODERS.get(source.codec_context.name, "libx264")
    deep = max(component.bits for component in first.format.components) > 8
    odd = first.width % 2 or first.height % 2
    stream = target.add_stream(name, source.guessed_rate or 25, options=_QUALITY)
    stream.width, stream.height = first.width, first.height
    stream.pix_fmt = f"yuv{444 if odd else 420}p{'10le' * deep}"
    stream.time_base = stream.codec_context.time_base = source.time_base
    if source.sample_aspect_ratio:
        stream.codec_context.sample_aspect_ratio = source.sample_aspect_ratio
    for tag in _COLOUR_TAGS:
        setattr(stream.codec_context, tag, getattr(source.codec_context, tag))
    if first.rotation:
        stream.set_display_rotation(first.rotation)
    return stream


def _encodable(frame: Any, pixels: NDArray[Any] | None, stream: Any) -> Any:
    new = frame
    if pixels is not None:
        kinds = ("gray", "gray16le") if pixels.ndim == 2 else ("rgb24", "rgb48le")
        new = library().VideoFrame.from_ndarray(pixels, kinds[pixels.itemsize > 1])
    colours = {"dst_colorspace": frame.colorspace, "dst_color_range": frame.color_range}
    new = new.reformat(format=stream.pix_fmt, **colours)
    new.time_base, new.pict_type = frame.time_base, 0
    return new


def write_video(path: Path, video: VideoFile, part: range, replacement: Replacement) -> list[str]:
    """The frames of this `part`, whole or not at all. Returns a warning for each thing lost."""
    av, warnings, format = library(), [], _CONTAINERS[path.suffix.lower()]
    with opened(video.path) as source, writing(path) as file, av.open(file, "w", format) as target:
        target.metadata.update(source.metadata)
        stream, sounds, start, end = None, {}, Fraction(0), Fraction(0)
        for track in source.streams:
            if track.type == "audio" and track.codec_context.name in target.supported_codecs:
                sounds[track.index] = target.add_stream_from_template(track)
            elif track is not source.streams.video[0]:
                warnings.append(f"a track of {track.type} is left out")
        for number, frame in zip(range(part.stop), video.decoded(), strict=False):
            if number < part.start:
                continue
            step = 1 / (source.streams.video[0].guessed_rate or Fraction(25))
            time = number * step if frame.pts is None else frame.pts * frame.time_base
            if stream is None:
                stream = _video_like(target, source.streams.video[0], frame)
                start = time if part.start else start
            new, end = _encodable(frame, replacement(number), stream), time + step
            new.pts = round((time - start) / frame.time_base)
            target.mux(stream.encode(new))
        if stream is None:
            raise InputError(f"it has no frame {part.start}")
        target.mux(stream.encode())
        is_cut = part.stop < video.count
        for packet in source.demux(*(source.streams[index] for index in sounds)) if sounds else ():
            if packet.dts is None or packet.stream.index not in sounds:
                continue
            time, shift = packet.pts * packet.time_base, round(start / packet.time_base)
            if (not part.start or time >= start) and (not is_cut or time < end):
                packet.pts, packet.dts = packet.pts - shift, packet.dts - shift
                packet.stream = sounds[packet.stream.index]
                target.mux(packet)
    return warnings
