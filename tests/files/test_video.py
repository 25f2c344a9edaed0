"""A video that is written anew keeps all that its source had."""

import sys
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from skimage import data

from deconv.errors import InputError
from deconv.files.reading import Wanted
from deconv.files.video import VideoFile, pixels_of
from deconv.files.video_writing import VideoWriter

FACE = data.astronaut()[20:212:3, 120:360:3].copy()
WHOLE = range(sys.maxsize)
HDR10 = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"


def save(name, pictures=(FACE,) * 4, codec="libx264", sounds=(), start=0, prepare=None, **settings):
    """At 25 frames a second. `prepare` may return packets of tracks that it adds."""
    with av.open(name, "w") as clip:
        options = {"crf": "10", "x265-params": "log-level=none"} | settings.pop("options", {})
        video = clip.add_stream(codec, 25, options, **settings)
        video.height, video.width = pictures[0].shape[:2]
        tracks = [clip.add_stream(each, 48000, layout="stereo") for each in sounds]
        more = prepare and prepare(clip)
        for number, picture in enumerate(pictures, 25 * start):
            frame = av.VideoFrame.from_ndarray(picture, "rgb24")
            frame.pts, frame.time_base = number, Fraction(1, 25)
            clip.mux(video.encode(frame))
            for track in tracks:
                noise = np.random.default_rng(number).integers(-9999, 9999, (1, 3840), np.int16)
                sound = av.AudioFrame.from_ndarray(noise, "s16", "stereo")
                sound.sample_rate, sound.pts = 48000, 1920 * number
                sound.time_base = Fraction(1, 48000)
                clip.mux(track.encode(sound))
        for stream in video, *tracks:
            clip.mux(stream.encode())
        clip.mux(more or [])


def rewritten(source, target, part=WHOLE, replacement=lambda number: None):
    video = VideoFile(Path(source), Wanted())
    writer = VideoWriter(Path(target), video, part)
    writer.write(replacement)
    return [*video.notes, *writer.warnings]


def decoded(name, **which):
    with av.open(name) as clip:
        return list(clip.decode(**which or {"video": 0}))


def test_a_grey_title_does_not_take_the_colour_of_what_follows():
    title = np.dstack([FACE[..., 1]] * 3)
    save("a.mp4", [title, FACE])
    save("grey.mp4", [title, title])
    for name, axes in ("a.mp4", 3), ("grey.mp4", 2):
        video = VideoFile(Path(name), Wanted())
        assert [raster.pixels.ndim for _, raster in video.read([0, 1])] == [axes] * 2
        assert [pixels.ndim for pixels in pixels_of(list(video.decoded()))] == [axes] * 2


def test_a_track_with_no_decoder_is_named_before_the_work():
    save("a.mp4", sounds=["aac"] * 2)
    head, mark, tail = Path("a.mp4").read_bytes().rpartition(b"stsd")
    Path("a.mp4").write_bytes(
        head + mark + tail.replace(b"mp4a", b"apac").replace(b"esds", b"dapa")
    )
    writer = VideoWriter(Path("b.mp4"), VideoFile(Path("a.mp4"), Wanted()), WHOLE)
    assert writer.warnings == ["track 2, of sound, is left out"]
    writer.write(lambda number: None)
    assert decoded("b.mp4", audio=0)


def test_a_picture_that_cannot_be_encoded_is_refused_before_the_work():
    save("a.mkv", [np.zeros((2, 16400, 3), "u1")], "ffv1")
    with pytest.raises(InputError, match="cannot encode 16400×2"):
        VideoWriter(Path("b.mp4"), VideoFile(Path("a.mkv"), Wanted()), WHOLE)


@pytest.mark.parametrize("codec", ["libx264", "mpeg4"])
def test_an_avi_with_b_frames_keeps_their_order(codec):
    save("a.avi", [FACE // 2 + 10 * n for n in range(9)], codec, max_b_frames=2)
    assert not rewritten("a.avi", "b.mkv")
    frames = decoded("b.mkv")
    assert np.diff([frame.time for frame in frames]) == pytest.approx([0.04] * 8)
    assert np.diff([x.to_ndarray(format="rgb24").mean() for x in frames]).min() > 5


@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
@pytest.mark.parametrize("mirror", [False, True])
def test_every_orientation_is_read_and_kept(degrees, mirror):
    save("a.mov", prepare=lambda clip: clip.streams.video[0].set_display_rotation(degrees, mirror))
    shown = np.rot90(FACE, degrees // 90)[:, :: -1 if mirror else 1]
    for name in "b.mp4", "b.mkv":
        rewritten("a.mov", name)
        pixels = next(VideoFile(Path(name), Wanted()).read([0]))[1].pixels
        assert abs(pixels - shown.astype(int)).mean() < 8


def test_hevc_keeps_hdr10_and_is_tagged_for_apple():
    settings = f"log-level=none:master-display={HDR10}:max-cll=1000,400"
    tags = {"color_primaries": 9, "color_trc": 16, "colorspace": 9, "pix_fmt": "yuv420p10le"}
    save("a.mp4", codec="libx265", options={"x265-params": settings}, **tags)
    rewritten("a.mp4", "b.mov", range(1, 3), lambda number: FACE.astype("u2") * 257)
    old, new = decoded("a.mp4")[0], decoded("b.mov")[0]
    for name in "MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL":
        assert bytes(new.side_data[name]) == bytes(old.side_data[name])
    with av.open("b.mov") as clip:
        assert clip.streams.video[0].codec_tag == "hvc1"
        assert {tag: getattr(clip.streams.video[0], tag) for tag in tags} == tags


@pytest.mark.parametrize(
    ("codec", "stored", "written"),
    [
        ("libx264", "yuv420p", "yuv420p"),
        ("libx264", "yuv422p10le", "yuv422p10le"),
        ("libx264", "yuv444p", "yuv444p"),
        ("mjpeg", "yuvj422p", "yuvj422p"),
        ("png", "rgb24", "yuv444p"),
        ("png", "gray", "yuvj420p"),
    ],
)
def test_the_sampling_stays_and_restored_frames_are_as_bright_as_kept_ones(codec, stored, written):
    save("a.mov", [FACE // 2 + 40] * 2, codec, pix_fmt=stored)
    source = pixels_of(decoded("a.mov"))[1]
    step = np.iinfo(source.dtype).max // 255
    rewritten("a.mov", "b.mkv", replacement=lambda number: source + 20 * step if number else None)
    frames = decoded("b.mkv")
    assert frames[0].format.name == written
    errors = [(x.astype(int) - source).mean((0, 1)) / step for x in pixels_of(frames)]
    assert abs(errors[0]).max() < 0.5 and abs(errors[1] - 20).max() < 0.5


@pytest.mark.parametrize(("order", "setting"), [(2, "tff=1"), (3, "bff=1")])
def test_interlacing_is_kept(order, setting):
    graph = {"x264-params": setting}
    save("a.ts", options=graph, flags=av.codec.context.Flags.interlaced_dct)
    rewritten("a.ts", "b.mkv", replacement=lambda number: FACE)
    assert all(frame.interlaced_frame for frame in decoded("b.mkv"))
    with av.open("a.ts") as old, av.open("b.mkv") as new:
        assert new.streams.video[0].field_order == old.streams.video[0].field_order


@pytest.mark.parametrize("target", ["b.mkv", "b.mp4"])
@pytest.mark.parametrize("part", [WHOLE, range(5), range(10, 15), range(20, sys.maxsize)])
def test_a_broadcast_starts_at_zero_and_its_sound_is_cut_with_it(part, target):
    save("a.ts", [FACE] * 25, sounds=["aac"], start=600)
    rewritten("a.ts", target, part)
    seconds = len(range(25)[part.start : part.stop]) / 25
    with av.open(target) as clip:
        assert clip.duration / 1e6 == pytest.approx(seconds, abs=0.06)
    assert sum(x.samples for x in decoded(target, audio=0)) == pytest.approx(
        48000 * seconds, abs=2100
    )


def test_recordings_that_were_joined_follow_each_other():
    for name, start in ("a.ts", 600), ("b.ts", 3):
        save(name, [FACE] * 25, sounds=["mp2"], start=start)
    Path("both.ts").write_bytes(Path("a.ts").read_bytes() + Path("b.ts").read_bytes())
    rewritten("both.ts", "c.mp4")
    assert len(decoded("c.mp4")) == 50
    assert [decoded("c.mp4", **{x: 0})[-1].time for x in ("video", "audio")] == pytest.approx(
        [2, 2], abs=0.15
    )


def test_sound_is_interleaved():
    save("a.mp4", [FACE[:16, :16]] * 400, sounds=["mp2"])
    rewritten("a.mp4", "b.mkv")
    with av.open("b.mkv") as clip:
        times = [packet.pts * packet.time_base for packet in clip.demux() if packet.size]
    assert abs(np.diff(times)).max() < 1


@pytest.mark.parametrize("target", ["b.mkv", "b.mp4"])
def test_sound_that_the_container_cannot_hold_is_converted_without_loss(target):
    save("a.m2ts", sounds=["pcm_bluray"])
    assert not rewritten("a.m2ts", target)

    def samples(name):
        packed = av.AudioResampler("s16")
        return np.hstack(
            [y.to_ndarray() for x in decoded(name, audio=0) for y in packed.resample(x)]
        )

    assert np.array_equal(samples(target), samples("a.m2ts"))


def with_subtitles(clip):
    clip.streams.audio[0].metadata["language"] = "dan"
    track = clip.add_mux_stream("subrip", time_base=Fraction(1, 1000))
    track.metadata["language"], track.disposition = "fra", av.stream.Disposition.forced
    clip.set_chapters(
        [
            {
                "id": n,
                "start": n,
                "end": n + 1,
                "time_base": Fraction(2, 5),
                "metadata": {"title": x},
            }
            for n, x in enumerate("AB")
        ]
    )
    cue = av.Packet("Été".encode())
    cue.pts, cue.dts, cue.duration, cue.time_base, cue.stream = (
        300,
        300,
        400,
        track.time_base,
        track,
    )
    return [cue]


@pytest.mark.parametrize("steps", [["b.mkv"], ["b.mp4"], ["b.mov", "c.mkv"], ["b.mp4", "c.mp4"]])
def test_subtitles_languages_and_chapters_are_kept_and_cut(steps):
    save("a.mkv", [FACE] * 20, sounds=["aac"], prepare=with_subtitles)
    assert not rewritten("a.mkv", steps[0], range(11, 20))
    if steps[1:]:
        assert not rewritten(*steps)
    with av.open(steps[-1]) as clip:
        assert (clip.streams.audio[0].language, clip.streams.subtitles[0].language) == (
            "dan",
            "fra",
        )
        assert [chapter["metadata"]["title"] for chapter in clip.chapters()] == ["B"]
        cue = next(clip.demux(subtitles=0))
        assert cue.decode()[0].dialogue.decode() == "Été"
        assert float((cue.pts + cue.duration) * cue.time_base) == pytest.approx(0.26, abs=0.03)
