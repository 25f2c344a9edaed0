"""Scenes from telescopes and microscopes that look like another kind."""

import imageio.v3 as iio
import numpy as np
import pytest
import torch
from scipy import ndimage

import deconv
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.picture.points import find_points
from deconv.imaging.picture.stretch import stretch_of_stars
from deconv.imaging.picture.tone import Stretch
from deconv.training.hard_scenes import nebula
from tests.scenes import dead_leaves, kernel_error, photograph, psnr, shake, shoot, stars, to_bytes

SEEING = kernel_from_shape("moffat:3.5,3")


def blurred(scene, kernel=SEEING):
    return ndimage.convolve(scene, kernel)


def test_a_merge_of_dyes_is_restored_channel_by_channel():
    dyes = np.dstack([dead_leaves(150, seed)[..., 1] for seed in range(3)])
    truth, shot = shoot(dyes, kernel_from_shape("gaussian:1.4"), 0.004)
    default, network = (
        deconv.deblur(to_bytes(shot), "gaussian:1.4", prior=prior) for prior in (None, "network")
    )
    assert len(default.settings["channels"]) == 3 and default.settings["prior"] == "student-t"
    assert psnr(default.image / 255, truth) > psnr(shot, truth) + 3
    photograph = deconv.deblur(to_bytes(dead_leaves(96, 0)), "gaussian:1.4")
    assert photograph.settings["prior"] == network.settings["prior"] == "network"


@pytest.mark.parametrize("seed", range(2))
def test_smooth_dyes_with_little_noise_are_not_taken_for_a_poster(seed):
    bumps = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(120, 120, 3)), (2, 2, 0)
    )
    shot = shoot(0.02 + (2 * bumps).clip(0), kernel_from_shape("disc:3"), 0.002)[1]
    assert deconv.deblur(to_bytes(shot), "disc:3", prior="tv").settings["kind"] == "measurement"


def test_a_bright_disc_gets_no_rim(rng):
    radii = np.hypot(*(np.indices((200, 200)) - 100))
    moon = (radii < 70) * (20_000 + 8_000 * dead_leaves(200, 1)[..., 0]) + 300
    restored = deconv.deblur(rng.poisson(blurred(moon)).astype("u2"), SEEING, as_float=True).image
    rings = [(restored / moon)[radii.round() == radius].mean() for radius in range(58, 69)]
    np.testing.assert_allclose(rings, 1, atol=0.04)


@pytest.mark.parametrize(("offset", "share"), [((5, -6), 0.35), ((0, 9), 0.5)])
def test_stars_doubled_by_a_guiding_jump_become_single(rng, offset, share):
    sky = stars((300, 300), 60, 3) * 6000
    soft = blurred(sky, kernel_from_shape("moffat:2.8,3"))
    shot = rng.poisson(soft + share * (np.roll(soft, offset, (0, 1)) - soft) + 400).astype("f4")
    restored = deconv.deblur(shot).image - 400
    gathered = ndimage.maximum_filter(25 * ndimage.uniform_filter(restored, 5), 23)
    assert np.median(gathered[sky > 0] / sky[sky > 0]) > 0.85


def test_a_lattice_of_spots_has_no_lobes(rng):
    spots = np.zeros((200, 200))
    spots[15:190:17, 15:190:17] = rng.uniform(1e4, 2e4, (11, 11))
    points = find_points(rng.poisson(blurred(spots) + 50).astype("f4"))
    assert not len(points.lobes) and len(points) > 60


def test_a_stretched_sky_is_sharpened_in_light(rng):
    sky = stars((320, 320), 150, 1) * 0.12
    light = rng.poisson((blurred(sky) + 0.004) * 1e5) / 1e5
    shot = to_bytes(Stretch.of(0.02).to_values(torch.from_numpy(light)).numpy())
    shot = iio.imread(iio.imwrite("<bytes>", np.dstack([shot] * 3), extension=".jpg", quality=93))
    result = deconv.deblur(shot)
    assert float(result.settings["tone_curve"].removeprefix("stretch")) < 0.1
    before, after = (x[..., 1].astype("f4") for x in (shot, result.image))
    assert (after[sky > 0][before[sky > 0] < 200] < 250).all()
    assert find_points(after).widths.mean() < 0.75 * find_points(before).widths.mean()


def test_blurred_stars_on_a_nebula_are_seldom_taken_for_a_stretch():
    def stretch(seed):
        scene = np.moveaxis(nebula(np.zeros((3, 384, 384)), np.random.default_rng(seed)), 0, -1)
        kernel = shake(21, seed) if seed % 2 else kernel_from_shape("disc:4.5")
        return stretch_of_stars(
            (photograph(scene.clip(0, 1), kernel)[1].mean(2) / 255).astype("f4")
        )

    assert sum(stretch(seed) is not None for seed in range(24)) <= 1


@pytest.mark.parametrize("midtones", [0.25, 0.05, 0.01])
def test_the_stretch_is_found_from_the_stars_widths(rng, midtones):
    light = 20 * midtones * (blurred(stars((320, 320), 150, 2) * 0.12) + 0.004)
    light = torch.from_numpy(rng.poisson(light * 1e6) / 1e6).clamp(0, 1)
    shot = to_bytes(Stretch.of(midtones).to_values(light).numpy())
    assert stretch_of_stars((shot / 255).astype("f4")).midtones == pytest.approx(midtones, rel=0.35)


def test_a_stretched_sky_with_a_starless_colour_is_still_sharpened(rng):
    sky = blurred(stars((320, 320), 150, 1) * 0.12)[..., None] * [1, 1, 0]
    light = torch.from_numpy(rng.poisson((sky + 0.004) * 1e5) / 1e5)
    shot = to_bytes(Stretch.of(0.02).to_values(light).numpy())
    result = deconv.deblur(shot)
    before, after = (find_points(x[..., 1].astype("f4")) for x in (shot, result.image))
    assert after.widths.mean() < 0.8 * before.widths.mean()


@pytest.mark.parametrize("radius", [2.4, 2.7, 3])
def test_defocused_points_on_black_give_their_psf(rng, radius):
    disc = kernel_from_shape(f"disc:{radius}")
    shot = rng.poisson(5e4 * blurred(stars((320, 320), 170, 3), disc)).astype("f4")
    assert kernel_error(deconv.estimate_kernel(shot, method="points").kernel, disc) < 0.05


def test_stars_on_a_ground_that_rounds_to_one_level_give_their_psf():
    shot = to_bytes(0.24 * blurred(stars((320, 320), 150, 0)) + 0.008)
    assert kernel_error(deconv.estimate_kernel(shot, method="points").kernel, SEEING) < 0.01
