import struct
import sys
import zlib
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageCms, ImageOps

from deconv import InputError
from deconv.files.disk import writing
from deconv.files.formats import result_suffix
from deconv.files.images import read_image, write_image
from deconv.files.raster import Raster
from deconv.files.replacing import check_outputs
from tests.scenes import psnr, to_bytes

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def camera_exif(orientation=1):
    exif = Image.Exif()
    exif[271], exif[274], exif[34665] = "Maker", orientation, {34855: 800}
    return exif.tobytes()


def again(raster, name):
    warnings = write_image(Path(name), raster)
    return read_image(Path(name)), warnings


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("name", "dtype"),
    [("a.png", "u1"), ("a.png", "u2"), *(("a.tif", kind) for kind in ("u1", "u2", "i2", "f4"))],
)
def test_lossless_round_trip_with_metadata(rng, name, dtype, samples):
    pixels = rng.integers(0, 30_000, (7, 9, samples)).astype(dtype)
    metadata = {"icc": PROFILE, "exif": camera_exif(), "dpi": (300, 150)}
    raster = Raster.flat(pixels, has_alpha=samples in (2, 4), **metadata)
    back, warnings = again(raster, name)
    assert np.array_equal(back.samples(), raster.samples()) and back.pixels.dtype == dtype
    assert back.icc == PROFILE and back.dpi == pytest.approx((300, 150), abs=0.02) and not warnings
    exif = Image.Exif()
    exif.load(back.exif)
    assert exif[271] == "Maker" and exif.get_ifd(34665)[34855] == 800


@pytest.mark.parametrize("name", ["a.jpg", "a.webp", "a.bmp", "a.heic", "a.npy"])
def test_photographs(colour_scene, name):
    back, _ = again(Raster.flat(to_bytes(colour_scene)), name)
    assert psnr(back.pixels / 255, colour_scene) > 38


def test_what_a_format_cannot_hold_is_warned_of(colour_scene):
    deep = (np.dstack([colour_scene, colour_scene[..., 0]]) * 65535).astype(np.uint16)
    back, warnings = again(Raster.flat(deep, has_alpha=True, icc=PROFILE), "a.bmp")
    assert psnr(back.pixels / 255, colour_scene) > 50
    assert [word for word in ("transparency", "ICC", "8 bits") if word not in str(warnings)] == []
    for cause, pixels in [("float64 values", colour_scene * 1e4), ("stack", np.zeros((5, 9, 9)))]:
        with pytest.raises(InputError, match=cause):
            write_image(Path("b.png"), Raster(pixels))


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif", "a.webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(rng, name, orientation):
    stored = Image.fromarray(rng.integers(0, 255, (8, 12, 3), np.uint8))
    stored.save(name, exif=camera_exif(orientation))
    raster = read_image(Path(name))
    with Image.open(name) as image:
        assert np.array_equal(raster.pixels, np.array(ImageOps.exif_transpose(image)))
    assert np.array_equal(again(raster, "b.png")[0].pixels, raster.pixels)


def test_palettes_and_shallow_depths():
    image = Image.fromarray(np.array([[0, 1, 2]], np.uint8))
    image.putpalette([9, 8, 7, 0, 200, 0, 255, 255, 255])
    image.save("a.png", transparency=1, bits=2)
    image.save("a.tif")
    for name in ("a.png", "a.tif"):
        assert read_image(Path(name)).pixels.tolist() == [[[9, 8, 7], [0, 200, 0], [255] * 3]]
    assert read_image(Path("a.png")).alpha.tolist() == [[255, 0, 255]]
    for name in ("b.png", "b.tif", "b.bmp"):
        Image.fromarray(np.array([[True, False]])).save(name)
        assert read_image(Path(name)).pixels.tolist() == [[255, 0]]


def test_tiff_variants(rng):
    pixels = rng.integers(0, 65535, (3, 8, 9), np.uint16)
    tifffile.imwrite(
        "a.tif",
        pixels,
        photometric="rgb",
        planarconfig="separate",
        compression="lzw",
        byteorder=">",
    )
    assert np.array_equal(read_image(Path("a.tif")).pixels, np.moveaxis(pixels, 0, -1))
    tifffile.imwrite("b.tif", pixels[0], photometric="miniswhite", bigtiff=True)
    assert np.array_equal(read_image(Path("b.tif")).pixels, 65535 - pixels[0])


def test_cmyk_is_kept_or_converted(colour_scene):
    Image.fromarray(to_bytes(colour_scene)).convert("CMYK").save("a.jpg", quality=98)
    raster = read_image(Path("a.jpg"))
    for name in ("b.jpg", "b.tif", "b.png"):
        warnings = write_image(Path(name), raster)
        with Image.open(name) as image:
            assert psnr(np.array(image.convert("RGB")) / 255, colour_scene) > 35
            assert (image.mode == "CMYK") == (not warnings) == (name != "b.png")


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_stacks_keep_their_axes_and_voxel_size(rng, kind):
    voxel = {"spacing": 0.4, "unit": "um"} if kind == "imagej" else {"PhysicalSizeZ": 0.4}
    pixels = rng.integers(0, 4000, (2, 5, 3, 8, 9), np.uint16)
    metadata = {"axes": "TZCYX", **voxel}
    tifffile.imwrite("a.tif", pixels, resolution=(8, 8), metadata=metadata, **{kind: True})
    raster = read_image(Path("a.tif"))
    back, _ = again(replace(raster, pixels=pixels.astype(np.float32)), "b.tif")
    assert back.axes == "TZCYX" and np.array_equal(back.pixels, pixels)
    assert back.metadata.spacing.steps[0] == 0.4 and kind in back.native
    with tifffile.TiffFile("b.tif") as tiff:
        assert tiff.pages.first.resolution == (8, 8)


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_fits_in_a_scaled_extension_keeps_its_header(name):
    unit = fits.ImageHDU(np.array([[1, -999], [-3, 30_000]], np.int16), name="SCI")
    unit.header.update(BSCALE=100.0, BZERO=5.0, BLANK=-999, CTYPE1="RA---TAN", CRVAL1=83.6)
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5])])
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"OBJECT": "M1"})), unit, table]).writeto(name)
    raster, expected = read_image(Path(name)), [[105, np.nan], [-295, 3_000_005]]
    np.testing.assert_array_equal(raster.pixels, expected)
    write_image(Path("b.fits"), replace(raster, native={**raster.native, "history": "deconv é"}))
    with fits.open("b.fits") as units:
        np.testing.assert_array_equal(units["SCI"].data, expected)
        assert units[0].header["OBJECT"] == "M1" and units[1].header["CRVAL1"] == 83.6
        assert "deconv" in units[1].header["HISTORY"][0] and units[2].data["flux"][0] == 1.5


def test_fits_without_an_image():
    fits.PrimaryHDU().writeto("a.fits")
    with pytest.raises(InputError, match="holds no image"):
        read_image(Path("a.fits"))


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("a.heic", "pillow_heif", "heif"), ("a.fits", "astropy.io.fits", "fits")],
)
def test_a_missing_extra_is_named(monkeypatch, name, module, extra):
    write_image(Path(name), Raster.flat(np.zeros((16, 16), np.uint8)))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"deconv-imaging\[{extra}\]"):
        read_image(Path(name))


def test_the_content_decides_the_format(rng):
    pixels = rng.integers(0, 65535, (5, 6, 3), np.uint16)
    Path("a.JPG").write_bytes(imagecodecs.png_encode(pixels))
    assert np.array_equal(read_image(Path("a.JPG")).pixels, pixels)
    assert result_suffix(Path("a.JPG")) == ".png"


@pytest.mark.parametrize("kept", [0.05, 0.5, 0.93])
@pytest.mark.parametrize(
    "name", ["a.png", "a.jpg", "a.tif", "a.webp", "a.bmp", "a.npy", "a.fits", "stack.tif"]
)
def test_a_cut_off_file_is_refused(colour_scene, name, kept):
    pixels = to_bytes(colour_scene)
    if name == "stack.tif":
        for page in np.moveaxis(pixels, -1, 0):
            tifffile.imwrite(name, page, append=True, metadata=None)
    else:
        write_image(Path(name), Raster.flat(pixels))
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: int(kept * len(content))])
    with pytest.raises(InputError, match=f"{name}: .*cut off"):
        read_image(Path(name))


@pytest.mark.parametrize(
    "name", ["a.png", "a.jpg", "a.tif", "a.webp", "a.bmp", "a.npy", "a.fits", "a.heic"]
)
def test_the_size_limit(name):
    write_image(Path(name), Raster.flat(np.zeros((100, 100), np.uint8)))
    with pytest.raises(InputError, match="--max-megapixels"):
        read_image(Path(name), 0.005)


def test_a_huge_header_is_refused_by_default():
    header = b"IHDR" + struct.pack(">IIBBBBB", 60_000, 60_000, 8, 2, 0, 0, 0)
    Path("a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + zlib.crc32(header).to_bytes(4)
    )
    with pytest.raises(InputError, match="3,600 megapixels"):
        read_image(Path("a.png"))


def test_a_failed_write_leaves_the_old_file_and_nothing_else():
    Path("a.png").write_text("old")
    with pytest.raises(OSError, match="cannot write: No space"), writing(Path("a.png")) as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


def test_an_input_is_recognised_through_a_link():
    Path("a.png").write_text("input")
    Path("b.png").symlink_to("a.png")
    with pytest.raises(InputError, match="one of the inputs"):
        check_outputs([Path("b.png")], [Path("a.png")])
