"""What is in the pixels but is no part of the scene, and values that must not be lost."""

import json
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageDraw
from scipy import ndimage

import deconv
from deconv.files.images import read_image
from deconv.imaging.blur.named import _depths
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.picture.data_bar import data_bar
from deconv.imaging.picture.metadata import Optics
from deconv.imaging.picture.picture import Picture
from deconv.training.hard_scenes import screenshot, white_background
from tests.scenes import dead_leaves, photograph, psnr, shake, shoot, stars, to_bytes

PSF = np.pad(kernel_from_shape("gaussian:1.5"), 3)
QUICK = "--kernel", "gaussian:1.5", "--prior", "tv"


def writing(shape, ground=0, ink=255):
    sheet = Image.new("L", shape[::-1], ground)
    for top in range(5, shape[0] - 16, 22):
        ImageDraw.Draw(sheet).text((6, top), "2 um  15.0 kV  WD 8.1 mm", ink, font_size=15)
    return np.array(sheet)


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
def test_an_array_is_prepared_as_its_file_is(cli, scene, kind):
    truth, shot = shoot(scene[:90, :90], PSF, 0.005)
    np.save("shot.npy", shot)
    np.save("psf.npy", measured := PSF + 0.1 * PSF.max())
    cli("deblur", "shot.npy", "--kernel", "psf.npy", "--prior", "tv", "-o", "out.npy")
    result = deconv.deblur(shot, kind(measured), prior="tv")
    np.testing.assert_allclose(result.image, np.load("out.npy"), atol=1e-4)
    assert psnr(result.image, truth) > psnr(shot, truth) + 1 and "background" in result.warnings[0]


def test_an_exact_kernel_stays_as_it_is_given(scene):
    for kernel in np.ones((11, 11)), shake(15):
        result = deconv.deblur(scene[:60, :60], kernel, method="wiener")
        assert not result.warnings and np.allclose(result.kernel, kernel / kernel.sum())


@pytest.mark.parametrize(
    ("dtype", "mark", "flags"),
    [("i2", -9999, ()), ("u2", 65535, ()), ("f4", -3.4028235e38, ()),
     ("i2", -9999, ("--max-megapixels", 0.001))],
)  # fmt: skip
def test_declared_no_data_does_not_ring_and_comes_back(cli, scene, dtype, mark, flags):
    truth, shot = shoot(scene[:100, :100], PSF, 0.005)
    hole = np.hypot(*(np.indices(shot.shape) - 30)) < 14
    band = np.where(hole, mark, 3000 * shot + 500).astype(dtype)
    tifffile.imwrite("map.tif", band, extratags=[(42113, "s", 0, str(mark))])
    cli("deblur", "map.tif", *QUICK, *flags, "-o", "out.tif")
    result = read_image(Path("out.tif"))
    assert np.array_equal(result.pixels == result.metadata.no_data, hole)
    shore = ndimage.binary_dilation(hole, iterations=6) & ~hole
    assert psnr((result.pixels[shore] - 500.0) / 3000, truth[shore]) > psnr(
        shot[shore], truth[shore]
    )


def test_no_valid_pixel_becomes_no_data(cli):
    band = to_bytes(ndimage.gaussian_filter(1.0 * (np.indices((60, 60))[1] % 20 < 8), 1)).clip(1)
    band[:5, :5] = 0
    tifffile.imwrite("map.tif", band, extratags=[(42113, "s", 0, "0")])
    cli("deblur", "map.tif", "--kernel", "gaussian:2", "--method", "wiener", "-o", "out.tif")
    assert np.array_equal(tifffile.imread("out.tif") == 0, band == 0)


def test_a_deep_measurement_is_never_clipped(cli, rng):
    light = ndimage.gaussian_filter(stars((60, 60), 9, 0), 1.5)
    counts = (60_000 * light / light.max() + rng.normal(900, 30, light.shape)).astype("u2")
    Path("in").mkdir()
    iio.imwrite("in/a.png", counts)
    peak = deconv.deblur(counts, "gaussian:1.5", prior="tv").image.max()
    facts = json.loads(cli("deblur", "in/a.png", *QUICK, "--json").out)
    assert peak > 70_000 and tifffile.imread(facts["output"]).max() == pytest.approx(peak)
    assert "1 done" in cli("batch", "in", "out", *QUICK).out
    assert "1 already up to date" in cli("batch", "in", "out", *QUICK).out
    assert tifffile.imread("out/a.png.tif").max() == pytest.approx(peak, rel=1e-3)


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("style", ["plain", "outlined", "deep", "jpeg"])
def test_a_data_bar_is_found_along_any_side(scene, turns, style):
    shot = to_bytes(shoot(scene, PSF, 0.02)[1])
    bar = writing((30, shot.shape[1]), *((255, 0) if style == "outlined" else (0, 255)))
    if style == "outlined":
        bar[[0, -1]] = bar[:, [0, -1]] = 0
    framed = np.rot90(np.vstack([shot, bar]), turns)
    if style == "jpeg":
        framed = iio.imread(iio.imwrite("<bytes>", framed, extension=".jpg", quality=90))
    found = data_bar(Picture.of(framed.astype("u2") * 257 if style == "deep" else framed))
    assert np.array_equal(
        np.rot90(found.numpy(), -turns).any(1), np.arange(len(shot) + 30) >= len(shot)
    )


def test_a_data_bar_stays_and_does_not_ring(scene):
    truth, shot = shoot(scene, PSF, 0.005)
    bar = writing((30, shot.shape[1]), 255, 0)
    framed = np.vstack([to_bytes(shot), bar])
    image, bare = (deconv.deblur(x, PSF, prior="tv").image for x in (framed, framed[:-30]))
    assert np.array_equal(image[-30:], bar)
    assert psnr(image[:-30] / 255, truth) > psnr(bare / 255, truth) - 0.2


def test_a_ruled_page_has_no_data_bar():
    page = writing((200, 220), 255, 0) / 255
    page[46:48] = 0
    for kernel in np.ones((1, 1)), np.ones((1, 9)) / 9, PSF:
        assert data_bar(Picture.of(to_bytes(shoot(page, kernel, 0.004)[1]))) is None


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("draw", [screenshot, white_background])
def test_the_margin_of_a_noisy_drawing_is_no_data_bar(draw, seed):
    rng = np.random.default_rng(seed)
    drawing = draw(np.moveaxis(dead_leaves(300, 1), -1, 0), rng)
    noisy = to_bytes(np.moveaxis(rng.normal(drawing, 0.02), 0, -1))
    saved = iio.imread(iio.imwrite("<bytes>", noisy, extension=".jpg", quality=80))
    assert data_bar(Picture.of(saved)) is None


def test_a_poster_in_vivid_colours_is_a_photograph(rng):
    colours = np.array([(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1), (0, 1, 1)])
    poster = 0.03 + 0.9 * colours[rng.integers(6, size=(8, 8))].repeat(20, 0).repeat(20, 1)
    truth, shot = photograph(poster, kernel := shake(13))
    result = deconv.deblur(shot, kernel)
    assert result.settings["kind"] == "photograph"
    assert psnr(result.image / 255, truth) > psnr(shot / 255, truth) + 3


def test_the_z_step_is_the_travel_of_the_lens():
    """From oil into water the focus moves less than the lens, and from air into water more."""
    oil, air = (
        Optics(aperture=a, emission=520, immersion=n, sample=1.33)
        for a, n in [(1.4, 1.515), (0.3, 1)]
    )
    assert 0.7 * 10 < _depths([oil], 2, 10)[-1] - 2 < 10 * 1.33 / 1.515
    assert _depths([air], 2, 10)[-1] - 2 == pytest.approx(13.3, rel=0.02)
