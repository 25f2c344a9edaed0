import hashlib
import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from PIL.ExifTags import IFD, Base
from scipy import ndimage

import deconv
from deconv.files.kernels import read_kernels
from deconv.imaging.blur.mtf import Psf
from deconv.imaging.chart.pattern import pattern
from tests import views
from tests.scenes import dead_leaves, psnr

FRAME = 320, 480


@cache
def light(width=520, **pose):
    return views.chart_light(width, FRAME, **pose)


def save(name, pixels, focal_length=50, aperture=2.8, camera="Box One"):
    exif = Image.Exif()
    exif[Base.Model] = camera
    exif.get_ifd(IFD.Exif).update(
        {Base.LensModel: "Zoom", Base.FocalLength: focal_length, Base.FNumber: aperture}
    )
    Image.fromarray(pixels).save(name, exif=exif)


def test_the_pattern_never_changes_since_charts_are_printed(cli):
    cli("chart", "-o", "chart.png")
    cells = np.array(Image.open("chart.png"))
    assert np.array_equal(cells[24:-24, 24:-24] > 0, pattern())
    assert hashlib.sha256(cells.tobytes()).hexdigest()[:16] == "5816866067f238dc"
    cli("chart")
    assert Path("chart.pdf").read_bytes().startswith(b"%PDF")
    assert "to print it" in cli("chart", "-o", "chart.jpg", code=2).err


def test_the_chart_is_noticed_from_the_side_and_partly_covered_and_its_curve_is_undone():
    covered = light(400, degrees=160, keystone=0.25).copy()
    covered[:, :510] = np.linspace(0.2, 0.6, len(covered))[:, None]
    shot = views.through_lens(covered, (0.6, 1.0))
    result = deconv.estimate_kernel(views.noisy(shot ** (1 / 2.2)))
    assert result.settings["method"] == "chart" and result.settings["tone_curve"] == "sRGB"
    assert result.mtf50 == pytest.approx([views.mtf50_of(0.6), views.mtf50_of(1.0)], rel=0.04)


@pytest.mark.parametrize(
    ("cause", "width", "sigma", "gain"),
    [("only 2.. px wide", 210, 0.4, 1), ("is clipped", 400, 0.6, 2), ("past its marks", 400, 7, 1)],
)
def test_a_chart_that_cannot_be_used_says_why(cause, width, sigma, gain):
    with pytest.raises(deconv.InputError, match=cause):
        deconv.estimate_kernel(views.noisy(gain * views.through_lens(light(width), sigma)))


def test_each_place_and_colour_has_its_mtf_and_its_fringe(cli):
    left = np.arange(FRAME[1]) < FRAME[1] / 2
    colours = [
        np.where(
            left, *(views.through_lens(light(), sigma, shift=(0, shift)) for sigma in (0.6, 1.2))
        )
        for shift in (2, 0, -1)
    ]
    save("shot.png", views.noisy(np.stack(colours, -1)))
    line = "kernel --blurry shot.png --grid 1,2 --per-channel --no-linear --report r.png --json"
    facts = json.loads(cli(*line.split()).out)
    assert len(facts["curves"]) == 12 and Path("r.png").exists()
    for curve in facts["curves"]:
        sigma = 0.6 if curve["place"][1] < FRAME[1] / 2 else 1.2
        assert curve["mtf50"] == pytest.approx(views.mtf50_of(sigma), rel=0.04)
        if curve["channel"] != "green":
            across = {"red": 2 / 3, "blue": -1 / 3}[curve["channel"]]
            assert curve["lateral_colour"] == pytest.approx((0, across), abs=0.05)
    again = json.loads(cli("mtf", facts["output"], "--json").out)
    assert [x["mtf50"] for x in again["curves"]] == [x["mtf50"] for x in facts["curves"]]
    restored = deconv.deblur(
        np.array(Image.open("shot.png")),
        deconv.KernelField(kernels=read_kernels(Path(facts["output"])).kernels, frame=FRAME),
        prior="tv",
        linear=False,
    ).image.astype(float)
    before = np.stack(colours, -1) * 255
    assert np.std(restored[..., 0] - restored[..., 2]) < np.std(before[..., 0] - before[..., 2]) / 2


def test_a_folder_of_calibrations_gives_each_picture_its_own_at_any_resolution(cli):
    Path("lenses").mkdir()
    Path("in").mkdir()
    assert "holds no calibration" in cli("batch", "in", "out", "--kernel", "lenses", code=2).err
    for focal_length, sigma in (24, 0.6), (50, 2.4):
        save("shot.png", views.noisy(views.through_lens(light(), sigma)), focal_length)
        cli("kernel", "--blurry", "shot.png", "--no-linear", "-o", f"lenses/{focal_length}.npz")
    scene = dead_leaves(480, 1).mean(-1)[:320]
    truth, shot = (views.binned(x, 2) for x in (scene, ndimage.gaussian_filter(scene, 2.4)))
    for name, facts in {
        "a": (52, 3.2),
        "b": (35, 2.8),
        "c": (50, 8),
        "d": (50, 2.8, "Box Two"),
    }.items():
        save(f"in/{name}.png", views.noisy(shot), *facts)
    told = cli("deblur", "in/a.png", "--kernel", "lenses", "-o", "a.png").err
    assert "50.npz (Box One, Zoom, 50 mm, f/2.8)" in told and "scaled" in told
    assert psnr(np.array(Image.open("a.png")) / 255, truth) > psnr(shot, truth) + 3
    cli("batch", "in", "out", "--kernel", "lenses", "--jobs", 1)
    changed = [
        x.stem
        for x in sorted(Path("in").iterdir())
        if x.read_bytes() != Path("out", x.name).read_bytes()
    ]
    assert (
        changed == ["a"] and Path("out/report.csv").read_text().count("no calibration suits") == 3
    )


def test_a_stored_calibration_opens_whole(stored):
    kernels = read_kernels(stored / "kernels-3.npz")
    assert str(kernels.lens) == "Box One, Zoom, 50 mm, f/2.8" and kernels.lens.frame == FRAME
    assert Psf(kernels.fine[0, 0, 0], kernels.oversampling).mtf50[0] == pytest.approx(
        views.mtf50_of(0.6), rel=0.03
    )
