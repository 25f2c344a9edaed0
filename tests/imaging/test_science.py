import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data
from skimage.restoration import richardson_lucy

import deconv
from deconv.imaging.blur import kernels
from deconv.imaging.blur.measured import prepare_kernel
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.picture import tiles
from deconv.imaging.priors.steering import SteeredPenalty
from tests.scenes import filaments, shoot, stars

PSF = kernel_from_shape("gaussian:1.5")
INNER = np.s_[..., 12:-12, 12:-12]


def error(image, truth):
    return np.mean((image - truth)[INNER] ** 2)


@pytest.fixture
def sky(rng):
    truth = 200 * stars((128, 128), 25, 0) + 100 * filaments((128, 128), 4, 0) + 10
    return truth, rng.poisson(ndimage.convolve(truth, PSF)).astype(float)


def test_richardson_lucy_agrees_with_scikit_image(sky, rng):
    kernel = rng.random((5, 5))
    kernel /= kernel.sum()
    ours = deconv.deblur(sky[1], kernel, method="richardson-lucy", iterations=8).image
    theirs = richardson_lucy(sky[1], kernel, 8, clip=False)
    np.testing.assert_allclose(ours[35:-35, 35:-35], theirs[35:-35, 35:-35], rtol=2e-3)


def test_inertia_gets_further_in_fewer_steps(sky):
    truth, counts = sky
    plain, inertial = (
        deconv.deblur(counts, PSF, method="richardson-lucy", iterations=steps, inertia=on).image
        for steps, on in ((60, False), (25, True))
    )
    assert error(inertial, truth) < error(plain, truth)


@pytest.mark.parametrize(("gain", "bias"), [(1, 0), (5e4, 0), (0.01, -0.1)])
def test_poisson_beats_richardson_lucy_and_keeps_the_flux(sky, gain, bias):
    truth, counts = sky
    best = min(error(richardson_lucy(counts, PSF, n, clip=False), truth) for n in (20, 80, 320))
    result = deconv.deblur(counts * gain + bias, PSF, noise="poisson")
    image = (result.image - bias) / gain
    assert error(image, truth) < best / 10**0.1
    assert image.sum() == pytest.approx(counts.sum(), rel=0.01) and image.min() >= 0


def test_photon_noise_is_recognised(sky, scene, rng):
    def chosen(picture, **settings):
        return deconv.deblur(picture, PSF, iterations=1, **settings).settings["noise"]

    truth, counts = sky
    assert chosen(counts) == chosen(counts / 1000 - 5) == chosen(scene, background=0) == "poisson"
    threads = 300 * filaments(truth.shape, 12, 0) + 10
    evenly_noisy = ndimage.convolve(threads, PSF) + rng.normal(scale=5, size=truth.shape)
    assert chosen(evenly_noisy) == chosen(shoot(scene, PSF, 0.01)[1]) == "gaussian"
    assert chosen(counts, prior="tv") == chosen(counts, sigma=3) == "gaussian"


def test_an_extended_scene_keeps_its_shadows_and_does_not_speckle(rng):
    truth = 2.0 * data.moon()[:160, :200]
    counts = rng.poisson(ndimage.convolve(truth, PSF)).astype(float)
    best = min(error(richardson_lucy(counts, PSF, n, clip=False), truth) for n in (2, 3, 5, 10))
    result = deconv.deblur(counts, PSF, noise="poisson")
    assert result.settings["background"] == 0 and error(result.image, truth) < best


def test_a_hot_pixel_does_not_become_a_star(sky):
    spotted = sky[1].copy()
    spotted[40, 90] = 5000
    plain, image = (deconv.deblur(x, PSF, noise="poisson").image for x in (sky[1], spotted))
    assert abs(image - plain)[35:46, 85:96].max() < 0.01 * 5000


def test_the_faces_of_a_volume_gather_no_light_from_outside(rng):
    truth = 500 * ndimage.gaussian_filter(filaments((24, 48, 48), 12, 6), 0.7) + 3
    kernel = kernel_from_shape("gaussian:2,1.3,1.3")
    counts = rng.poisson(ndimage.convolve(truth, kernel, mode="mirror")).astype(np.float32)
    image = deconv.deblur(counts, kernel, noise="poisson").image
    assert image.sum() == pytest.approx(truth.sum(), rel=0.01)


def test_nothing_falls_below_a_given_background(sky):
    assert deconv.deblur(sky[1], PSF, noise="poisson", background=10).image.min() >= 10 - 1e-4


@pytest.mark.parametrize("shape", [(9, 8), (5, 6, 7), (1, 2, 7)])
def test_the_steered_majorant_is_symmetric_and_ignores_constants(shape):
    u, v, w = torch.randn(3, 1, *shape, dtype=torch.float64)
    majorant = SteeredPenalty(torch.ones_like(u[0])).majorant(u)

    def gradient(x):
        majorant.add_gradient(x, total := torch.zeros_like(x))
        return total

    torch.testing.assert_close((gradient(v) * w).sum(), (v * gradient(w)).sum())
    assert (gradient(v) * v).sum() > 0 and not gradient(torch.ones_like(v)).any()


def test_peaks_that_outgrow_the_type_are_not_clipped(sky):
    counts = (sky[1] * 60_000 / sky[1].max()).astype(np.uint16)
    result = deconv.deblur(counts, PSF, noise="poisson")
    assert result.image.max() > 100_000 and "floats" in result.warnings[0]


def test_a_bright_star_is_no_outlier(rng):
    truth = 1e5 * np.pad(stars((80, 80), 8, 1), 8) + 50
    shot = ndimage.convolve(truth, kernel := kernel_from_shape("gaussian:0.9")) + rng.normal(
        size=truth.shape
    )
    image = deconv.deblur(shot, kernel, noise="gaussian").image
    assert (
        image.sum() == pytest.approx(shot.sum(), rel=0.01)
        and error(image, truth) < error(shot, truth) / 2
    )


@pytest.mark.parametrize("choice", [{"noise": "gaussian"}, {"noise": "poisson", "iterations": 40}])
def test_a_volume_whole_and_in_tiles(rng, monkeypatch, choice):
    truth = 4000 * ndimage.gaussian_filter(filaments((20, 40, 110), 5, 0), 0.8) + 20
    kernel = kernel_from_shape("gaussian:1.6,1,1")
    counts = rng.poisson(ndimage.convolve(truth, kernel)).astype(np.float32)
    whole = deconv.deblur(counts, kernel, **choice).image
    assert error(whole, truth) < error(counts, truth) / 3
    monkeypatch.setattr(tiles, "_VOLUME_TILE", 60_000)
    tiled = deconv.deblur(counts, kernel, **choice)
    assert tiled.settings["tiles"] > 1 and error(tiled.image, whole) < 1e-5 * truth.max() ** 2


@pytest.mark.parametrize(
    ("shape", "widths"),
    [
        ("gaussian:2", (4.71, 4.71)),
        ("gaussian:4,3,2", (9.42, 7.06, 4.71)),
        ("disc:6", (12, 12)),
        ("motion:15,0", (1, 15)),
        ("motion:15,90", (15, 1)),
        ("moffat:8,3", (8, 8)),
        ("airy:10", (8.44, 8.44)),
    ],
)
def test_shapes_have_their_widths(shape, widths):
    kernel = torch.from_numpy(kernel_from_shape(shape))
    assert kernels.full_width_half_maximum(kernel) == pytest.approx(widths, rel=0.02)
    assert float(kernel.sum()) == pytest.approx(1) and np.allclose(kernels.centroid(kernel), 0)


def test_motion_turns_anticlockwise():
    kernel = kernel_from_shape("motion:9,45")
    assert kernel[2, 6] > 0.05 and kernel[2, 2] == 0


@pytest.mark.parametrize(
    "shape", ["gaussian:", "disc:-1", "motion:1,2,3", "airy:nan", "disc:1e9", "box:3"]
)
def test_bad_shapes(shape):
    with pytest.raises(deconv.InputError, match=shape):
        kernel_from_shape(shape)


def test_a_measured_kernel_loses_its_background_and_is_centred(rng):
    measured = 1e4 * np.pad(PSF, [(12, 4), (8, 8)]) + 100 + rng.normal(size=(29, 29))
    unasked, notes = prepare_kernel(measured)
    assert "off centre by (+4.0," in notes[1]
    assert "shifts the result" in prepare_kernel(np.pad(PSF, [(12, 4), (8, 8)]))[1][0]
    kernel, notes = prepare_kernel(measured, centre=True)
    assert len(notes) == 1 and "background of" in notes[0] and np.array_equal(kernel, unasked)
    np.testing.assert_allclose(
        kernels.resize_centred(torch.from_numpy(kernel), PSF.shape), PSF, atol=1e-3
    )


def test_noise_around_zero_does_not_become_a_background(rng):
    padded = np.pad(PSF, 14)
    kernel = prepare_kernel(padded + rng.normal(0, 0.01 * PSF.max(), padded.shape))[0]
    assert kernel[padded == 0].sum() < 0.01


@pytest.mark.parametrize(
    "kernel", [np.ones((11, 11)), kernel_from_shape("gaussian:4")[10:-10, 10:-10]]
)
def test_a_kernel_that_fills_its_window_keeps_its_rim(kernel):
    prepared, notes = prepare_kernel(kernel)
    assert not notes and np.allclose(prepared, kernel / kernel.sum())


@pytest.mark.parametrize("factor", [3, 4])
def test_binning_keeps_the_centre_and_divides_the_width(factor):
    binned = torch.from_numpy(
        prepare_kernel(kernel_from_shape("gaussian:12"), oversampling=factor)[0]
    )
    assert kernels.full_width_half_maximum(binned)[0] == pytest.approx(28.26 / factor, rel=0.02)
    assert np.allclose(kernels.centroid(binned), 0, atol=1e-4)
