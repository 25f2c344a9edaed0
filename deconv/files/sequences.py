"""The frames of several files, of a folder, of one stack, or of a video, one at a time."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from deconv.errors import InputError, one_line
from deconv.files import ser, video
from deconv.files.disk import digest_of, reading, write_text
from deconv.files.formats import format_of, is_image, result_suffix, suffix_of
from deconv.files.images import open_by_parts, read_image
from deconv.files.raster import Raster
from deconv.files.reading import Wanted
from deconv.files.replacing import RECORDS

_DEFAULT_NAME = re.compile(r"(.*)_(combined|deblurred|denoised|kernel)(_\d+)?$")


class FrameFile(Protocol):
    count: int
    notes: list[str]

    def read(self, numbers: Collection[int] | None) -> Iterator[tuple[int, Raster]]: ...


class _Pages:
    """A multi-page TIFF, a FITS cube, or one picture."""

    def __init__(self, path: Path, wanted: Wanted) -> None:
        by_parts = open_by_parts(path, wanted.megapixels, wanted.series)
        self._raster = raster = by_parts or read_image(path, wanted.megapixels, wanted.series)
        self._pages = (
            () if raster.may_be_colour else raster.pixels.shape[: raster.layout.index("Y")]
        )
        if "C" in raster.layout:
            raise InputError(f"{path}: it has several channels: save each as a file of its own")
        wanted.require_within(raster.space[-2:])
        self.count, self.notes = int(np.prod(self._pages)), list(raster.notes)

    def read(self, numbers: Collection[int] | None) -> Iterator[tuple[int, Raster]]:
        raster = self._raster
        pixels = raster.native.get("parts", raster.pixels)
        for number in range(self.count) if numbers is None else sorted(numbers):
            at = np.unravel_index(number, self._pages) if self._pages else ()
            page = np.asarray(pixels[*(slice(n, n + 1) for n in at), :, :])[(0,) * len(at)]
            one = replace(raster, pixels=page, axes=raster.layout[len(at) :])
            # What describes a stack does not describe one picture.
            kept = {k: v for k, v in one.native.items() if k not in ("ome", "imagej", "parts")}
            yield number, replace(one, native=kept, alpha=None) if at else replace(one, native=kept)


def is_video(path: Path) -> bool:
    return path.suffix.lower() in video.SUFFIXES and format_of(path) is None


def holds_frames(path: Path) -> bool:
    return is_video(path) or path.suffix.lower() == ".ser"


def _stem(path: Path) -> str:
    return path.name.removesuffix(suffix_of(path))


def _mark_of(result: Path) -> Path:
    return result.parent / RECORDS / f"{result.name}.combined"


def mark_results(outputs: Iterable[Path | None], frames: Iterable[Path]) -> None:
    """Note the outputs that lie among their own frames, whatever they are called."""
    folders = {frame.absolute().parent.resolve() for frame in frames}
    for output in filter(None, outputs):
        if output.absolute().parent.resolve() in folders and not _DEFAULT_NAME.match(_stem(output)):
            write_text(_mark_of(output), digest_of(output))


def _is_marked(path: Path) -> bool:
    return _mark_of(path).is_file() and _mark_of(path).read_bytes() == digest_of(path).encode()


def _without_results(paths: Sequence[Path]) -> list[Path]:
    """Without those that have the default name for a result of another, or of their folder."""
    stems = {*map(_stem, paths), *(folder.resolve().name for folder in {x.parent for x in paths})}
    named = ((path, _DEFAULT_NAME.match(_stem(path))) for path in paths)
    return [path for path, name in named if not (name and name[1] in stems)] or [*paths]


def frame_files(folder: Path) -> list[Path]:
    """Its images without subfolders, or else its videos. What deconv made of them is no frame."""
    inside = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    inside = [path for path in _without_results(inside) if not _is_marked(path)]
    return [*filter(is_image, inside)] or [*filter(holds_frames, inside)]


def combined_suffix(first: Path, as_float: bool) -> str:
    return result_suffix(first, as_float) if format_of(first) else ".tif"


def _frame_file(path: Path, wanted: Wanted) -> FrameFile:
    if is_video(path):
        return video.VideoFile(path, wanted)
    if not path.is_dir():
        with reading(path, "frames") as file:
            is_ser = file.read(len(ser.SIGNATURE)) == ser.SIGNATURE or path.suffix.lower() == ".ser"
        if is_ser:
            return ser.SerFile(path, wanted)
    return _Pages(path, wanted)


class FrameSequence:
    """Of several files each is one frame. A folder stands for its `frame_files`."""

    def __init__(self, paths: Sequence[Path], wanted: Wanted) -> None:
        self.files, self._wanted = list[Path](), wanted
        for path in _without_results(paths):
            self.files += frame_files(path) if path.is_dir() and not format_of(path) else [path]
        if not self.files:
            raise InputError(f"{paths[0]}: there are no frames in this folder")
        self._one = _frame_file(self.files[0], wanted) if len(self.files) == 1 else None

    @property
    def count(self) -> int:
        return self._one.count if self._one else len(self.files)

    @property
    def notes(self) -> list[str]:
        return self._one.notes if self._one else []

    def name_of(self, number: int) -> str:
        return f"frame {number}" if self._one else self.files[number].name

    def read(self, numbers: Collection[int] | None) -> Iterator[tuple[int, Raster | str]]:
        """A file that cannot be read gives the reason in place of its raster."""
        if self._one:
            yield from self._one.read(numbers)
            return
        for number in range(self.count) if numbers is None else sorted(numbers):
            path = self.files[number]
            try:
                yield number, read_image(path, self._wanted.megapixels, self._wanted.series)
            except InputError as error:
                yield number, one_line(error).removeprefix(f"{path}: ")
