"""Camera raw files, developed by LibRaw with nothing but white balance and the sRGB curve."""

from typing import BinaryIO

import tifffile
from PIL import ImageCms

from deconv.files import exif
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, optional
from deconv.metadata import Metadata

SIGNATURE = rb"II[*]\0....CR|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]|MMOR|IIU\0"
_DNG_VERSION, _SENSOR_DATA = 50706, (32803, 34892)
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


def _camera_data(file: BinaryIO) -> bytes | None:
    try:
        file.seek(0)
        with tifffile.TiffFile(file) as tiff:
            found = exif.read_from_tiff(file, tiff.pages.first)
        # LibRaw has turned the picture already.
        return found and exif.take_orientation(found)[1]
    except Exception:  # not every raw format is a TIFF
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
    camera = _camera_data(file)
    return Raster.flat(
        pixels,
        icc=ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(),
        exif=camera,
        metadata=Metadata(kind="photograph", tone="srgb", orientation=orientation),
        notes=("its EXIF data is not kept",) * (camera is None),
    )
