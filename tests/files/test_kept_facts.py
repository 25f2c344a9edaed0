"""What a camera or an instrument noted stays with the result, but no copy of the old pixels."""

import io
import struct
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from deconv.files import exif, ome, raw
from deconv.files.display import Tones, shown_plane
from deconv.files.images import read_image, write_image
from deconv.files.raster import Raster
from deconv.imaging.picture.metadata import Metadata

PICTURE = np.arange(16 * 18 * 3, dtype=np.uint8).reshape(16, 18, 3)
EXIF, GPS, EXPOSURE, MAKE, ORIENTATION = 34665, 34853, 33434, 271, 274


def jpeg(**settings):
    Image.fromarray(PICTURE).save(content := io.BytesIO(), "JPEG", **settings)
    return content.getvalue()


def copied(source, target, **changes):
    return write_image(Path(target), replace(read_image(Path(source)), **changes))


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "tif", "heic"])
@pytest.mark.parametrize("orientation", [1, 6])
def test_no_thumbnail_of_the_old_picture_stays(suffix, orientation):
    small = jpeg(quality=20)
    main = struct.pack("<IHHHIIHHI4sI", 8, 2, MAKE, 2, 3, 0x656D, ORIENTATION, 3, 1, b"", 38)
    main = main[:26] + bytes([orientation]) + main[27:]
    thumbnail = struct.pack("<HHHIIHHIII", 2, 0x201, 4, 1, 68, 0x202, 4, 1, len(small), 0) + small
    resources = b"Photoshop 3.0\x008BIM\4\x0c\0\0" + len(small).to_bytes(4) + small
    resources += bytes(len(small) % 2) + b"8BIM\4\4\0\0\0\0\0\4kept"
    Path("a.jpg").write_bytes(
        jpeg(
            exif=b"Exif\0\0II*\0" + main + thumbnail,
            xmp=b"<d><xmp:Thumbnails>/9j/4AAQ</xmp:Thumbnails></d>",
            extra=struct.pack(">HH", 0xFFED, len(resources) + 2) + resources,
        )
    )
    copied("a.jpg", f"b.{suffix}")
    content, back = Path(f"b.{suffix}").read_bytes(), read_image(Path(f"b.{suffix}"))
    assert small not in content and back.xmp == b"<d></d>" and exif.loaded(back.exif)[MAKE] == "me"
    assert (b"\4kept" in content) == (suffix == "jpg")


def directory(tags):
    block = Image.Exif()
    block.endian = "<"
    block.update(tags)
    return block.tobytes().removeprefix(exif.PREFIX)


MAIN, SHOT, PLACE = {MAKE: "Maker", ORIENTATION: 6}, {EXPOSURE: 0.25}, {1: "N"}
WHOLE = directory({**MAIN, EXIF: {**SHOT, 37500: bytes(10**5)}, GPS: PLACE})
PREVIEW = jpeg(exif=exif.PREFIX + directory({**MAIN, EXIF: SHOT, GPS: PLACE}))
BOXES = {b"CMT1": directory(MAIN), b"CMT2": directory(SHOT), b"CMT4": directory(PLACE)}
RAW_HEADS = {
    "nef": WHOLE,
    "orf": b"IIRO" + WHOLE[4:],
    "rw2": b"IIU\0" + directory({46: PREVIEW})[4:],
    "raf": b"FUJIFILMCCD-RAW ".ljust(84) + struct.pack(">II", 92, len(PREVIEW)) + PREVIEW,
    "cr3": b"\0\0\0\x0cftypcrx "
    + b"".join((len(x) + 8).to_bytes(4) + name + x for name, x in BOXES.items()),
}


@pytest.mark.parametrize("kind", RAW_HEADS)
def test_each_makers_raw_file_gives_its_exif(kind):
    assert not write_image(
        Path("a.jpg"), Raster.flat(PICTURE, exif=raw.camera_data(RAW_HEADS[kind]))
    )
    kept = Image.open("a.jpg").getexif()
    assert (kept[MAKE], kept[ORIENTATION]) == ("Maker", 1)
    assert (kept.get_ifd(EXIF), kept.get_ifd(GPS)) == (SHOT, PLACE)
    assert raw.camera_data(RAW_HEADS[kind][:13]) is None


@pytest.mark.parametrize("order", "<>")
def test_a_makers_tiff_tags_are_kept(order):
    tags = [
        (34682, "s", 0, "[Scan]\r\nPixelWidth=2e-09\r\n"),
        (34119, "B", 6, "2nm".encode("utf-16-le")),
        (50431, 7, 3, b"a\0\0"),
        (65009, "d", 2, (0.5, 3.0)),
        (65010, 5, 1, (3, 7)),
        (65012, 10, 1, (-3, 7)),
        (65011, "h", 1, -2),
        (42112, "s", 0, '<M><Item name="STATISTICS_MEAN">3</Item><Item name="SCALE">2</Item></M>'),
    ]
    tifffile.imwrite("a.tif", PICTURE, byteorder=order, extratags=tags)
    assert not copied("a.tif", "b.tif") and "maker's tags" in copied("a.tif", "b.png")[-1]
    with tifffile.TiffFile("a.tif") as old, tifffile.TiffFile("b.tif") as new:
        before, after = ([x.pages[0].tags[tag[0]].value for tag in tags] for x in (old, new))
        assert after == [*before[:-1], '<M><Item name="SCALE">2</Item></M>']
        assert new.fei_metadata["Scan"]["PixelWidth"] == 2e-9


def test_a_tag_that_points_into_its_file_is_named():
    tifffile.imwrite("a.tif", PICTURE, extratags=[(33560, "I", 1, 8)])
    assert "point into the old file" in copied("a.tif", "b.tif")[0]
    with tifffile.TiffFile("b.tif") as tiff:
        assert 33560 not in tiff.pages[0].tags


@pytest.mark.parametrize("bits", [10, 12])
@pytest.mark.parametrize("samples", [(), (3,), (4,)])
def test_a_deep_avif_keeps_its_depth_and_its_curve(rng, bits, samples):
    values = rng.integers(0, 2**bits, (16, 18, *samples), np.uint16)
    hdr = {"primaries": 9, "transfer": 16}
    Path("a.avif").write_bytes(imagecodecs.avif_encode(values, 100, bitspersample=bits, **hdr))
    copied("a.avif", "b.png")
    assert abs(read_image(Path("b.png")).samples() / 65535 * (2**bits - 1) - values).max() < 0.1
    assert b"cICP\x09\x10\0\1" in Path("b.png").read_bytes()


@pytest.mark.parametrize(
    ("kind", "target"),
    [("ome", "b.tif"), ("imagej", "b.tif"), ("plain", "b.tif"), ("plain", "b.fits")],
)
def test_another_voxel_size_is_saved(kind, target):
    own = {
        "ome": {"PhysicalSizeX": 90, "PhysicalSizeXUnit": "nm"},
        "imagej": {"unit": "nm", "zunit": "mm", "spacing": 7},
    }
    described = {"axes": "ZYX", **own.get(kind, {})}
    flags = {"ome": kind == "ome", "imagej": kind == "imagej"}
    tifffile.imwrite("a.tif", np.ones((5, 8, 8), "u2"), metadata=described, **flags)
    for source, sizes in ("a.tif", (0.5, 0.25, 0.125)), (target, (2, 1, 1)):
        copied(source, target, metadata=read_image(Path(source)).metadata.with_voxel_size(sizes))
        assert read_image(Path(target)).metadata.spacing.steps == sizes


def test_a_stores_name_colours_and_place_go_into_ome():
    native = {
        "name": "tile 7",
        "omero": {"channels": [{"color": "0000FF"}, {"color": "blue"}]},
        "placements": {"X": (1, 340, True), "Y": (1, 120, True), "C": (1, 0, False)},
    }
    xml = ome.planes_and_description(Raster(np.ones((2, 4, 4), "u2"), "CYX", native=native))[1]
    for text in b'Name="tile 7"', b'Color="65535"', b'PositionX="340"', b'PositionY="120"':
        assert xml.count(text) == 1


def test_a_preview_takes_no_tones_from_what_is_no_data():
    band = np.int16([[-9999, 10, 20]])
    assert Tones.of(shown_plane(Raster.flat(band, metadata=Metadata(no_data=-9999)))).black >= 10
