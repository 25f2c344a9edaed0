"""Star fields and beads: finding their PSF, and keeping them true measurements."""

import json

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import ndimage, signal

import deconv
from deconv.imaging.blur.shapes import kernel_from_shape
from tests.scenes import filaments, kernel_error

PSF = kernel_from_shape("moffat:3.2,4")
PLACES = 16 + 24 * np.indices((5, 5)).reshape(2, -1).T


def sky(rng, kernel=PSF, glow=1.0, bright=()):
    """25 stars on a nebula, at random fractions of a pixel. Also gives the nebula."""
    rows, columns = np.indices((128, 128))
    ground = glow * (
        300 + 3 * columns + 300 * np.exp(-((rows - 60) ** 2 + (columns - 50) ** 2) / 900)
    )
    fluxes, spectrum = rng.permutation(np.geomspace(8e3, 1e5, 25)), 0
    fluxes[list(bright)] = 4e6
    for flux, place in zip(fluxes, PLACES + rng.uniform(-0.4, 0.4, (25, 2)), strict=True):
        spectrum += ndimage.fourier_shift(np.full((128, 128), flux, complex), place)
    stars = ndimage.convolve(np.fft.ifft2(spectrum).real, kernel, mode="wrap")
    return rng.poisson((ground + stars).clip(0)).astype(np.float32), ground


def deepest_ring(image, ground):
    return (
        ndimage.minimum_filter(ndimage.uniform_filter((image - ground) / ground**0.5, 2), 13)[
            tuple(PLACES.T)
        ]
    ).min()


def test_the_psf_comes_from_the_usable_stars_alone(rng):
    field = sky(rng, bright=[12])[0].clip(0, 65535)
    field[28, 28] += 30_000
    field[65:90, 15:40] += 3e5 * kernel_from_shape("gaussian:3")
    field += np.roll(sky(rng)[0] - sky(rng)[1], (4, 3), (0, 1)) * (
        np.hypot(*(np.indices(field.shape) - 115)) < 8
    )
    found = deconv.estimate_kernel(field)
    assert found.settings["method"] == "points" and found.fwhm == pytest.approx(
        (3.3, 3.3), abs=0.15
    )
    assert kernel_error(found.kernel, PSF) < 2e-3 and 18 <= len(found.points) <= 23
    assert {"hot", "saturated", "extended"} <= found.settings["rejected"].keys()


def test_stars_on_a_nebula_get_narrower_with_their_flux_and_no_ring(rng):
    field, ground = sky(rng, bright=[6])
    image = deconv.deblur(field.clip(0, 65535).astype(np.uint16)).image
    sound = tuple(np.delete(PLACES, 6, 0).T)
    before, after = (
        [side**2 * ndimage.uniform_filter(x - ground, side)[sound] for side in (3, 19)]
        for x in (field, image)
    )
    assert np.median(after[0] / before[0]) > 1.7 and np.median(
        after[1] / before[1]
    ) == pytest.approx(1, abs=0.02)
    assert deepest_ring(image, ground) > -3


def test_each_colour_has_its_own_kernel_and_background_in_any_format(cli, rng):
    kernels = [
        kernel_from_shape(f"gaussian:{sigma}")[4 * (sigma > 1) :, 4 * (sigma > 1) :][:9, :9]
        for sigma in (2, 1, 2)
    ]
    cube, grounds = zip(
        *(sky(rng, k / k.sum(), g) for k, g in zip(kernels, (2, 1, 0.5), strict=True)), strict=True
    )
    fits.writeto("a.fits", np.stack(cube))
    fits.writeto("k.fits", np.stack(kernels))
    tifffile.imwrite("a.tif", np.stack(cube, -1), photometric="rgb")
    tifffile.imwrite("k.tif", np.stack(kernels, -1), photometric="rgb")
    cli("deblur", "a.fits", "--kernel", "k.fits", "--iterations", 20)
    cli("deblur", "a.tif", "--kernel", "k.tif", "--iterations", 20)
    planes = fits.getdata("a_deblurred.fits")
    np.testing.assert_allclose(
        np.moveaxis(tifffile.imread("a_deblurred.tif"), -1, 0), planes, rtol=1e-4
    )
    assert min(map(deepest_ring, planes, grounds)) > -3
    np.testing.assert_allclose(
        deconv.deblur(cube[1], kernels[1], iterations=20).image, planes[1], rtol=1e-3
    )
    together = deconv.deblur(np.stack(cube, -1), channel_kernels=kernels, iterations=20)
    assert together.field.kernels.shape == (1, 1, 3, 9, 9)
    told = cli("deblur", "a.fits", "--kernel", "disc:1", "--kernel", "disc:2", code=2).err
    assert "2 kernels for 3 channels" in told


def test_an_undeclared_mosaic_keeps_its_colours(rng):
    field = sky(rng)[0]
    result = deconv.deblur(field * np.tile([[0.6, 1], [1, 0.35]], (64, 64)), PSF, iterations=20)
    red, blue = (np.median(result.image[at::2, at::2]) for at in (0, 1))
    assert result.settings["mosaic"] and red / blue == pytest.approx(0.6 / 0.35, rel=0.02)
    assert not deconv.deblur(field, PSF, iterations=1).settings.get("mosaic")


def test_an_empty_border_is_no_data_and_stays_empty(rng):
    field, ground = sky(rng)
    inside = np.add(*np.indices(field.shape)) < 235
    inside[:2] = False
    result = deconv.deblur(field * inside, PSF, iterations=30)
    assert result.settings["noise"] == "poisson" and not result.image[~inside].any()
    assert abs(result.image - ground)[2:5].max() < 6 * ground.max() ** 0.5


def test_true_darkness_is_data(rng):
    photons = rng.poisson(
        ndimage.gaussian_filter(30 * filaments((96, 96), 3, 0), 1.5) + 0.02
    ).astype(float)
    image = deconv.deblur(
        photons, kernel_from_shape("gaussian:1.5"), noise="poisson", iterations=9
    ).image
    assert image[photons == 0].any()


def save_stack(name, pixels, depth=0.3, side=0.1):
    described = {"axes": "ZYX", "spacing": depth, "unit": "um"}
    tifffile.imwrite(
        name, pixels.astype("f4"), imagej=True, resolution=(1 / side,) * 2, metadata=described
    )


@pytest.fixture
def beads(rng):
    scene = np.zeros((17, 56, 56))
    scene[8, [14, 40, 30], [15, 16, 42]] = 2e5
    save_stack("beads.tif", rng.poisson(ndimage.gaussian_filter(scene, (1.6, 1.2, 1.2)) + 100))
    return kernel_from_shape("gaussian:1.6,1.2,1.2")


def test_beads_give_a_deep_psf_with_its_width_in_microns(cli, beads):
    facts = json.loads(cli("kernel", "--blurry", "beads.tif", "--report", "r.png", "--json").out)
    assert facts["settings"]["points"] == 3 and facts["physical_fwhm"] == pytest.approx(
        [1.13, 0.283, 0.283], rel=0.05
    )
    assert kernel_error(tifffile.imread("beads_kernel.tif"), beads) < 2e-3


@pytest.mark.parametrize(
    ("name", "note"), [("finer.tif", "resampled"), ("beads.tif", "shows beads"), ("deep.tif", "")]
)
def test_a_psf_file_is_made_to_suit_a_thin_stack(cli, beads, rng, name, note):
    save_stack("finer.tif", kernel_from_shape("gaussian:4.8,3,3"), 0.1, 0.04)
    save_stack("deep.tif", np.pad(beads, [(9, 9), (0, 0), (0, 0)]))
    save_stack("a.tif", rng.poisson(100, (6, 30, 30)))
    assert (
        note
        in cli("deblur", "a.tif", "--kernel", name, "--iterations", 1, "--save-kernel", "k.npy").err
    )
    assert kernel_error(np.load("k.npy"), beads) < 5e-3


def test_no_usable_stars(rng):
    with pytest.raises(deconv.InputError, match="no usable stars"):
        deconv.estimate_kernel(rng.normal(100, 3, (80, 80)), method="points")


def test_a_field_evens_out_stars_that_are_twice_as_wide_in_the_corners(rng):
    places = 16 + 32 * np.indices((22, 22)).reshape(2, -1).T
    radii = np.hypot(*(places - 352).T) / 475
    field, steps = np.zeros((704 + 24, 704 + 24)), np.indices((25, 25)) - 12
    for (row, column), radius in zip(places, radii, strict=True):
        star = np.exp(
            -((steps - rng.uniform(-0.4, 0.4, (2, 1, 1))) ** 2).sum(0)
            / 2
            / (1.2 + 1.2 * radius**2) ** 2
        )
        field[row : row + 25, column : column + 25] += rng.uniform(3e4, 9e4) * star / star.sum()
    field = rng.poisson(field[12:-12, 12:-12] + 200).astype(np.float32)
    image = deconv.deblur(field, grid=(5, 5)).image

    def measured(picture):
        stamps = np.stack([np.pad(picture - 200, 12)[r : r + 25, c : c + 25] for r, c in places])[
            :, 3:-3, 3:-3
        ]
        fine = signal.resample(signal.resample(stamps, 76, axis=1), 76, axis=2)
        return stamps.sum((1, 2)), np.sqrt(
            (fine > fine.max((1, 2), keepdims=True) / 2).sum((1, 2)) / np.pi
        ) / 2

    (flux, before), (new_flux, after) = measured(field), measured(image)
    zones = [
        np.median(after[(low <= radii) & (radii < low + 0.25)]) for low in (0, 0.25, 0.5, 0.76)
    ]
    assert max(zones) < 1.2 * min(zones) and max(zones) < before.min()
    assert np.median(new_flux / flux) == pytest.approx(1, abs=0.02)
