import numpy as np
import pytest
from scipy import ndimage

import deconv
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.picture import Picture
from tests.scenes import kernel_error, psnr, shake, shoot, stars


@pytest.mark.parametrize(("dtype", "top"), [(np.uint8, 255), (np.uint16, 4095), (np.float32, 250)])
def test_one_small_lamp_in_a_large_picture_is_seen_to_be_clipped(rng, dtype, top):
    picture = rng.uniform(0, 200, (1500, 2000)).astype(dtype)
    picture[220:240, 320:340] = top
    assert Examination(Picture.of(picture)).ceiling == top


@pytest.mark.parametrize(
    ("scale", "dtype"),
    [(255, "i8"), (9e5, "u4"), (200, "u2"), (1e-10, "f4"), (1e-60, "f8"), (1e30, "f4")],
)
def test_any_units_give_the_same_kernel_and_picture(scene, scale, dtype):
    sharp, blurry = shoot(scene[:120, :120], shake(9), 0.003)
    first, second = ((x.clip(0) * scale + 0.5 * (scale > 1)).astype(dtype) for x in (sharp, blurry))
    found = deconv.estimate_kernel(second, sharp=first)
    assert kernel_error(found.kernel, shake(9)) < 0.01 and found.pair.gain == pytest.approx(
        1, abs=0.02
    )
    result = deconv.deblur(second, found, prior="tv")
    assert psnr(result.image / np.float64(scale), sharp) > psnr(blurry, sharp) + 6
    assert 0.002 < result.settings["sigma"] / scale < 0.02


def test_photon_counts_in_physical_units(rng):
    kernel = shake(9)
    counts = rng.poisson(ndimage.convolve(300 * stars((80, 80), 12, 0) + 20, kernel)).astype(float)
    usual, tiny = (
        deconv.deblur(counts * unit, kernel, background=20 * unit) for unit in (1, 1e-24)
    )
    np.testing.assert_allclose(tiny.image * 1e24, usual.image, atol=0.01 * usual.image.max())
