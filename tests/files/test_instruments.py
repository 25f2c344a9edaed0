"""Files that were read wrongly without a word, each with its right value."""

import struct
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import Image
from scipy import ndimage

from deconv import InputError
from deconv.files.images import read_image, write_image
from deconv.files.text import parse_table
from tests.files.test_foreign import STACK, write_czi, write_dng, write_lif


def read(name):
    return read_image(Path(name))


def copied(name, target="copy.ome.tif"):
    write_image(Path(target), read(name))
    return read(target)


def _low_bytes_first(content):
    return b"\3\1\1" + imagecodecs.zstd_encode(content[::2] + content[1::2])


@pytest.mark.parametrize(
    ("code", "pack"),
    [
        (2, imagecodecs.lzw_encode),
        (5, imagecodecs.zstd_encode),
        (6, lambda content: b"\1" + imagecodecs.zstd_encode(content)),
        (6, _low_bytes_first),
    ],
)
def test_a_compressed_czi_is_read_with_the_objective_that_was_used(code, pack):
    write_czi("a.czi", code, pack)
    assert np.array_equal(read("a.czi").pixels, STACK)
    assert read("a.czi").metadata.optics[0].aperture == 1.2


def test_a_sequential_lif_gives_each_channel_its_own_light_and_saving_keeps_it():
    def scan(detector, band, laser, pinhole):
        return (
            f'<ATLConfocalSettingDefinition PinholeAiry="{pinhole}">'
            f'<MultiBand Channel="{detector}" '
            f'LeftWorld="{band - 20}" RightWorld="{band + 20}"/>'
            f'<LaserLineSetting LaserLine="{laser}" '
            f'IntensityDev="4"/><LaserLineSetting LaserLine="440" IntensityDev="0"/>'
            f'<Detector Channel="{detector}" IsActive="1"/></ATLConfocalSettingDefinition>'
        )

    scans = scan(2, 600, 561, 2) + scan(1, 460, 405, 1.5)
    sequence = f"<LDM_Block_Sequential_List>{scans}</LDM_Block_Sequential_List>"
    write_lif("a.lif", scan(1, 520, 488, 1) + sequence)
    for raster in (read("a.lif"), copied("a.lif")):
        found = [(x.emission, x.excitation, x.pinhole) for x in raster.metadata.optics]
        assert np.allclose(found, [(600, 561, 2), (460, 405, 1.5)])


def test_omes_pinhole_and_laser_are_read():
    tifffile.imwrite("a.ome.tif", STACK[0], metadata={"axes": "ZYX"})
    instrument = (
        '<Instrument ID="I"><Laser ID="L" Wavelength="488"/>'
        '<Objective ID="O" LensNA="1.22" NominalMagnification="60"/></Instrument><Image '
    )
    xml = tifffile.tiffcomment("a.ome.tif").replace("<Image ", instrument)
    xml = xml.replace("<Channel ", '<Channel EmissionWavelength="500" PinholeSize="60" ')
    tifffile.tiffcomment("a.ome.tif", xml.replace("<LightPath/>", '<LightSourceSettings ID="L"/>'))
    (optics,) = read("a.ome.tif").metadata.optics
    assert (optics.excitation, optics.pinhole) == pytest.approx((488, 2))


@pytest.mark.parametrize(("labels", "emission"), [(["c:2/2 z:1/5"] * 5, 600), (None, None)])
def test_a_channel_that_was_split_off_never_gets_anothers_wavelength(labels, emission):
    info = "A|EmissionWavelength #1 = 460\nA|EmissionWavelength #2 = 600\nA|LensNA = 1.4\n"
    about = {"axes": "ZYX", "unit": "micron", "Info": info} | ({"Labels": labels} if labels else {})
    tifffile.imwrite("a.tif", STACK[0], imagej=True, resolution=(10, 10), metadata=about)
    facts = read("a.tif").metadata
    assert (facts.optics[0].emission, facts.optics[0].aperture) == (emission, 1.4)
    assert facts.spacing.steps == pytest.approx((1, 0.1, 0.1))


def write_zarr(axes, scale, **more):
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    group = zarr.open_group("a.zarr", mode="w", zarr_format=2)
    group.attrs.update({"multiscales": [{"axes": axes, "datasets": [level]}], **more})
    group.create_array("0", shape=STACK.shape, dtype=STACK.dtype)[:] = STACK


def space(*names):
    return [{"name": name, "type": "space", "unit": "micrometer"} for name in names]


def test_a_zarr_axis_is_known_by_its_type():
    time = {"name": "frame", "type": "time", "unit": "millisecond"}
    axes = [time, {"name": "dye", "type": "channel"}, *space("rows", "columns")]
    write_zarr(axes, [250, 1, 0.2, 0.1], omero={"channels": [{"label": "a\x01b"}] * 5})
    result = copied("a.zarr")
    assert (result.axes, result.metadata.spacing.steps) == ("TCYX", (None, 0.2, 0.1))
    pixels = ElementTree.fromstring(tifffile.tiffcomment("copy.ome.tif")).find(".//{*}Pixels")
    assert pixels.get("TimeIncrement") == "0.25"


def test_an_xz_scan_is_turned_into_a_stack():
    write_zarr([{"name": "c"}, *space(*"yzx")], [1, 0.2, 0.5, 0.1])
    result = copied("a.zarr")
    assert result.axes == "CZYX" and np.array_equal(result.pixels, STACK.swapaxes(1, 2))
    assert result.metadata.spacing.steps == (0.5, 0.2, 0.1)


def test_a_raw_files_brightness_does_not_follow_its_brightest_patch():
    darkest = []
    for top in (3200, 3800):
        write_dng("a.dng", top, orientation=6)
        darkest.append(read("a.dng").pixels[0, 24, 1])
    assert darkest[0] == pytest.approx(darkest[1], rel=0.02)
    assert read("a.dng").metadata.orientation == 6 and read("a.dng").pixels.shape[:2] == (64, 48)


def test_a_heif_keeps_its_depth_and_passes_on_its_orientation():
    exif = Image.Exif()
    exif[274] = 6
    samples = np.tile(np.linspace(0, 65535, 96).astype("u2")[:, None], (64, 1, 3)).tobytes()
    pillow_heif.encode("RGB;16", (96, 64), samples, "a.heic", bit_depth=10, exif=exif.tobytes())
    assert read("a.heic").metadata.orientation == 6
    copied("a.heic", "b.heic")
    assert pillow_heif.open_heif("b.heic", convert_hdr_to_8bit=False).info["bit_depth"] == 10


def test_jpeg_2000_keeps_its_white_and_its_inks():
    ramp = np.tile(np.linspace(0, 4095, 32).astype("u2")[:, None], (32, 1, 3))
    Path("deep.jp2").write_bytes(imagecodecs.jpeg2k_encode(ramp, bitspersample=12))
    assert read("deep.jp2").pixels.max() == 65535
    Image.new("CMYK", (32, 32), (255, 0, 0, 0)).save("inks.jp2")
    inks = read("inks.jp2")
    assert inks.alpha is None and inks.as_rgb().pixels[0, 0].tolist() == [0, 255, 255]


def test_a_point_that_could_mark_thousands_is_refused():
    with pytest.raises(InputError, match=r"line 2: 1\.600 could be"):
        parse_table("1;4;2\n10;1.600;12\n")
    for text in ("1,1.600\n2,3", "1;1.600\n2;0.5", "1.250 1.600\n2.000 3.000"):
        assert parse_table(text).values[0, 1] == 1.6


def test_the_series_holds_for_both_of_a_pair(cli, scene):
    for name, sigma in (("sharp.ome.tif", 0), ("blurry.ome.tif", 1.5)):
        with tifffile.TiffWriter(name, ome=True) as file:
            for part in (scene[100:, 100:], scene[:100, :100]):
                file.write(ndimage.gaussian_filter(part, sigma))
    told = cli("kernel", "--sharp", "sharp.ome.tif", "--blurry", "blurry.ome.tif", "--series", 1)
    assert "a spot of 3.5 px at half maximum" in told.out


def test_a_tab_in_a_kernels_name_does_not_stop_a_fits_file(cli, scene):
    fits.writeto("a.fits", scene[:30, :30])
    np.save("k\t.npy", np.ones((1, 1)))
    cli("deblur", "a.fits", "--kernel", "k\t.npy")
    assert "k\\t.npy" in str(fits.getheader("a_deblurred.fits")["HISTORY"])


def _with_description(name, old, new, **how):
    tifffile.imwrite(name, STACK[:, 0], **how)
    tifffile.tiffcomment(name, tifffile.tiffcomment(name).replace(old, new).encode())


def test_small_files_that_claim_gigabytes_are_refused_under_a_cap_on_memory():
    resource = pytest.importorskip("resource")
    _with_description("a.ome.tif", 'SizeT="2"', 'SizeT="200000000"', metadata={"axes": "TYX"})
    _with_description("b.tif", "channels=2", "channels=900000000", imagej=True)
    tifffile.imwrite("c.tif", STACK[0], photometric="minisblack", planarconfig="separate")
    with tifffile.TiffFile("c.tif", mode="r+") as file:
        for tag, size in (("ImageWidth", 20_000), ("ImageLength", 20_000), ("SamplesPerPixel", 99)):
            file.pages.first.tags[tag].overwrite(size)
    size = struct.pack("<HH", 65_535, 65_535)
    frame = b"!\xf9\4\x08\0\0\0\0,\0\0\0\0" + size + b"\0\2\2D\1\0;"
    Path("d.gif").write_bytes(b"GIF89a" + size + b"\x80\0\0" + bytes(6) + frame)
    program = (
        "import sys, pathlib, deconv.files.images as images\n"
        "for name in sys.argv[1:]:\n"
        "    try: images.read_image(pathlib.Path(name))\n"
        "    except ValueError as error: print(error)"
    )
    told = subprocess.run(
        [sys.executable, "-c", program, "a.ome.tif", "b.tif", "c.tif", "d.gif"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30)),
        capture_output=True,
        text=True,
    )
    assert told.stdout.count("--max-megapixels") == 4, told
