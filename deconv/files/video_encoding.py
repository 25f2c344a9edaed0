"""Encoding frames as another video's were: its sampling, colours, fields and orientation."""

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deconv.files.video import array_of, converted, display_matrix, library

_ENCODERS = {"hevc": "libx265", "h264": "libx264"}
_QUALITY = "16"  # the rate factor at which the video hardly differs from its frames
_COLOUR_TAGS = ("color_primaries", "color_trc", "colorspace", "color_range")
_BT709, _LIMITED, _FULL = 1, 1, 2
_TOP_FIRST = 2  # of FFmpeg's field orders, which state interlacing from this one on
_PER_SCENE = {"DOVI_METADATA": "Dolby Vision", "DYNAMIC_HDR_PLUS": "HDR10+"}


def _pixel_format(encoder: Any, frame: Any) -> str:
    """The nearest to the frame's own. Colour can be halved only along an even side."""
    fitting = [
        x.name
        for x in encoder.video_formats
        if x.name.startswith(("yuv4", "gray"))
        and not (frame.width % 2 and x.chroma_width(2) == 1)
        and not (frame.height % 2 and x.chroma_height(2) == 1)
    ]
    return str(library().codec.find_best_pix_fmt_of_list(fitting, frame.format.name)[0].name)


def _hdr10(frame: Any, is_hevc: bool) -> list[str]:
    """The mastering display and the light levels, as x265 or x264 takes them."""
    settings = []
    if display := frame.side_data.get("MASTERING_DISPLAY_METADATA"):
        ratios = [n / (d or 1) for n, d in struct.iter_unpack("2i", bytes(display)[:80])]
        red, green, blue, white = (
            f"({x * 5e4:.0f},{y * 5e4:.0f})" for x, y in np.reshape(ratios[:8], (4, 2))
        )
        nits = f"({ratios[9] * 1e4:.0f},{ratios[8] * 1e4:.0f})"
        name = "master-display" if is_hevc else "mastering-display"
        settings.append(f"{name}=G{green}B{blue}R{red}WP{white}L{nits}")
    if levels := frame.side_data.get("CONTENT_LIGHT_LEVEL"):
        peak, mean = struct.unpack("2I", levels)
        settings.append(f"{'max-cll' if is_hevc else 'cll'}={peak},{mean}")
    return settings


def losses(frame: Any) -> list[str]:
    lost = [f"{name} data" for key, name in _PER_SCENE.items() if frame.side_data.get(key)]
    has_alpha = any(component.is_alpha for component in frame.format.components)
    return [f"its {x} is not kept" for x in lost + ["transparency"] * has_alpha]


def stream_like(target: Any, source: Any, first: Any, rate: Any) -> Any:
    """A new video track of `target`, for frames like the `first` one of the track `source`."""
    stream = target.add_stream(_ENCODERS.get(source.codec_context.name, "libx264"), rate)
    encoder, is_hevc = stream.codec_context, source.codec_context.name == "hevc"
    encoder.width, encoder.height = first.width, first.height
    encoder.pix_fmt = _pixel_format(encoder.codec, first)
    stream.time_base = encoder.time_base = source.time_base
    if source.sample_aspect_ratio:
        encoder.sample_aspect_ratio = source.sample_aspect_ratio
    for tag in _COLOUR_TAGS:
        setattr(encoder, tag, getattr(first, tag))
    if first.format.is_rgb or first.format.has_palette:
        encoder.colorspace, encoder.color_range = _BT709, _LIMITED
    elif first.format.name.startswith(("yuvj", "gray")):
        encoder.color_range = _FULL
    if first.interlaced_frame or source.codec_context.field_order >= _TOP_FIRST:
        encoder.field_order = source.codec_context.field_order
        encoder.flags |= library().codec.context.Flags.interlaced_dct
    settings = ":".join(["log-level=none"] * is_hevc + _hdr10(first, is_hevc))
    encoder.options = {"crf": _QUALITY, "a53cc": "1", f"x26{4 + is_hevc}-params": settings}
    if is_hevc and target.format.name != "matroska":
        encoder.codec_tag = "hvc1"  # Apple's players refuse FFmpeg's own choice, hev1
    stream.set_display_matrix(display_matrix(first))
    return stream


def _planes(frame: Any) -> Iterator[NDArray[Any]]:
    dtype = np.uint16 if frame.format.components[0].bits > 8 else np.uint8
    for plane in frame.planes:
        yield np.frombuffer(plane, dtype).reshape(plane.height, -1)[:, : plane.width]


def encodable(frame: Any, pixels: NDArray[Any] | None, stream: Any) -> Any:
    """`frame` as the stream takes it, showing these `pixels` if there are any.

    Only the change is added to the frame's own samples. So it keeps its flags and captions, and
    whatever the way through RGB rounds or clips cannot set it apart from the frames that stay.
    """

    def for_stream(frame: Any) -> Any:
        frame.colorspace = stream.colorspace if frame.format.is_rgb else frame.colorspace
        return converted(frame, stream.pix_fmt, dst_color_range=stream.color_range)

    def planes_of(rgb: NDArray[Any]) -> Iterator[NDArray[Any]]:
        format = "rgb48le" if rgb.itemsize > 1 else "rgb24"
        return _planes(for_stream(library().VideoFrame.from_ndarray(rgb, format)))

    before = None if pixels is None else array_of(frame, in_colour=pixels.ndim == 3)
    frame = for_stream(converted(frame, "rgb24") if frame.format.has_palette else frame)
    if pixels is not None and before is not None:
        if pixels.ndim == 2:
            before, pixels = (np.dstack([grey] * 3) for grey in (before, pixels))
        frame.make_writable()  # the decoder still predicts from it
        white = 2 ** frame.format.components[0].bits - 1
        for own, old, new in zip(_planes(frame), planes_of(before), planes_of(pixels), strict=True):
            own[:] = (own + (new.astype(np.int32) - old)).clip(0, white)
    frame.pict_type = 0
    return frame
