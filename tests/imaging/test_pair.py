import json
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data, transform

import deconv
from deconv.imaging.blur.mtf import Psf
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.jobs.kernels import save_blur
from tests import views
from tests.scenes import dead_leaves, kernel_error, shake, shoot, to_bytes


@pytest.mark.parametrize("size", [11, 12])
def test_a_planted_kernel_comes_back_in_its_place_and_orientation(scene, rng, size):
    kernel = np.pad(shake(11), (size - 11, 0))
    sharp, blurry = shoot(scene, shake(11), 0.001)
    blurry = np.where(rng.random(blurry.shape) < 0.1, rng.random(blurry.shape), blurry)
    result = deconv.estimate_kernel(blurry, sharp=sharp, size=size)
    assert np.sum((result.kernel - kernel) ** 2) < 2e-3 * np.sum(kernel**2)
    assert result.kernel.min() >= 0 and result.kernel.sum() == pytest.approx(1)
    assert result.pair.shift == (0, 0) and 0.08 < result.pair.outlier_share < 0.13


def test_colour_crops_shift_exposure_and_clipping():
    kernel = shake(19, 1)
    sharp, blurry = shoot(data.astronaut() / 255, kernel, 0.003)
    sharp, blurry = sharp[40:, :-10], 1.2 * blurry[:-30, 25:] + 0.03
    result = deconv.estimate_kernel(to_bytes(blurry), sharp=to_bytes(sharp))
    assert kernel_error(result.kernel, kernel) < 3e-3
    assert result.pair.shift == (40, -25) and result.pair.explained > 0.99
    assert (result.pair.gain, result.pair.offset) == pytest.approx((1.2, 0.03), abs=0.01)


@pytest.mark.parametrize(("degrees", "zoom"), [(2.5, 1.0), (-0.6, 1.03)])
def test_rotation_and_zoom(degrees, zoom):
    scene, kernel = ndimage.gaussian_filter(data.camera() / 255, 0.6), shake(15, 2)
    turned = transform.rescale(
        transform.rotate(scene, degrees, order=3, mode="reflect"), zoom, order=3
    )
    result = deconv.estimate_kernel(shoot(turned, kernel, 0.002)[1][20:-20, 20:-20], sharp=scene)
    assert result.pair.rotation == pytest.approx(degrees, abs=0.03)
    assert result.pair.zoom == pytest.approx(zoom, abs=1e-3)
    # The fraction of the shift stays in the kernel.
    steps = np.arange(-4, 5) / 8
    moved = (ndimage.shift(kernel, (y, x), order=1) for y in steps for x in steps)
    assert min(kernel_error(result.kernel, truth) for truth in moved) < 0.03


@pytest.mark.parametrize("seed", [0, 2])
def test_a_few_long_edges_do_not_bend_the_warp(seed):
    screen = np.pad(np.full((230, 290), 0.75), ((70, 100), (50, 60))) + 0.15
    scene = ndimage.rotate(screen, 9 + seed, reshape=False, mode="nearest", order=1)
    kernel = shake(21, seed)
    sharp, blurry = shoot(scene + 0.08 * dead_leaves(400, seed)[..., 1], kernel, 0.005)
    result = deconv.estimate_kernel(blurry, sharp=sharp)
    assert result.pair.shift == (0, 0) and result.pair.explained > 0.99
    assert (result.pair.rotation, result.pair.zoom) == pytest.approx((0, 1), abs=1e-3)


@pytest.mark.parametrize(
    "kernel", [shake(151, 1), kernel_from_shape("gaussian:3"), np.ones((1, 1))]
)
def test_the_size_is_found(kernel):
    sharp = data.astronaut()[..., 1] / 255
    blurry = signal.fftconvolve(np.pad(sharp, len(kernel) // 2, "reflect"), kernel, "valid")
    assert kernel_error(deconv.estimate_kernel(blurry, sharp=sharp).kernel, kernel) < 0.02


def test_a_pair_of_volumes(rng):
    sharp, kernel = ndimage.gaussian_filter(rng.random((36, 60, 60)), 0.7), rng.random((3, 5, 5))
    kernel /= kernel.sum()
    blurry = ndimage.convolve(sharp, kernel)[2:, :, 3:]
    result = deconv.estimate_kernel(blurry, sharp=sharp)
    assert kernel_error(result.kernel, kernel) < 0.01 and result.pair.shift == (-2, 0, -3)


def test_bad_pairs(scene, rng):
    sharp, blurry = shoot(scene, shake(11), 0.005)
    for cause, first, second in [
        ("swap", blurry, sharp),
        ("same scene", data.coins()[:190, :190] / 255, blurry),
        ("same scene", rng.random(sharp.shape), blurry),
        ("sharp picture is flat", np.full_like(sharp, 0.4), blurry),
        ("too small", sharp[:8, :8], blurry[:8, :8]),
    ]:
        with pytest.raises(deconv.InputError, match=cause):
            deconv.estimate_kernel(second, sharp=first)
    with pytest.raises(ValueError, match="larger than the picture"):
        deconv.estimate_kernel(blurry, sharp=sharp, size=301)


WALL = ndimage.gaussian_filter(dead_leaves(360, 3).mean(-1), 0.6)
FRONT, DISC = views.seen(WALL, (240, 240)), kernel_from_shape("disc:3")


def found_from(later, kernel, sharp=FRONT, **options):
    blurry = views.noisy(views.blurred(later, kernel), 1)
    return deconv.estimate_kernel(blurry, sharp=views.noisy(sharp), **options)


def test_an_intruder_is_left_out_and_shown(scene):
    later = FRONT.copy()
    later[40:190, 60:135] = scene[:150, :75]
    result = found_from(later, shake(15))
    assert kernel_error(result.kernel, shake(15)) < 0.01
    rim = len(result.kernel) // 2
    moved = np.pad(result.moved, rim)
    assert moved[40:190, 60:135].mean() > 0.9 and moved[:, 160:].mean() < 0.03


@pytest.mark.parametrize(
    "pose",
    [{"degrees": 130, "zoom": 1.2}, {"keystone": 0.12, "barrel": 0.04}],
    ids=["turned", "from the side"],
)
def test_any_view_under_uneven_light(pose):
    later = views.seen(WALL, (240, 240), **pose) * np.linspace(1, 0.6, 240)
    result = found_from(later, DISC, WALL)
    assert kernel_error(result.kernel, DISC) < 0.01 and result.settings["tone_curve"] == "none"
    assert result.pair.rotation == pytest.approx(pose.get("degrees", 0), abs=0.2)
    truth = Psf(DISC).mtf50
    assert result.mtf50 == pytest.approx(truth, rel=0.02)
    assert all(0 < bar < 0.03 * x for bar, x in zip(result.mtf50_error, truth, strict=True))


def test_a_finer_pattern_gives_the_psf_beyond_the_pixel_grid(rng):
    target = rng.random((200, 200)) > 0.5
    light = np.pad(0.1 + 0.7 * target.repeat(2, 0).repeat(2, 1), 160, constant_values=0.5)
    shot = views.through_lens(views.seen(light, (720, 720), degrees=92, order=1), 0.25, 6)
    result = deconv.estimate_kernel(views.noisy(shot), sharp=target, linear=False)
    assert result.fine.oversampling == 4 and result.kernel.max() > 0.7
    assert result.mtf50 == pytest.approx([views.mtf50_of(0.25)] * 2, rel=0.05)


def test_a_checkerboard_gives_one_kernel_and_not_its_copies():
    y, x = np.indices((960, 960)) // 110
    board = 0.1 + 0.7 * views.binned((y + x) % 2, 4)
    assert kernel_error(found_from(board, DISC, board).kernel, DISC) < 0.01


def test_a_pair_that_cannot_vouch_for_a_kernel_is_refused_with_its_cause():
    y, x = np.indices((720, 720)) - 360
    edge = 0.2 + 0.6 * views.binned(y + 0.3 * x > 0, 4)
    with pytest.raises(deconv.InputError, match=r"all edges .* at 17°.*every direction"):
        found_from(edge, DISC, edge)
    with pytest.raises(deconv.InputError, match="both pictures are blurry"):
        found_from(
            FRONT[:180, :180],
            kernel_from_shape("motion:13,30"),
            views.blurred(FRONT, DISC)[:180, :180],
        )


def test_a_noisier_pair_has_a_more_uncertain_kernel_and_a_png_keeps_that(cli):
    blurry = views.blurred(FRONT, shake(15))
    clean, grainy = (
        deconv.estimate_kernel(views.noisy(blurry, 1, sigma), sharp=views.noisy(FRONT, 2, sigma))
        for sigma in (0.002, 0.03)
    )
    assert 0 < 2 * clean.uncertainty < grainy.uncertainty < 0.4
    save_blur(Path("k.png"), grainy)
    np.save("b.npy", blurry[:60, :60])
    facts = json.loads(cli("deblur", "b.npy", "--kernel", "k.png", "--json").out)
    assert facts["settings"]["kernel_uncertainty"] == pytest.approx(grainy.uncertainty, abs=1e-3)


def test_a_small_pair_that_lines_up_is_taken(scene):
    sharp = scene[40:73, 30:80]
    found = deconv.estimate_kernel(views.blurred(sharp, shake(7)), sharp=sharp)
    assert kernel_error(found.kernel, shake(7)) < 0.02
