"""A value that a file declares as no data is known as that, and stays marked in every format."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from deconv.files.images import open_by_parts, read_image, write_image

HOLE = np.eye(8, 9, dtype=bool)
LOWEST = float(np.finfo("f4").min)


def geotiff(dtype, value, text):
    band = np.where(HOLE, value, 100).astype(dtype)
    tifffile.imwrite("map.tif", band, extratags=[(42113, "s", 0, text)])
    return read_image(Path("map.tif"))


@pytest.mark.parametrize(
    ("dtype", "value", "text"),
    [("i2", -9999, "-9999"), ("u1", 0, "0"), ("f4", -0.1, "-0.1"), ("f4", LOWEST, "-3.4028235e38")],
)
def test_a_geotiff_keeps_its_mark(dtype, value, text):
    write_image(Path("copy.tif"), geotiff(dtype, value, text))
    copy = read_image(Path("copy.tif"))
    assert np.array_equal(copy.pixels.astype(float) == copy.metadata.no_data, HOLE)
    assert open_by_parts(Path("copy.tif"), 1, None).metadata.no_data == copy.metadata.no_data


@pytest.mark.parametrize("text", ["-9999", "1.5", "nan", "none"])
def test_a_mark_that_no_pixel_can_have_marks_nothing(text):
    assert geotiff("u1", 1, text).metadata.no_data is None


def test_other_formats_use_their_own_marks():
    band = geotiff("u1", 0, "0")
    for name in ("a.fits", "a.npy", "a.png"):
        write_image(Path(name), band)
    assert np.array_equal(np.isnan(fits.getdata("a.fits")), HOLE)
    assert np.array_equal(np.isnan(np.load("a.npy")), HOLE)
    assert np.array_equal(read_image(Path("a.png")).alpha == 0, HOLE)
    assert any("no data" in warning for warning in write_image(Path("a.jpg"), band))


@pytest.mark.filterwarnings("ignore:Invalid 'BLANK'")
@pytest.mark.parametrize("name", ["b.fits", "b.tif"])
def test_blank_marks_floats_too(name):
    unit = fits.PrimaryHDU(np.where(HOLE, -999, 100).astype("f4"))
    unit.header["BLANK"] = -999
    unit.writeto("a.fits")
    write_image(Path(name), read_image(Path("a.fits")))
    copy = read_image(Path(name))
    assert copy.metadata.no_data == -999 and np.array_equal(copy.pixels == -999, HOLE)
