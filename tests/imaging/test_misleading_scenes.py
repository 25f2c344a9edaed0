"""The blind default on the kinds of picture that mislead a search for one kernel."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import deconv
from deconv.imaging.blur.shapes import kernel_from_shape
from tests.scenes import aligned_psnr, psnr, shoot, to_bytes


def _planet(rng):
    """Bands and clouds on a disc that darkens towards its limb."""
    down, across = np.indices((340, 340)) - 170
    clouds = ndimage.gaussian_filter(rng.normal(size=down.shape), 2)
    limb = (1 - (down**2 + across**2) / 90**2).clip(0) ** 0.3
    return 0.02 + limb * (0.6 + 0.1 * np.sign(np.sin(down / 8)) + 0.3 * clouds)


def test_a_planet_is_restored_with_one_narrow_kernel(rng):
    truth, shot = shoot(_planet(rng), kernel_from_shape("moffat:5"), 0.001)
    result = deconv.deblur((shot * 65535).astype(np.uint16))
    assert result.verdict == "solved" and result.field is None and max(result.kernel.shape) < 70
    assert aligned_psnr(result.image / 65535, truth) > psnr(shot, truth) + 2


def _rolled(scene, share):
    return ndimage.rotate(scene, 4 * share, reshape=False, order=1)


def _zoomed(scene, share):
    zoom = 1 + 0.07 * share
    return ndimage.affine_transform(scene, [zoom] * 2, (len(scene) - 1) / 2 * (1 - zoom), order=1)


@pytest.mark.parametrize(
    ("moved", "source"), [(_rolled, "a steady roll"), (_zoomed, "a steady zoom")]
)
def test_a_motion_about_a_sharp_point_is_not_called_sharp(moved, source):
    scene = data.gravel()[:340, :340] / 255
    mean = np.mean([moved(scene, share) for share in np.linspace(-0.5, 0.5, 15)], 0)
    shot, truth = (x[20:-20, 20:-20] for x in (mean, scene))
    result = deconv.deblur(to_bytes(shot))
    assert (result.verdict, result.settings["source"]) == ("solved", source)
    assert psnr(result.image / 255, truth) > psnr(shot, truth) + 1
