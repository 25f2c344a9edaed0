"""Frames that differ in more than their blur, and folders that hold more than frames."""

import json
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from scipy import ndimage

import deconv
from deconv.files.sequences import frame_files
from deconv.imaging.frames.focus import FocusStack
from tests.scenes import dead_leaves, psnr, stars, to_bytes

SKY = 100 + ndimage.gaussian_filter(np.pad(stars((100, 100), 20, 4) * 9000, 14), 1.5)


@pytest.mark.parametrize(
    ("radius", "end", "ground"), [(22, 80, 0.03), (12, 300, 0.03), (20, 90, 1)]
)
def test_a_planet_that_drifts_out_of_the_frame_comes_out_whole(rng, radius, end, ground):
    rows, columns = np.indices((96, 96)) - 48
    planet = (np.hypot(rows, columns) < radius) * (0.5 + 0.1 * np.sin(rows / 2))
    planet *= -1 if ground > 0.5 else 1
    frames = [
        ndimage.shift(ndimage.gaussian_filter(planet, rng.uniform(1, 2)), (0, across), order=1)
        for across in np.linspace(-15, end, 30)
    ]
    frames = [to_bytes(0.9 * ground + x + rng.normal(0, 0.004, x.shape)) for x in frames]
    result = deconv.combine(frames, restore=False)
    light = (result.image - np.median(result.image)).sum() / 255
    assert light == pytest.approx(planet.sum(), rel=0.05) and len(result.warnings) < 7


def bracket(rng, count, zoom=0.0):
    """Of a slope, whose nth strip is sharp in the nth frame."""
    truth = ndimage.gaussian_filter(dead_leaves(180, 5)[:128, :, 1], 0.6)
    ladder = np.array([ndimage.gaussian_filter(truth, width) for width in np.arange(41) / 10])
    columns, frames = np.arange(180), []
    for number, focus in enumerate((np.arange(count) + 0.5) * 180 / count):
        frame = ladder[(abs(columns - focus) / 4.5).astype(int), :, columns].T
        scale = 1 + zoom * number
        frame = ndimage.affine_transform(frame, [scale] * 2, (1 - scale) * np.array([64, 90]))
        frames.append(to_bytes(frame + rng.normal(0, 0.004, frame.shape)))
    return truth, frames


def test_each_part_of_a_focus_bracket_is_as_good_as_in_its_best_frame(rng):
    truth, frames = bracket(rng, 3)
    result = deconv.combine([frames[1], to_bytes(dead_leaves(180, 9)[:128, :, 1]), *frames[::2]])
    assert result.settings["case"] == "focus" and "frame 1 is left out" in result.warnings[0]
    for number, frame in enumerate(frames):
        part = np.s_[:, 60 * number : 60 * number + 60]
        assert psnr(result.image[part] / 255, truth[part]) >= psnr(frame[part] / 255, truth[part])


def test_a_near_thing_and_its_background_keep_their_places_and_tones(rng):
    """A lens blurs the light, so bright things grow in the values, and the exposure flickers."""
    near, far = (dead_leaves(160, seed) ** 2.2 for seed in (6, 7))
    radii = np.hypot(*(np.indices((160, 160)) - 80))
    cover = (radii < 45)[..., None] * 1.0

    def soft(light):
        return ndimage.gaussian_filter(light, (3, 3, 0))

    lights = cover * near + (1 - cover) * soft(far), soft(cover * near) + (1 - soft(cover)) * far
    frames = [to_bytes((gain * x) ** (1 / 2.2)) for gain, x in zip((1, 0.8), lights, strict=True)]
    result = deconv.combine(frames, reference=0, restore=False)
    assert result.settings["case"] == "focus" and result.frames[1].shift == (0, 0)
    for light, part in (near, radii < 33), (far, radii > 57):
        assert psnr(result.image[part] / 255, light[part] ** (1 / 2.2)) > 42


def test_a_long_bracket_is_followed_through_the_zoom_of_its_lens(rng):
    truth, frames = bracket(rng, 18, zoom=-0.004)
    result = deconv.combine(frames, reference=0, restore=False)
    assert (result.settings["case"], result.settings["frames"]) == ("focus", 18)
    inside = np.s_[10:-10, 10:-10]
    assert psnr(result.image[inside] / 255, truth[inside]) > 36


def test_a_zoom_is_found_though_no_part_is_as_sharp_in_both_frames():
    light, is_left = dead_leaves(200, 3)[..., 1] ** 2.2, np.arange(200) < 100
    soft = ndimage.gaussian_filter(light, 2)
    near, far = np.where(is_left, light, soft), np.where(is_left, soft, light)
    zoomed = ndimage.affine_transform(far, [0.99] * 2, 0.995, mode="mirror").clip(0)
    frames = [torch.from_numpy(x[None] ** (1 / 2.2)).float() for x in (near, zoomed)]
    ((*_, warp),) = FocusStack(frames[0]).added([(1, frames[1])])
    np.testing.assert_allclose(warp.matrix[:2, :2], np.eye(2) / 0.99, atol=4e-4)


@pytest.mark.parametrize("unstated", ["", "TOP-DOWN"])
def test_each_mosaic_has_its_own_offset_and_row_order(cli, rng, unstated):
    gains = np.tile([[1, 0.5], [0.5, 0.2]], (64, 64))
    for number, (offset, order) in enumerate([(0, unstated), (1, unstated), (0, "BOTTOM-UP")]):
        mosaic = rng.poisson(np.roll(SKY, number, 1) * np.roll(gains, offset, (0, 1))).astype("u2")
        header = {"BAYERPAT": "RGGB", "XBAYROFF": offset, "YBAYROFF": offset, "ROWORDER": order}
        fits.writeto(f"{number}.fits", mosaic[:: -1 if number == 2 else 1], fits.Header(header))
    assert not cli("combine", "0.fits", "1.fits", "2.fits", "--no-restore", "-o", "s.fits").err
    stack = fits.getdata("s.fits")
    light = (stack - np.median(stack, (1, 2), keepdims=True)).sum((1, 2))
    np.testing.assert_allclose(light / light[0], [1, 0.5, 0.2], 0.1)


def test_frames_of_the_moon_follow_the_row_order_of_the_reference(cli):
    moon = dead_leaves(64, 2)[..., 1].astype("f4")
    for number, (order, step) in enumerate([("TOP-DOWN", 1), ("BOTTOM-UP", -1)]):
        fits.writeto(f"{number}.fits", moon[::step], fits.Header({"ROWORDER": order}))
    flags = "--reference", 1, "--case", "turbulence", "--no-restore", "-o", "s.fits"
    assert not cli("combine", "0.fits", "1.fits", *flags).err
    assert psnr(fits.getdata("s.fits"), moon[::-1]) > 35


def test_a_stack_has_the_total_exposure_and_no_planes_of_one_frame(cli, rng):
    for number in range(3):
        planes = {"SCI": rng.poisson(SKY), "ERR": SKY**0.5, "DQ": 0 * SKY, "WCSDVARR": np.eye(3)}
        units = [fits.ImageHDU(x.astype("f4"), name=name) for name, x in planes.items()]
        primary = fits.PrimaryHDU(header=fits.Header({"EXPTIME": 60, "OBJECT": "M1"}))
        fits.HDUList([primary, *units]).writeto(f"{number}.fits")
    cli("combine", "0.fits", "1.fits", "2.fits", "--no-restore", "-o", "s.fits")
    with fits.open("s.fits") as units:
        assert [unit.name for unit in units] == ["PRIMARY", "SCI", "WCSDVARR"]
        assert [unit.header["TOTALEXP"] for unit in units[:2]] == [180, 180]
        assert units[0].header["OBJECT"] == "M1" and np.array_equal(units[2].data, np.eye(3))


def test_what_no_frame_has_data_for_keeps_its_mark(cli, rng):
    for number in range(3):
        frame = rng.poisson(SKY).astype("i2")
        frame[:4], frame[60 + 9 * number, :50] = -9999, -9999
        tifffile.imwrite(f"{number}.tif", frame, extratags=[(42113, "s", 0, "-9999")])
    cli("combine", "0.tif", "1.tif", "2.tif", "--no-restore", "-o", "s.tif")
    stack = tifffile.imread("s.tif")
    assert (stack[:4] == -9999).all() and stack[8:-2, 2:-2].min() > 50


def test_an_earlier_result_is_not_taken_for_a_frame(cli, rng):
    for number in range(3):
        iio.imwrite(f"{number}.png", rng.poisson(SKY).astype("u2"))

    def frames_used(*arguments):
        return len(json.loads(cli("combine", *arguments, "--no-restore", "--json").out)["frames"])

    assert frames_used(".") == frames_used("0.png", "1.png", "2.png") == 3
    assert frames_used(*sorted(Path().glob("*.png"))) == 3
    named = ".", "-o", "stack.png", "--save-kernel", "psf.tif"
    assert frames_used(*named) == frames_used(*named) == frames_used(".") == 3
    assert "one of the inputs" in cli("combine", ".", "-o", "1.png", code=2).err


def test_results_of_other_pictures_are_frames():
    names = [Path("monday_combined.png"), Path("tuesday_denoised.png")]
    for name in names:
        name.touch()
    assert frame_files(Path()) == names
