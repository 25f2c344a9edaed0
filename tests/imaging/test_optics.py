from dataclasses import replace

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
from deconv.imaging.picture.metadata import Metadata, Optics
from tests.scenes import kernel_error

FINE = Metadata().with_voxel_size((0.1, 0.04, 0.04))


def test_in_focus_it_is_the_airy_pattern():
    kernel = named_blur("widefield:1.2,520", FINE, (99, 99))[0].central.numpy()
    assert kernel_error(kernel, kernel_from_shape(f"airy:{0.61 * 0.52 / 1.2 / 0.04}")) < 1e-3


def test_along_the_axis_a_small_aperture_gives_a_squared_sinc():
    depths = np.linspace(0, 150, 40)
    along = optics.intensity(0.1, 1.0, 0.5, depths, np.zeros(1))[:, 0]
    np.testing.assert_allclose(
        along / along[0], np.sinc(depths * 0.1**2 / (2 * 0.5)) ** 2, atol=3e-3
    )


def test_a_confocal_is_narrower_and_a_watery_sample_wider():
    wide, confocal, watery = (
        torch.tensor(full_width_half_maximum(named_blur(text, FINE, (21, 41, 41))[0].central))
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


def psf(text, shape=(61, 41, 41), metadata=FINE, **more):
    return named_blur(text, metadata, shape, **more)[0]


def widths(blur):
    return np.multiply(full_width_half_maximum(blur.central), (0.1, 0.04, 0.04))


@pytest.mark.parametrize(("depth", "width"), [(0, 0.60), (5, 1.01), (10, 1.28)])
def test_oil_into_water_draws_the_psf_out_with_depth(depth, width):
    blur = psf("widefield:1.4,520,1.515,1.33", depth=depth)
    assert widths(blur)[0] == pytest.approx(width, rel=0.08)
    assert blur.central.argmax() == blur.central.numel() // 2


def test_two_photon_widths_are_those_of_zipfel_williams_and_webb():
    """Their 2003 formulas give the 1/e radii of the squared intensity."""
    across = 0.325 * 0.92 / 2**0.5 / 1.1**0.91
    along = 0.532 * 0.92 / 2**0.5 / (1.33 - (1.33**2 - 1.1**2) ** 0.5)
    expected = 2 * np.log(2) ** 0.5 * np.array([along, across, across])
    np.testing.assert_allclose(widths(psf("two-photon:1.1,920,1.33")), expected, rtol=0.06)


def test_a_light_sheet_narrows_the_psf_along_depth_only():
    """Nearly Gaussian widths add as inverse squares."""
    wide, sheet = (widths(psf(text)) for text in ("widefield:0.8,520", "lightsheet:0.8,520,1.2"))
    assert sheet[0] == pytest.approx((wide[0] ** -2 + 1.2**-2) ** -0.5, rel=0.05)
    assert sheet[1] == pytest.approx(0.51 * 0.52 / 0.8, rel=0.04)


def test_a_spinning_disk_is_a_confocal_with_more_haze():
    confocal, disk = (
        psf(f"{name}:1.4,520", (61, 97, 97)) for name in ("confocal", "spinning-disk")
    )
    np.testing.assert_allclose(widths(disk), widths(confocal), rtol=0.05)
    # Behind one pinhole, a plane's light falls with the square of its distance from the focus.
    wide = psf("spinning-disk:1.4,520", (61, 97, 97), FINE.with_voxel_size((0.1, 0.12, 0.12)))
    planes = wide.central.sum((1, 2))[len(wide.central) // 2 :]
    assert planes[24] > 2 * planes[12] / 2**2


def test_an_open_pinhole_is_not_cut_short():
    """The planes' shares of the light, against those in a window that holds all of it."""
    stated = replace(FINE.with_voxel_size((0.2, 0.08, 0.08)), optics=(Optics(pinhole=8.7),))
    shares = psf("confocal:1.4,520", (61, 97, 97), stated).central.sum((1, 2))
    radii, depths = np.linspace(0, 6, 600), np.arange(-30, 31) * 0.2
    seen, lit = (intensity(1.4, 1.515, nm, depths, radii) for nm in (0.52, 0.4836))
    x, hole = np.arange(-150, 151) * 0.04, 8.7 * 0.61 * 0.52 / 1.4
    distances = np.hypot(x[:, None], x)
    whole = [
        (
            signal.fftconvolve(np.interp(distances, radii, a), distances <= hole, "same")
            * np.interp(distances, radii, b)
        ).sum()
        for a, b in zip(seen, lit, strict=True)
    ]
    assert float(shares.max()) == pytest.approx(max(whole) / sum(whole), rel=0.1)


def test_the_restoration_follows_the_psf_through_the_stack(cli):
    beads = np.zeros((80, 32, 32), "f4")
    beads[[8, 70], 16, 16] = 1e5
    np.save("beads.npy", beads)
    optics = (
        "--kernel",
        "confocal:1.4,520,1.515,1.33",
        "--voxel-size",
        "0.2,0.08,0.08",
        "--depth",
        0,
    )
    cli("blur", "beads.npy", *optics, "-o", "shot.npy")
    shot, lucy = np.load("shot.npy"), ("--method", "richardson-lucy")
    assert shot[:40].max() > 2 * shot[40:].max()
    told = cli("deblur", "shot.npy", *optics, *lucy, "-o", "a.npy", "--save-kernel", "k.npz").err
    assert "assumes a pinhole of 1 Airy unit, and excitation at 484 nm" in told
    cli("deblur", "shot.npy", "--kernel", "k.npz", *lucy, "-o", "b.npy")
    np.testing.assert_allclose(np.load("b.npy"), np.load("a.npy"), atol=10)
    first = deconv.deblur(
        shot, np.load("k.npz")["kernels"][0, 0, 0], method="richardson-lucy"
    ).image
    assert np.load("a.npy")[69:72, 15:18, 15:18].sum() > 1.5 * first[69:72, 15:18, 15:18].sum()


def test_an_unknown_name_lists_every_microscope_and_an_idle_depth_is_named():
    with pytest.raises(deconv.InputError, match="spinning-disk, two-photon, lightsheet"):
        deconv.deblur(np.ones((30, 30)), "three-photon:1,1300")
    result = deconv.deblur(np.ones((30, 30)), "widefield:0.5,520,1", voxel_size=(0.2, 0.2), depth=9)
    assert result.warnings == ("--depth has no effect unless the sample's index differs",)
