"""deconv deblur on a video, and the other ways to combine frames."""

import json
from fractions import Fraction
from pathlib import Path

import av
import imageio.v3 as iio
import numpy as np
import pytest

from deconv.jobs.video import VideoJob, frame_range
from deconv.options import Options
from deconv.pipelines.combining import clips
from deconv.solvers.reporter import Reporter
from tests.scenes import dead_leaves, psnr, shaky_clip, through_air, to_bytes

BT709 = 1
TIMES = [0, 40, 80, 130, 160, 200]  # in ms, and uneven as a phone's are


def save_clip(name, frames):
    with av.open(name, "w") as container:
        video = container.add_stream("libx264", 25, options={"crf": "12"})
        video.height, video.width = frames[0].shape[:2]
        video.time_base = video.codec_context.time_base = Fraction(1, 1000)
        video.codec_context.colorspace = video.codec_context.color_primaries = BT709
        video.set_display_rotation(90)
        sound = container.add_stream("aac", 16_000, layout="mono")
        tone = av.AudioFrame.from_ndarray(np.sin(np.arange(4096, dtype="f4"))[None], "fltp", "mono")
        tone.sample_rate, tone.pts = 16_000, 0
        for time, pixels in zip(TIMES, frames, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame = frame.reformat(format="yuv420p", dst_colorspace=BT709)
            frame.pts, frame.time_base = time, Fraction(1, 1000)
            container.mux(video.encode(frame))
        container.mux([*video.encode(), *sound.encode(tone), *sound.encode()])


def decoded(name):
    with av.open(name) as container:
        return list(container.decode(video=0))


def sound_of(name):
    with av.open(name) as container:
        return [bytes(packet) for packet in container.demux(audio=0)]


@pytest.fixture(scope="module")
def clip():
    return shaky_clip(dead_leaves(230, 4), len(TIMES))


def test_a_clip_is_sharper_and_keeps_its_sound_timing_rotation_and_colours(cli, clip):
    save_clip("a.mp4", clip[1])
    told = cli("deblur", "a.mp4", "--json")
    assert "6 frames take about" in told.err and json.loads(told.out)["restored"] >= 4
    before, after = decoded("a.mp4"), decoded("a_deblurred.mp4")
    assert [round(1000 * frame.time) for frame in after] == TIMES
    assert (after[0].rotation, after[0].colorspace) == (90, BT709)
    assert sound_of("a_deblurred.mp4") == sound_of("a.mp4")
    old, new = (
        np.array([x.to_ndarray(format="rgb24") for x in each]) / 255 for each in (before, after)
    )
    inside = np.s_[:, 20:-20, 20:-20]
    assert psnr(new[inside], clip[0][inside]) > psnr(old[inside], clip[0][inside]) + 2
    assert abs((new - clip[0]).mean((0, 1, 2))).max() < 0.01


def test_a_part_of_a_clip_carries_on_after_an_interruption(clip, monkeypatch):
    save_clip("a.mp4", clip[1])
    calls = []
    monkeypatch.setattr(clips, "GROUP", 2)
    monkeypatch.setattr("deconv.jobs.video.GROUP", 2)

    def inverted(self, frames, reporter):
        calls.append(reporter())
        return [255 - frame for frame in frames]

    def job():
        return VideoJob(Path("a.mp4"), Path("b.mkv"), frame_range("1:5"), Options())

    monkeypatch.setattr(clips.ClipRestorer, "restored", inverted)
    assert job().run(lambda progress: progress.fraction >= 0.5) is None
    assert not Path("b.mkv").exists()
    assert job().run() == (4, []) and calls == [False, True, False]
    frames = [255 - frame.to_ndarray(format="rgb24") for frame in decoded("b.mkv")]
    assert psnr(np.array(frames) / 255, np.array(clip[1][1:5]) / 255) > 30
    assert not list(Path().glob(".*"))


def test_what_a_video_cannot_take_gets_one_line(cli, clip):
    save_clip("a.mp4", clip[1])
    refusals = {
        "a.mp4 -o b.png": "end a video's name",
        "a.mp4 --frames 3": "FIRST:END",
        "a.mp4 --frames 9:": "no frame 9",
        "a.mp4 --kernel disc:2": "cannot be used on a video",
        "http://127.0.0.1:1/a.mp4": "no such file",
    }
    for command, cause in refusals.items():
        assert cause in cli("deblur", *command.split(), code=2).err


def test_a_batch_combines_each_subfolder(cli):
    for name, seed in ("moon", 0), ("mars", 1):
        Path("in", name).mkdir(parents=True)
        for number, frame in enumerate(through_air(dead_leaves(64, seed)[..., 1], 5)):
            iio.imwrite(f"in/{name}/{number}.png", to_bytes(frame))
    Path("in/notes.txt").write_text("clear sky")
    command = "batch", "in", "out", "--combine", "--case", "turbulence", "--no-restore", "--json"
    facts = json.loads(cli(*command, "--jobs", 1).out)
    assert (facts["done"], facts["passed_over"]) == (2, ["notes.txt"])
    assert iio.imread("out/mars.png").shape == (64, 64)
    assert json.loads(cli(*command).out)["unchanged"] == 2
    assert "without --combine" in cli("batch", "in", "out", "--keep", 0.5, code=2).err


def test_a_clip_that_opens_on_a_small_title_keeps_its_colour(cli, clip):
    title = np.pad(np.full((16, 56, 3), 255, "u1"), ((40, 40), (20, 20), (0, 0)))
    shots = [frame[:96, :96].copy() for frame in (to_bytes(clip[0][0]), *clip[1][:3])]
    save_clip("a.mp4", [0 * title, title, *shots])
    assert json.loads(cli("deblur", "a.mp4", "-o", "b.mp4", "--json").out)["restored"]
    for frame, shot in zip(decoded("b.mp4")[2:], shots, strict=True):
        assert np.ptp(frame.to_ndarray(format="rgb24"), 2).mean() > 0.9 * np.ptp(shot, 2).mean()


def test_the_fields_of_an_interlaced_frame_are_restored_apart(monkeypatch):
    def only_bright(self, fields, reporter):
        assert all(np.ptp(field) == 0 for field in fields)
        return [field + 1 if field.max() > 100 else None for field in fields]

    monkeypatch.setattr(clips.ClipRestorer, "restored", only_bright)
    frames = [np.tile(np.uint8(rows)[:, None], (4, 8)) for rows in ((10, 200), (20, 30))]
    woven, kept = clips.ClipRestorer(Options()).restored_by_fields(frames, Reporter())
    assert kept is None and woven[:, 0].tolist() == [10, 201] * 4
