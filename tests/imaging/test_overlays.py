"""What is in a frame but not in its scene: captions, bars, transparency and interlacing."""

from functools import cache

import imageio.v3 as iio
import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage import data

import deconv
from deconv.imaging.blind.layers.overlays import without_streaks
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.picture.borders import plain_border
from deconv.imaging.picture.interlace import is_interlaced
from deconv.imaging.picture.picture import Picture
from deconv.imaging.simulate.camera import Camera
from tests.scenes import dead_leaves, gain_within, photograph, shake, to_bytes

KERNEL = kernel_from_shape("motion:13,60")
TRUTH, SHOT = photograph(dead_leaves(240, 3), KERNEL)
EVERYWHERE = np.ones(SHOT.shape[:2], bool)


def as_jpeg(picture):
    return iio.imread(iio.imwrite("<bytes>", picture, extension=".jpg", quality=92))


@cache
def bare(known):
    return deconv.deblur(as_jpeg(SHOT), KERNEL if known else None).image


def test_a_time_stamp_is_kept_and_does_not_mislead():
    stamped = Image.fromarray(SHOT)
    ImageDraw.Draw(stamped).text(
        (8, 190), "CAM 2  07:41:09", "yellow", font_size=22, stroke_width=1
    )
    letters, stamped = (np.array(stamped) != SHOT).any(-1), as_jpeg(np.array(stamped))
    result = deconv.deblur(stamped)
    assert np.mean(result.image[letters] == stamped[letters]) > 0.95
    assert np.mean(result.blur_map[letters] == 0) > 0.95
    assert gain_within(np.s_[:170], result.image, bare(False), TRUTH) > -1


@pytest.mark.parametrize(
    ("known", "down", "across", "level"),
    [(True, 35, 0, 16), (True, 0, 21, 0), (True, 13, 13, 255), (False, 13, 13, 255)],
)
def test_bars_and_frames_stay_and_do_not_ring(known, down, across, level):
    framed = as_jpeg(np.pad(SHOT, [(down,), (across,), (0,)], constant_values=level))
    border = np.pad(~EVERYWHERE, [(down,), (across,)], constant_values=True)
    image = deconv.deblur(framed, KERNEL if known else None).image
    assert np.array_equal(image[border], framed[border])
    rim = np.pad(~EVERYWHERE[10:-10, 10:-10], 10, constant_values=True)
    # The same pixels: a border moves JPEG's blocks, which alone costs a decibel.
    alone = deconv.deblur(framed[~border].reshape(SHOT.shape), KERNEL if known else None).image
    assert gain_within(rim, image[~border].reshape(SHOT.shape), alone, TRUTH) > -1


def test_a_blurred_edge_to_an_even_sky_is_no_bar():
    scene = dead_leaves(240, 3).copy()
    scene[:60] = 1.0
    assert plain_border(Picture.of(photograph(scene, KERNEL)[1])) is None
    assert plain_border(Picture.of(SHOT)) is None


@pytest.mark.parametrize("flags", [(), ("--kernel", "motion:13,60")])
def test_transparent_pixels_are_no_data(cli, flags):
    opaque = np.hypot(*(np.indices(SHOT.shape[:2]) - 113)) < 100
    iio.imwrite("a.png", cutout := np.dstack([SHOT * opaque[..., None], to_bytes(1.0 * opaque)]))
    cli("deblur", "a.png", *flags)
    image = iio.imread("a_deblurred.png")
    assert np.array_equal(image[~opaque], cutout[~opaque])
    assert gain_within(opaque, image[..., :3], bare(bool(flags)), TRUTH) > -1.2


@pytest.mark.parametrize("moved", [np.s_[:], np.s_[60:160]], ids=["a pan", "a subject"])
def test_an_interlaced_frame_is_restored_from_its_fields(moved):
    truth, shot = photograph(data.astronaut()[:250, 100:350] / 255, np.pad([[1.0]], 1))
    woven = shot.copy()
    woven[moved][1::2] = np.roll(shot, 6, 1)[moved][1::2]
    result = deconv.deblur(woven)
    assert "interlaced" in " ".join(result.warnings)
    assert gain_within(np.s_[:, 8:-8], result.image, woven, truth) > 8


def test_the_zipper_pattern_of_demosaicing_is_not_interlacing():
    scene = np.where(np.indices((200, 200, 1))[1] // 5 % 2, (0.9, 0.1, 0.1), (0.1, 0.8, 0.9))
    shot = photograph(scene, np.pad([[1.0]], 1), Camera(photons=1e5, mosaic=True, gamma=2.2))[1]
    assert not is_interlaced(Picture.of(shot))


def test_scan_lines_and_noise_are_not_interlacing(rng):
    lined = SHOT.copy()
    lined[1::2] //= 2
    noise = to_bytes(rng.random(SHOT.shape))
    assert not any(is_interlaced(Picture.of(x)) for x in (SHOT, lined, noise, data.brick()))


@pytest.mark.parametrize("seed", range(4))
def test_a_lamps_streak_is_no_overlay_but_a_caption_is(seed):
    page, kernel = Image.new("1", (240, 120)), shake(21, seed)
    ImageDraw.Draw(page).text((10, 8), "GATE 4 - 11:10", 1, font_size=20, stroke_width=1)
    caption, lamp = np.array(page), np.zeros((120, 240))
    lamp[80:83, 100:103] = 40
    streak = ndimage.binary_dilation(ndimage.convolve(lamp, kernel) > 1, iterations=2)
    kernel = torch.from_numpy(kernel).float()
    assert np.array_equal(without_streaks(torch.from_numpy(caption | streak), kernel), caption)
    assert without_streaks(torch.from_numpy(streak), kernel) is None
