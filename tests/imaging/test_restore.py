from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data

import deconv
from deconv.imaging.picture import tiles
from deconv.imaging.picture.tiles import plan_tiles
from deconv.imaging.picture.tone import SRGB
from deconv.imaging.priors.similar_patches import denoise_by_likeness
from deconv.solvers.reporter import Reporter
from tests.scenes import psnr, shake, shoot, to_bytes

KERNEL = shake(13, 1)


@pytest.mark.parametrize("prior", ["tv", "student-t", "dictionary"])
def test_restores_up_to_the_borders_despite_outliers(scene, rng, prior):
    sharp, blurry = shoot(scene[:140, :140], KERNEL, 0.01)
    spotted = np.where(rng.random(blurry.shape) < 0.04, rng.random(blurry.shape), blurry)
    image = deconv.deblur(spotted, 7 * KERNEL, prior=prior).image
    rim = np.pad(np.zeros((116, 116), bool), 6, constant_values=True)
    assert psnr(image, sharp) > psnr(blurry, sharp) + 6
    assert psnr(image[rim], sharp[rim]) > psnr(blurry[rim], sharp[rim]) + 3


def test_the_learned_prior_beats_total_variation_which_beats_wiener(colour_scene):
    sharp, blurry = shoot(colour_scene, KERNEL, 0.01)
    choices = {}, {"prior": "tv"}, {"method": "wiener"}
    scores = [psnr(deconv.deblur(blurry, KERNEL, **choice).image, sharp) for choice in choices]
    assert scores[0] > scores[1] > scores[2] > psnr(blurry, sharp) + 3


def test_clipped_highlights_do_not_ring(scene):
    lit = 0.5 * scene
    lit[60:64, 150:154] = lit[150:156, 40:46] = 25
    sharp, blurry = shoot(lit, KERNEL, 0.004)
    image = deconv.deblur(to_bytes(blurry), KERNEL).image / 255
    assert psnr(image, sharp.clip(0, 1)) > psnr(blurry, sharp.clip(0, 1)) + 8


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int16, np.float32, np.float64, ">f4"])
def test_type_and_units_are_kept_and_the_input_is_not_touched(scene, dtype):
    sharp, blurry = shoot(scene[:80, :80], KERNEL, 0.005)
    gain, offset = {"u": (200, 20), "i": (9000, -4000), "f": (3e6, -1e6)}[np.dtype(dtype).kind]
    shot = (blurry * gain + offset).astype(dtype)[::-1][::-1]
    shot.flags.writeable = False
    image = deconv.deblur(shot, KERNEL).image
    assert image.dtype == np.dtype(dtype).newbyteorder("=") and image.shape == shot.shape
    assert psnr((image.astype(float) - offset) / gain, sharp) > psnr(blurry, sharp) + 5


def test_tensors_in_give_tensors_out(scene):
    result = deconv.deblur(torch.tensor(scene, requires_grad=True), KERNEL, prior="tv")
    assert isinstance(result.kernel, torch.Tensor) and result.image.dtype == torch.float64


def test_axes(colour_scene):
    picture = colour_scene[:50, :60]
    restore = partial(deconv.deblur, kernel=KERNEL, prior="tv", force=True)  # it is sharp
    usual = restore(picture).image
    first = restore(np.moveaxis(picture, -1, 0), channel_axis=0).image
    np.testing.assert_allclose(np.moveaxis(first, 0, -1), usual, atol=1e-5)
    stack = restore(np.stack([picture] * 5)).image
    assert psnr(stack[3], usual.clip(0, 1)) > 45


@pytest.mark.parametrize("prior", ["tv", "student-t"])
def test_tiles_agree_with_the_whole(monkeypatch, prior):
    blurry = shoot(data.camera()[:330, 100:430] / 255, KERNEL, 0.01)[1]
    whole = deconv.deblur(blurry, KERNEL, prior=prior).image.clip(0, 1)
    monkeypatch.setattr(tiles, "_TILE", 50_000)
    tiled = deconv.deblur(blurry, KERNEL, prior=prior)
    assert tiled.settings["tiles"] == 4 and psnr(tiled.image, whole) > 50
    assert psnr(tiled.image[150:170], whole[150:170]) > 45


@given(st.integers(1, 900), st.integers(1, 900), st.integers(4, 60), st.integers(100, 10**6))
def test_tiles_cover_every_pixel(height, width, margin, budget):
    covered = np.zeros((height, width), bool)
    for rows, columns in plan_tiles((height, width), (margin, margin), budget):
        assert 0 <= rows.start <= rows.first < rows.last <= rows.stop <= height
        covered[rows.first : rows.last, columns.first : columns.last] = True
    assert covered.all()


@pytest.mark.parametrize("choice", [{}, {"method": "wiener"}, {"noise": "poisson"}])
def test_nan_and_masked_pixels_are_left_out(scene, choice):
    sharp, blurry = shoot(scene[:120, :120], KERNEL, 0.005)
    plain = deconv.deblur(blurry, KERNEL, **choice).image
    mask = np.zeros(blurry.shape, bool)
    mask[:, 70:72] = True
    blurry[mask], blurry[30:34, 20:24] = 1e4, np.nan
    image = deconv.deblur(blurry, KERNEL, mask=mask, **choice).image
    known = ~np.isnan(blurry)
    assert np.array_equal(np.isnan(image), ~known)
    assert psnr(image[known], sharp[known]) > psnr(plain, sharp) - 1


def test_linear_light_suits_a_blur_that_happened_in_it(scene):
    blurry = shoot(SRGB.to_light(torch.from_numpy(scene)).numpy(), KERNEL, 0.0005)[1]
    shot, sharp = to_bytes(SRGB.to_values(torch.from_numpy(blurry)).numpy()), scene[6:-6, 6:-6]
    stored, linear = (deconv.deblur(shot, KERNEL, linear=on).image / 255 for on in (False, True))
    assert psnr(linear, sharp) > psnr(stored, sharp) + 0.5


@pytest.mark.parametrize(("prior", "gain"), [("student-t", 8), ("dictionary", 6.5), ("tv", 6.5)])
def test_denoising_measures_the_noise_and_removes_hot_pixels(scene, rng, prior, gain):
    noisy = scene + rng.normal(scale=0.1, size=scene.shape)
    before, noisy[20, 180] = psnr(noisy, scene), 30
    result = deconv.denoise(noisy, prior=prior)
    assert result.settings["sigma"] == pytest.approx(0.1, rel=0.06)
    assert psnr(result.image, scene) > before + gain
    assert abs(result.image - scene)[15:26, 175:186].max() < 0.15


def test_denoising_agrees_between_tiles_that_start_on_odd_pixels(monkeypatch, scene, rng):
    noisy = scene[:90, :198] + rng.normal(scale=0.1, size=(90, 198))
    whole = deconv.denoise(noisy).image.clip(0, 1)
    monkeypatch.setattr(tiles, "_TILE", 10_300)
    tiled = deconv.denoise(noisy)
    assert tiled.settings["tiles"] == 2 and psnr(tiled.image, whole) > 55


def test_similar_patches_repair_a_first_estimate_that_lost_contrast(rng):
    clean = torch.tensor(np.tile(rng.random((3, 3)), (1, 25, 25))).float()
    noisy, first = clean + 0.1 * torch.randn_like(clean), 0.25 + clean / 2
    second = denoise_by_likeness(noisy, first, 0.1, (0, 0), Reporter())
    assert psnr(second.numpy(), clean.numpy()) > 30


def test_denoising_takes_out_blotches_wider_than_a_patch(rng):
    clean = np.linspace(0.1, 0.9, 160) * np.ones((160, 1))
    noisy = clean + rng.normal(scale=0.1, size=clean.shape)
    # The patch prior alone gives 37 dB.
    assert psnr(deconv.denoise(noisy, sigma=0.1).image, clean) > 38.5


def test_clipped_shadows_do_not_hide_the_noise(scene, rng):
    shot = to_bytes(1.2 * scene - 0.2 + rng.normal(scale=0.08, size=scene.shape))
    measured = deconv.denoise(shot, prior="tv").settings["sigma"]
    assert measured == pytest.approx(0.08 * 255, rel=0.07)


def test_thin_lines_are_not_hot_pixels():
    wires = np.full((40, 40), 0.8)
    wires[:, 11] = wires[25] = 0.1
    np.testing.assert_allclose(deconv.denoise(wires, sigma=0.002).image, wires, atol=0.02)


def test_a_noiseless_picture_comes_through_denoising(scene):
    assert psnr(deconv.denoise(scene, sigma=0).image, scene) > 50


def test_colour_gains_from_being_colour(colour_scene, rng):
    clean = colour_scene[:100, :100]
    noisy = clean + rng.normal(scale=0.1, size=clean.shape)
    alone = np.stack([deconv.denoise(noisy[..., c], sigma=0.1).image for c in range(3)], -1)
    assert psnr(deconv.denoise(noisy, sigma=0.1).image, clean) > psnr(alone, clean) + 1


def test_sigma_of_integers_is_in_grey_levels_or_a_share_of_white(scene):
    shot = to_bytes(scene[:40, :40])
    levels, share = (deconv.denoise(shot, sigma=sigma).image for sigma in (25.5, 0.1))
    assert np.array_equal(levels, share)


@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (9, 9, 2), (40, 40, 4)])
@pytest.mark.parametrize("level", [0.0, 7.0])
def test_tiny_and_flat_pictures_stay_as_they_are(shape, level):
    flat, kernel = np.full(shape, level), np.ones((1, min(3, shape[1])))
    choices = {}, {"noise": "poisson"}, {"method": "richardson-lucy"}, {"method": "wiener"}
    for result in (deconv.denoise(flat), *(deconv.deblur(flat, kernel, **c) for c in choices)):
        np.testing.assert_allclose(result.image, flat, atol=0.02)


PICTURE = np.ones((30, 30))


@pytest.mark.parametrize(
    ("cause", "image", "kernel", "settings"),
    [
        ("all zero", PICTURE, np.zeros((3, 3)), {}),
        ("larger than the picture", PICTURE, np.ones((31, 3)), {}),
        ("NaN or infinity", PICTURE, np.full((3, 3), np.nan), {}),
        ("negative", PICTURE, [[0, -1, 0], [-1, 5, -1]], {}),
        ("3 axes, more than", PICTURE, np.ones((3, 3, 3)), {}),
        ("channel_axis=None", np.ones((30, 30, 3)), np.ones((3, 3, 3)), {}),
        ("could be colour or width", np.ones((30, 30, 8)), KERNEL, {}),
        ("rows and columns", np.ones(30), KERNEL, {}),
        ("real numbers", PICTURE * 1j, KERNEL, {}),
        ("every pixel is NaN", PICTURE * np.nan, KERNEL, {}),
        ("mask has the shape", PICTURE, KERNEL, {"mask": np.ones((5, 5))}),
        ("unknown prior", PICTURE, KERNEL, {"prior": "wavelet"}),
        ("strength must be above 0", PICTURE, KERNEL, {"strength": -1}),
        ("needs Poisson", PICTURE, KERNEL, {"background": 3, "noise": "gaussian"}),
        ("no tpu device", PICTURE, KERNEL, {"device": "tpu"}),
    ],
)
def test_bad_input(cause, image, kernel, settings):
    with pytest.raises(deconv.InputError, match=cause):
        deconv.deblur(image, kernel, **settings)


def test_print_on_a_white_page_is_not_taken_for_lights():
    page = np.where(data.page()[:, 190:] > 140, 1.0, 0.1)
    sharp, blurry = shoot(page, shake(7, 1), 0.004)
    assert psnr(deconv.deblur(to_bytes(blurry), shake(7, 1)).image / 255, sharp) > 30
