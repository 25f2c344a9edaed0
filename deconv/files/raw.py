"""Camera raw files, developed by LibRaw with nothing but white balance and the sRGB curve."""

import io
import warnings
from typing import BinaryIO

import tifffile
from PIL import Image, ImageCms

from deconv.files import exif
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, optional
from deconv.imaging.picture.metadata import Metadata

SIGNATURE = rb"II[*]\0....CR|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]|MMOR|IIU\0"
_DNG_VERSION, _SENSOR_DATA = 50706, (32803, 34892)
_CANON_BOXES, _CANON_HEAD = {b"CMT2": 34665, b"CMT4": 34853}, 2**20  # EXIF and GPS, near the start
_PANASONIC_JPEG = 46
_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)  # EXIF's code for each of LibRaw's


def is_raw_tiff(file: BinaryIO) -> bool:
    """Many raw files are TIFFs whose first page is only a thumbnail."""
    try:
        with tifffile.TiffFile(file) as tiff:
            first = tiff.pages.first
            pages = [first, *(first.pages or ())]
            return _DNG_VERSION in first.tags or any(p.photometric in _SENSOR_DATA for p in pages)
    except Exception:  # the TIFF reader says what is wrong
        return False


def _of_jpeg(content: bytes) -> Image.Exif:
    return Image.open(io.BytesIO(content), formats=["JPEG"]).getexif()


def _stated(content: bytes) -> bytes | None:
    """Each maker keeps the usual directories, in a wrapping of its own."""
    if content[4:12] == b"ftypcrx ":
        found = {box: content.find(box, 0, _CANON_HEAD) for box in (b"CMT1", *_CANON_BOXES)}
        boxes = {
            box: exif.loaded(content[at + 4 : _CANON_HEAD]) for box, at in found.items() if at > 0
        }
        return exif.assembled(
            boxes.pop(b"CMT1"), {_CANON_BOXES[box]: x for box, x in boxes.items()}
        )
    if content.startswith(b"FUJIFILM"):
        main = _of_jpeg(content[int.from_bytes(content[84:88]) :])
    else:  # a TIFF, though Olympus and Panasonic give theirs another number
        main = exif.loaded({b"II": b"II*\0", b"MM": b"MM\0*"}[content[:2]] + content[4:])
        if content.startswith(b"IIU") and _PANASONIC_JPEG in main:
            main = _of_jpeg(main[_PANASONIC_JPEG]) or main
    return exif.assembled(main, exif.directories_of(main))


def camera_data(content: bytes) -> bytes | None:
    """The EXIF data, set to upright, since LibRaw turns the picture."""
    try:
        with warnings.catch_warnings(action="ignore"):
            found = _stated(content)
        return found and exif.for_result(found)[1]
    except Exception:  # the picture is worth more than a damaged header
        return None


def read(file: BinaryIO, wanted: Wanted) -> Raster:
    rawpy = optional("rawpy", "a camera raw file", "raw")
    with rawpy.imread(file) as raw:
        wanted.require_within((raw.sizes.height, raw.sizes.width))
        orientation = _ORIENTATIONS[raw.sizes.flip & 7]
        pixels = raw.postprocess(
            gamma=(2.4, 12.92),
            no_auto_bright=True,
            use_camera_wb=True,
            output_bps=16,
            adjust_maximum_thr=0,  # or the brightest patch would set the white
        )
    file.seek(0)
    camera = camera_data(file.read())
    return Raster.flat(
        pixels,
        icc=ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(),
        exif=camera,
        metadata=Metadata(kind="photograph", tone="srgb", orientation=orientation),
        notes=("its EXIF data is not kept",) * (camera is None),
    )
