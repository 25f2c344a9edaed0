"""Combining the frames of some files, and saving the result."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from deconv.errors import InputError
from deconv.files import fits
from deconv.files.images import output_format
from deconv.files.raster import Raster, white
from deconv.files.reading import Wanted
from deconv.files.sequences import FrameSequence
from deconv.imaging.results import ImageResult
from deconv.jobs.outputs import save_picture
from deconv.options import Options
from deconv.pipelines.combining.frames import Frame
from deconv.pipelines.combining.run import combine
from deconv.progress import Callback


class FrameSet:
    def __init__(self, paths: Sequence[Path], options: Options) -> None:
        self.options, self._seconds = options, dict[int, float]()
        self.sequence = FrameSequence(paths, Wanted(options.max_megapixels, options.series))

    def first(self) -> Raster:
        """The first frame that can be read."""
        readable = (x for _, x in self.sequence.read(None) if isinstance(x, Raster))
        if (raster := next(readable, None)) is None:
            raise InputError("none of the frames can be read")
        return raster

    def _frames(self, numbers: Collection[int] | None) -> Iterator[Frame]:
        for number, raster in self.sequence.read(numbers):
            name = self.sequence.name_of(number)
            if isinstance(raster, str):
                yield Frame(number, name, fault=raster)
                continue
            self._seconds[number] = raster.native.get("exposure") or 0.0
            pixels = raster.as_rgb().pixels
            pixels = np.moveaxis(pixels, 0, -1) if raster.may_be_colour else pixels
            if (mark := raster.metadata.no_data) is not None:
                pixels = np.where(pixels == mark, np.float32(np.nan), pixels)
            yield Frame(number, name, pixels, replace(raster.metadata, no_data=None))

    def combine(self, callback: Callback | None = None) -> tuple[Raster, ImageResult]:
        """The reference, with the result's axes and header, and the result in floats."""
        options = replace(self.options, as_float=True)
        result = combine(self._frames, self.sequence.count, options, callback)
        reference = next(self.sequence.read([result.settings["reference"]]))[1]
        assert isinstance(reference, Raster)
        result = replace(result, warnings=(*self.sequence.notes, *result.warnings))
        return self._for_result(reference.as_rgb(), result), result

    def _for_result(self, reference: Raster, result: ImageResult) -> Raster:
        pixels, native = reference.pixels, dict(reference.native)
        if demosaiced := result.image.ndim > pixels.ndim:
            pixels = np.broadcast_to(pixels[..., None], result.image.shape)
        elif reference.may_be_colour:
            pixels = np.moveaxis(pixels, 0, -1)
        if "fits_header" in native and result.settings["case"] != "single":
            seconds = [self._seconds[n] for n, about in enumerate(result.frames) if about.weight]
            native = fits.of_stack(native, len(seconds), sum(seconds), demosaiced)
        return replace(reference, pixels=pixels, axes="YXS"[: pixels.ndim], native=native)


def save_combined(
    path: Path, reference: Raster, result: ImageResult, options: Options
) -> list[str]:
    """Many frames hold finer steps than one, so eight bits become sixteen where they can."""
    format, pixels, dtype = output_format(path, reference), result.image, reference.pixels.dtype
    in_units = options.as_float or (result.settings["case"] == "stars" and not format.bits)
    if (mark := reference.metadata.no_data) is not None:
        pixels = np.where(np.isnan(pixels), mark, pixels)
    elif dtype.kind == "u" and dtype.itemsize <= 2 and format.name != "FITS" and not in_units:
        depth = np.dtype(np.uint8 if format.bits == 8 or format.name == "HEIF" else np.uint16)
        scaled = np.nan_to_num(pixels) * (white(depth) / white(dtype))
        pixels = scaled.clip(0, white(depth)).round().astype(depth)
    return save_picture(path, reference, pixels, "combine", options)
