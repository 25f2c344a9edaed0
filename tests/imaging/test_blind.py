import io

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage import data

import deconv
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.estimate.blind.ipalm import BlindModel
from deconv.solvers import BlockProblem
from tests.scenes import kernel_error, shake, shoot, to_bytes

CAMERA = data.camera()[20:320, 100:400] / 255


def smoothed_error(found, truth):
    """A blind kernel may lie a fraction of a pixel off, which a thin path would not forgive."""
    return kernel_error(*(ndimage.gaussian_filter(np.pad(k, 4), 1) for k in (found, truth)))


@pytest.mark.parametrize(
    "kernel",
    [shake(9, 1), shake(25, 3), kernel_from_shape("motion:17,30"), kernel_from_shape("disc:5")],
)
def test_finds_the_kernel_and_its_size(kernel):
    result = deconv.estimate_kernel(to_bytes(shoot(CAMERA, kernel, 0.01)[1]))
    assert smoothed_error(result.kernel, kernel) < 0.1 and not result.warnings


def test_copes_with_jpeg_and_clipped_highlights():
    kernel, buffer = shake(19, 3), io.BytesIO()
    blurry = shoot(1.3 * data.astronaut()[:320, 60:380] / 255, kernel, 0.005)[1]
    Image.fromarray(to_bytes(blurry)).save(buffer, "JPEG", quality=75)
    assert (
        smoothed_error(deconv.estimate_kernel(np.array(Image.open(buffer))).kernel, kernel) < 0.15
    )


def _striped():
    rows, columns = np.indices(CAMERA.shape)
    stripes = np.sin(1.9 * columns + 0.9 * rows + 6 * np.sin(rows / 60)) * (CAMERA > 0.5)
    return to_bytes(0.8 * CAMERA + 0.2 * stripes)


@pytest.mark.parametrize(
    "picture", [data.camera()[:300, 100:400], data.chelsea()[:, 50:350], _striped()]
)
def test_a_sharp_picture_comes_back_as_it_was(picture):
    result = deconv.deblur(picture)
    assert np.array_equal(result.image, picture) and result.image is not picture
    assert "left as it is" in result.warnings[0] and result.kernel.max() == 1


def test_a_sharp_subject_before_a_soft_background_is_left_alone():
    picture, (rows, columns) = data.coffee()[50:306, 150:406, 1] / 255, np.indices((256, 256))
    subject = np.hypot(rows - 128, columns - 128) < 50
    portrait = np.where(subject, picture, ndimage.gaussian_filter(picture, 2))
    assert deconv.estimate_kernel(portrait).kernel.max() == 1


def test_a_moving_subject_is_warned_of_and_a_region_finds_its_blur():
    kernel = kernel_from_shape("motion:15,0")
    sharp, blurry = shoot(data.camera()[20:330, 20:500] / 255, np.pad(kernel, 1), 0.003)
    blurry[:, 280:] = sharp[:, 280:]
    assert deconv.estimate_kernel(blurry).warnings
    result = deconv.estimate_kernel(blurry, region=(10, 0, 260, 280))
    assert smoothed_error(result.kernel, kernel) < 0.1
    assert result.settings["region"] == (10, 0, 260, 280)


def test_the_kernel_can_be_watched_and_cancelled():
    blurry, seen = shoot(CAMERA, shake(15), 0.005)[1], []

    def watch(progress):
        seen.append((progress.scale, progress.fraction, progress.kernel.copy()))
        return len(seen) == 30

    result = deconv.deblur(blurry, callback=watch)
    scales, fractions, kernels = zip(*seen, strict=True)
    assert result.status == "cancelled" and np.array_equal(result.image, blurry)
    assert len(seen) == 30 and scales[0] < scales[-1] and sorted(fractions) == list(fractions)
    assert all(kernel.sum() == pytest.approx(1, abs=1e-5) for kernel in kernels)


def test_the_papers_model_has_the_gradients_of_autograd():
    problem = BlindModel(
        torch.rand(9, 9).double(), deconv.IpalmSettings(fit_weight=10, sharpness=4)
    )
    blocks = torch.rand(11, 11).double(), torch.rand(3, 3).double()
    scene, kernel = (BlockProblem.gradient(problem, index, blocks) for index in (0, 1))
    torch.testing.assert_close(problem.gradient(0, blocks), scene)
    torch.testing.assert_close(problem.gradient(1, blocks), kernel - kernel.mean())


@pytest.mark.parametrize(
    ("method", "settings"),
    [("ipalm", {}), ("ipalm-single-scale", {"iterations": 800, "fit_weight": 2e4})],
)
def test_the_papers_model_recovers_a_kernel(method, settings):
    kernel, ipalm = shake(9, 1), deconv.IpalmSettings(**settings)
    blurry = shoot(data.camera()[60:170, 190:300] / 255, kernel, 0)[1]
    result = deconv.estimate_kernel(blurry, size=9, method=method, ipalm=ipalm)
    assert smoothed_error(result.kernel, kernel) < 0.15


def test_pictures_that_hold_no_kernel(rng):
    for cause, picture, settings in [
        ("flat", np.full((80, 80), 0.5), {}),
        ("flat", rng.normal(0.5, 0.02, (80, 80)), {}),
        ("too small", CAMERA[:15, :60], {}),
        ("too small for a kernel of 41", CAMERA[:60, :60], {"size": 41}),
        ("does not lie inside", CAMERA, {"region": (200, 200, 200, 50)}),
        ("whole number", CAMERA, {"size": 0}),
    ]:
        with pytest.raises(deconv.InputError, match=cause):
            deconv.estimate_kernel(picture, **settings)
