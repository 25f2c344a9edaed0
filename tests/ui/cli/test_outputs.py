"""What is written is right, and nothing known at the start fails at the end."""

import imageio.v3 as iio
import numpy as np
import pytest
from scipy import ndimage

from deconv.imaging.picture import tiles
from tests.scenes import stars, to_bytes


@pytest.mark.parametrize(("flags", "deviation"), [("--sigma 20", 20), ("--noise poisson", 10)])
def test_simulated_noise_is_the_same_in_every_row_and_column(cli, monkeypatch, flags, deviation):
    monkeypatch.setattr(tiles, "_TILE", 4000)
    np.save("flat.npy", np.full((600, 600), 100.0))
    cli("blur", "flat.npy", "--kernel", "gaussian:1", *flags.split())
    shot = np.load("flat_blurred.npy")
    assert shot.std() == pytest.approx(deviation, rel=0.005)
    assert min(shot.std(0).min(), shot.std(1).min()) > 0.88 * deviation
    assert (shot == shot.round()).all() == ("poisson" in flags)


def test_a_blur_in_tiles_is_the_whole_convolution(cli, monkeypatch, scene):
    monkeypatch.setattr(tiles, "_TILE", 900)
    np.save("a.npy", scene)
    np.save("k.npy", kernel := np.arange(20.0).reshape(4, 5) / 190)
    cli("blur", "a.npy", "--kernel", "k.npy")
    expected = ndimage.convolve(scene, kernel, mode="nearest")
    np.testing.assert_allclose(np.load("a_blurred.npy"), expected, atol=1e-5)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_peaks_above_white_are_written_in_any_format(cli, suffix):
    iio.imwrite(f"a.{suffix}", to_bytes(ndimage.gaussian_filter(stars((60, 60), 9, 0), 2) + 0.1))
    told = cli("deblur", f"a.{suffix}", "--kernel", "gaussian:2", "--method", "richardson-lucy").err
    assert ("clipped" if suffix != "tif" else "floats") in told
    assert iio.imread(f"a_deblurred.{suffix}").max() >= 250


def test_floats_that_were_fit_for_a_png_stay_so(cli):
    np.save("a.npy", ndimage.gaussian_filter(0.5 * stars((60, 60), 9, 0), 2))
    cli("deblur", "a.npy", "--kernel", "gaussian:2", "--method", "richardson-lucy", "-o", "b.png")
    assert iio.imread("b.png").max() == 65535


def test_a_side_too_long_for_the_format_is_refused_at_the_start(cli):
    np.save("a.npy", np.zeros((2, 17_000)))
    assert "cannot hold a side" in cli("denoise", "a.npy", "-o", "b.webp", code=2).err
