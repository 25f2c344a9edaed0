import numpy as np
import pytest
import torch
from scipy import signal

import deconv
from deconv.imaging.blur import optics
from deconv.imaging.blur.kernels import full_width_half_maximum
from deconv.imaging.blur.named import named_blur
from deconv.imaging.blur.optics import intensity
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.metadata import Metadata
from tests.scenes import kernel_error

FINE = Metadata().with_voxel_size((0.1, 0.04, 0.04))


def test_in_focus_it_is_the_airy_pattern():
    kernel = named_blur("widefield:1.2,520", FINE, (99, 99)).central.numpy()
    assert kernel_error(kernel, kernel_from_shape(f"airy:{0.61 * 0.52 / 1.2 / 0.04}")) < 1e-3


def test_along_the_axis_a_small_aperture_gives_a_squared_sinc():
    depths = np.linspace(0, 150, 40)
    along = optics.intensity(0.1, 1.0, 0.5, depths, np.zeros(1))[:, 0]
    np.testing.assert_allclose(
        along / along[0], np.sinc(depths * 0.1**2 / (2 * 0.5)) ** 2, atol=3e-3
    )


def test_a_confocal_is_narrower_and_a_watery_sample_wider():
    wide, confocal, watery = (
        torch.tensor(full_width_half_maximum(named_blur(text, FINE, (21, 41, 41)).central))
        for text in ("widefield:1.4,520", "confocal:1.4,520", "widefield:1.4,520,1.515,1.2")
    )
    assert (confocal < 0.95 * wide).all() and (watery > 1.1 * wide).all()


@pytest.mark.parametrize(
    ("text", "size", "cause"),
    [
        ("widefield:1.4,520,1.33", (0.1, 0.1), "higher immersion index"),
        ("widefield:1.4,0.52", (0.1, 0.1), "not in nm"),
        ("confocal:1.4,520", None, "--voxel-size"),
        ("confocal:1.4", (0.1, 0.1), "emission wavelength"),
        ("widefield:oil", (0.1, 0.1), "write it as"),
        ("widefield:1.4,520", (0.1, -1), "voxel size"),
    ],
)
def test_bad_optics(text, size, cause):
    with pytest.raises(deconv.InputError, match=cause):
        deconv.deblur(np.ones((30, 30)), text, voxel_size=size)


def test_a_widefield_stack_keeps_no_haze_on_its_faces():
    depths, places = np.arange(-31, 32) * 0.3, np.arange(-31, 32) * 0.2
    whole = intensity(1.4, 1.515, 0.5, depths, np.hypot(places[:, None], places).ravel())
    ball = np.square(np.indices((32, 64, 64)).T - (16, 32, 32)).sum(-1).T < 25
    light = signal.fftconvolve(2e4 * ball, whole.reshape(63, 63, 63) / whole.sum(), "same")
    stack = np.random.default_rng(0).poisson(light.clip(0) + 2).astype("f4")
    result = deconv.deblur(stack, "widefield:1.4,500", voxel_size=(0.3, 0.2, 0.2), iterations=30)
    assert result.image[[0, -1]].max() < stack[[0, -1]].max()
