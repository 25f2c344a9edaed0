import imageio.v3 as iio
import numpy as np
import pytest
import torch
from skimage import data

import deconv
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.restore import checker
from deconv.imaging.restore.checker import width_of
from tests.scenes import photograph, psnr, shake

SCENE, KERNEL = data.astronaut()[20:230, 100:400] / 255, shake(15, 3)
STEADY = np.pad([[1.0]], 7)


def test_a_sharp_photograph_that_is_given_a_kernel_comes_back_as_it_was():
    shot = photograph(SCENE, STEADY)[1]
    result, forced = (deconv.deblur(shot, KERNEL, force=force) for force in (False, True))
    np.testing.assert_array_equal(result.image, shot)
    assert result.settings["given_back"] == 1 and not result.blur_map.any()
    assert "left as it was" in result.warnings[0]
    assert psnr(forced.image / 255, shot / 255) < 25 and not forced.warnings


def test_only_the_part_that_was_harmed_is_given_back():
    (truth, sharp), shot = photograph(SCENE, STEADY), photograph(SCENE, KERNEL)[1]
    shot[:, 150:] = sharp[:, 150:]
    result = deconv.deblur(shot, KERNEL)
    assert psnr(result.image[:, 200:] / 255, shot[:, 200:] / 255) > 50
    after, before = (psnr(x[:, :100] / 255, truth[:, :100]) for x in (result.image, shot))
    assert after > before + 3 and 0.35 < result.settings["given_back"] < 0.7


def test_a_right_kernel_and_a_measurement_are_not_held_back():
    shot = photograph(SCENE, KERNEL)[1]
    np.testing.assert_array_equal(
        *(deconv.deblur(shot, KERNEL, force=x).image for x in (False, True))
    )
    counts = (4000 * SCENE[:80, :80, 1] + 100).astype(np.int32)
    result = deconv.deblur(counts, KERNEL, prior="tv")
    assert result.settings["kind"] == "measurement" and "given_back" not in result.settings


def test_an_amount_blends_any_result_with_the_shot():
    shot = photograph(SCENE[:80, :80], KERNEL)[1].astype("f4") / 255
    jobs = (
        lambda **given: deconv.deblur(shot, KERNEL, prior="tv", force=True, **given),
        lambda **given: deconv.deblur(shot, KERNEL, prior="tv", out=shot * 0, **given),
        lambda **given: deconv.denoise(shot, prior="tv", **given),
    )
    for job in jobs:
        whole, part = job(), job(amount=0.25)
        np.testing.assert_allclose(part.image, 0.75 * shot + 0.25 * whole.image, atol=1e-5)
        assert part.warnings == whole.warnings
    with pytest.raises(deconv.InputError, match="from 0 to 1"):
        deconv.denoise(shot, amount=2)


def test_a_cut_out_is_not_held_back_along_its_edge():
    shot, outside = photograph(SCENE, KERNEL)[1], np.hypot(*np.indices((196, 286)) - 98) > 90
    assert "given_back" not in deconv.deblur(shot, KERNEL, mask=outside).settings


def test_a_field_is_as_wide_as_its_outer_kernels():
    nodes = torch.from_numpy(np.stack([KERNEL, STEADY, KERNEL])).float()
    assert width_of(Blur(nodes[None, :, None], (100, 300))) >= width_of(Blur.of(nodes[0])) - 2 > 7


def test_the_good_restoration_of_a_real_photograph_is_kept_whole(samples):
    line = Blur.of(torch.from_numpy(kernel_from_shape("motion:35,0")).float(), uncertainty=1)
    assert "given_back" not in deconv.deblur(iio.imread(samples / "clock.png"), line).settings


def test_streaks_that_were_gathered_into_saturated_lamps_are_not_given_back():
    scene = 0.3 * SCENE
    for row, column in np.random.default_rng(0).integers(25, (185, 275), (40, 2)):
        scene[row : row + 2, column : column + 2] = 5, 4, 2
    shot = photograph(scene, wide := shake(35, 2))[1]
    assert "given_back" not in deconv.deblur(shot, wide).settings


@pytest.mark.parametrize("rounding", [-1e-8, -1e-9, 0])
def test_rounding_far_from_any_lamp_adds_no_light(monkeypatch, rounding):
    monkeypatch.setattr(checker, "gaussian_blur", lambda x, sigma: x + rounding)
    dark = torch.zeros(8, 8)
    assert checker._light_above_white(dark, dark, 15).abs().max() < 1e-6
