"""Files as programs really save them: what stays true is kept, and the rest is named."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, PngImagePlugin

from deconv.files.images import read_image
from deconv.files.profiles import tone_of_profile

XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><d rating="5"%s/></x:xmpmeta>'
RIGHTS = "© Åre".encode()


@pytest.fixture
def copy(cli):
    """A kernel of one pixel changes nothing, so only reading and writing act."""
    np.save("one.npy", np.ones((1, 1)))
    return lambda source, *flags: cli("deblur", source, "--kernel", "one.npy", *flags).err


@pytest.fixture
def grey(rng):
    return rng.integers(300, 4096, (12, 14), np.uint16)


@pytest.fixture
def colour(rng):
    return rng.integers(0, 255, (16, 18, 3), np.uint8)


def page(name):
    with tifffile.TiffFile(name) as tiff:
        first = tiff.pages.first
        _ = [tag.value for tag in first.tags]
        return first


@pytest.mark.parametrize(("unit", "microns"), [("cm", 100), ("µm", 0.01), ("micron", 0.01)])
def test_an_imagej_scale_is_kept(copy, grey, unit, microns):
    description = f"ImageJ=1.53t\nunit={unit}\n".encode("latin1")
    tifffile.imwrite(
        "a.tif",
        grey,
        description=description,
        metadata=None,
        resolution=(100, 100),
        resolutionunit=3,
    )
    copy("a.tif")
    assert page("a_deblurred.tif").resolution == (100, 100)
    assert read_image(Path("a_deblurred.tif")).metadata.spacing.steps[1:] == pytest.approx(
        [microns] * 2
    )


@pytest.mark.parametrize(
    "layout", [{"metadata": {"axes": "YXC"}}, {"bigtiff": True, "byteorder": ">"}]
)
def test_unusual_tiffs_stay_one_colour_page(copy, colour, layout):
    tifffile.imwrite("a.tif", colour, **layout)
    copy("a.tif")
    assert page("a_deblurred.tif").shape == colour.shape
    assert np.array_equal(tifffile.imread("a_deblurred.tif"), colour)


def test_premultiplied_and_spare_samples(copy):
    samples = np.full((8, 8, 4), (100, 50, 0, 128), np.uint8)
    for name, meaning in (("alpha.tif", 1), ("spare.tif", 0)):
        tifffile.imwrite(name, samples, photometric="rgb", extrasamples=[meaning])
        copy(name)
        assert page(name.replace(".", "_deblurred.")).extrasamples == (meaning,)
    copy("alpha.tif", "-o", "alpha.png")
    assert Image.open("alpha.png").getpixel((0, 0)) == (199, 100, 0, 128)
    assert "beyond the colours" in copy("spare.tif", "-o", "spare.png")
    assert Image.open("spare.png").getpixel((0, 0)) == (100, 50, 0)


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_zero_as_white_is_no_negative(copy, grey, dtype):
    values = (grey / 4095 if dtype == "f4" else grey).astype(dtype)
    tifffile.imwrite("a.tif", values, photometric="miniswhite")
    copy("a.tif")
    assert page("a_deblurred.tif").photometric == 0
    assert np.array_equal(tifffile.imread("a_deblurred.tif"), values)
    if dtype == "f4":
        copy("a.tif", "-o", "a.png")
        np.testing.assert_allclose(read_image(Path("a.png")).pixels / 65535, 1 - values, atol=1e-4)


def test_twelve_bits_are_not_nearly_black_as_jpeg(copy, grey):
    tifffile.imwrite("a.tif", grey)
    assert "4095 as white" in copy("a.tif", "-o", "a.jpg")
    assert np.mean(Image.open("a.jpg")) == pytest.approx(grey.mean() / 16, rel=0.02)


def test_geotiff_tags_and_descriptions_are_kept_or_named(copy, grey):
    tags = [(33550, "d", 3, (30.0, 30.0, 0.0)), (34737, "s", 0, "WGS 84|")]
    tifffile.imwrite("a.tif", grey, description=RIGHTS, metadata=None, extratags=tags)
    assert not copy("a.tif")
    kept = page("a_deblurred.tif")
    assert (kept.tags[33550].value, kept.tags[34737].value) == ((30, 30, 0), "WGS 84|")
    assert kept.description == RIGHTS.decode()
    assert all(word in copy("a.tif", "-o", "a.bmp") for word in ("GeoTIFF", "description"))


def test_imagej_colour_tables_are_kept(copy, colour):
    table = np.stack([np.arange(256), np.zeros(256), np.arange(256)[::-1]]).astype(np.uint8)
    tifffile.imwrite("a.tif", colour[..., 0], imagej=True, colormap=table.astype("u2") * 257)
    two = np.moveaxis(colour[..., :2], -1, 0)
    tifffile.imwrite(
        "b.tif", two, imagej=True, metadata={"axes": "CYX", "LUTs": [table, table[::-1]]}
    )
    copy("a.tif"), copy("b.tif")
    assert np.array_equal(page("a_deblurred.tif").colormap, page("a.tif").colormap)
    with tifffile.TiffFile("b_deblurred.tif") as tiff:
        assert np.array_equal(tiff.imagej_metadata["LUTs"][1], table[::-1])


def test_ome_keeps_its_name_wavelengths_positions_and_times(copy, grey):
    planes = {"PositionX": [12.5, 13.5], "DeltaT": [0.25, 0.75]}
    described = {"axes": "CYX", "Channel": {"EmissionWavelength": [461, 520]}, "Plane": planes}
    with tifffile.TiffWriter("a.ome.tif") as tiff:
        tiff.write(grey, metadata={"axes": "YX"})
        tiff.write(np.stack([grey, grey // 2]), metadata=described)
    assert "--series" in copy("a.ome.tif")
    assert not copy("a.ome.tif", "--series", 1, "--as-float", "-o", "b.ome.tif")
    with tifffile.TiffFile("b.ome.tif") as tiff:
        assert all(text in tiff.ome_metadata for text in ('"520"', '"13.5"', '"0.75"', '"float"'))
        assert len(tiff.series) == 1 and np.array_equal(tiff.asarray()[1], grey // 2)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp", "heic"])
def test_xmp_and_exif_in_utf8_are_kept(copy, colour, suffix):
    exif = b"Exif\0\0II*\0" + struct.pack("<IHHHII", 8, 2, 274, 3, 1, 6)
    exif += struct.pack("<HHIII", 33432, 2, len(RIGHTS) + 1, 38, 0) + RIGHTS + b"\0"
    Image.fromarray(colour).save("a.jpg", exif=exif, xmp=XMP % b"")
    copy("a.jpg", "-o", f"b.{suffix}")
    copy(f"b.{suffix}", "-o", "c.jpg")
    back = read_image(Path("c.jpg"))
    assert RIGHTS in back.exif and b'rating="5"' in back.xmp and back.pixels.shape == (18, 16, 3)


def test_a_gain_map_or_a_second_image_is_named_and_no_longer_claimed(copy, colour):
    image = Image.fromarray(colour)
    image.save("a.jpg", xmp=XMP % b' hdrgm:Version="1.0"')
    image.save("b.mpo", save_all=True, append_images=[image])
    assert "gain map" in copy("a.jpg") and "second image" in copy("b.mpo")
    assert read_image(Path("a_deblurred.jpg")).xmp == XMP % b""


def test_heif_keeps_its_colour_space_and_twelve_bits(copy, colour):
    space = {
        "color_primaries": 9,
        "transfer_characteristics": 16,
        "matrix_coefficients": 9,
        "full_range_flag": 1,
    }
    deep = colour.astype(np.uint16) * 257
    pillow_heif.encode(
        "RGB;16", (18, 16), deep.tobytes(), "a.heic", bit_depth=12, nclx_profile=space
    )
    copy("a.heic")
    info = pillow_heif.open_heif("a_deblurred.heic", convert_hdr_to_8bit=False).info
    assert info["bit_depth"] == 12 and info["nclx_profile"]["color_primaries"] == 9
    assert "colour space" in copy("a.heic", "-o", "a.png")


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.fits.bz2"])
def test_other_fits_extensions_keep_their_bytes(copy, grey, rng, name):
    rows = fits.Column("v", "PJ()", array=np.array([[1], [2, 3]], object))
    others = [fits.CompImageHDU(rng.normal(size=(30, 30))), fits.BinTableHDU.from_columns([rows])]
    fits.HDUList([fits.PrimaryHDU(grey), *others]).writeto(name)
    copy(name, "-o", "b.fits")
    tail = read_image(Path(name)).native["fits_around"][1]
    assert len(tail) > 8000 and Path("b.fits").read_bytes().endswith(tail)
    assert np.array_equal(fits.getdata("b.fits"), grey) and list(
        fits.getdata("b.fits", 2)["v"][1]
    ) == [2, 3]


def test_tiled_fits_keeps_its_name_and_has_a_preview(copy, grey):
    fits.CompImageHDU(grey, fits.Header({"OBJECT": "M1"})).writeto("a.fits.fz")
    copy("a.fits.fz")
    with fits.open("a_deblurred.fits.fz") as units:
        assert isinstance(units[1], fits.CompImageHDU) and units[1].header["OBJECT"] == "M1"
        assert np.array_equal(units[1].data, grey)
    assert "preview" in copy("a.fits.fz", "-o", "a.png")
    assert np.corrcoef(read_image(Path("a.png")).pixels.ravel(), grey.ravel())[0, 1] > 0.85


def test_signed_bytes_with_blanks():
    unit = fits.PrimaryHDU(np.array([[0, 255], [130, 7]], np.uint8))
    unit.header.update(BZERO=-128, BLANK=7)
    unit.writeto("a.fits")
    np.testing.assert_array_equal(read_image(Path("a.fits")).pixels, [[-128, 127], [2, np.nan]])


@pytest.mark.parametrize(("gamma", "tone"), [(1.0, "linear"), (0.45455, "display")])
def test_a_gamma_tag_or_a_profile_tells_the_tone_curve(colour, gamma, tone):
    tags = PngImagePlugin.PngInfo()
    tags.add(b"gAMA", round(gamma * 1e5).to_bytes(4))
    Image.fromarray(colour).save("a.png", pnginfo=tags)
    assert read_image(Path("a.png")).metadata.tone == tone
    profile = imagecodecs.cms_profile("gray", gamma=1 / gamma)
    assert tone_of_profile(profile) == tone and tone_of_profile(profile[:140]) is None
