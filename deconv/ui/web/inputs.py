"""The files that the page may use: those named on the command line, and those that it sent."""

import re
import shutil
import tempfile
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from deconv.errors import InputError, printable
from deconv.files.folders import entries_in
from deconv.files.formats import is_image
from deconv.files.images import write_image
from deconv.files.raster import Raster
from deconv.files.sequences import holds_frames
from deconv.files.tiff import require_own_folder


def legible(text: str) -> str:
    """Bytes of a name that are no UTF-8 are read as Latin-1, which most such names are in."""
    return printable(re.sub(r"\\udc([a-f][0-9a-f])", lambda x: chr(int(x[1], 16)), printable(text)))


@dataclass(frozen=True)
class Entry:
    """Pictures that came together, from one folder, have one `shoot`. Other files have none."""

    path: Path
    label: str
    shoot: str | None


class Inputs:
    """The page knows a file only by its number, so it can name no other."""

    def __init__(self, given: Path | None, folder: Path, megabytes: float) -> None:
        self.folder, self.megabytes, self.entries = folder, megabytes, list[Entry]()
        if given and given.is_dir() and not is_image(given):
            for path, image in entries_in(given):
                if image or holds_frames(path):
                    self._add(path, path.relative_to(given), "given")
            if not self.entries:
                raise InputError(f"{given}: there are no images in this folder")
        elif given:
            if not given.exists():
                raise InputError(f"{given}: there is no such file")
            self._add(given, Path(given.name), "given")

    def __getitem__(self, number: object) -> Path:
        if not (isinstance(number, int) and 0 <= number < len(self.entries)):
            raise InputError("there is no such file: reload the page")
        return self.entries[number].path

    def burst(self, number: int) -> list[int]:
        """This picture, and then the other frames of its scene."""
        from deconv.jobs.bursts import burst_of

        path, shoot = self[number], self.entries[number].shoot
        ordered = sorted(enumerate(self.entries), key=lambda pair: pair[1].path.name)
        numbers = {entry.path: n for n, entry in ordered if entry.shoot == shoot}
        return [numbers[frame] for frame in burst_of(path, [*numbers])]

    def new_path(self, name: str) -> Path:
        """Below a folder of its own, so that the file can keep its name and its folders."""
        parts = [Path(part.replace("\0", "")).name for part in name.split("/")]
        parts = [part for part in parts if part.strip(". ")] or ["picture"]
        path = Path(tempfile.mkdtemp(dir=self.folder), *parts)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def without_folders(self, text: str) -> str:
        """As it would read in the folder that the files were sent from."""
        own = re.escape(str(self.folder)) + r"[/\\]\w+[/\\]"
        return re.sub(own + "(-?)", lambda match: "./-" if match[1] else "", text)

    def _add(self, path: Path, name: Path, drop: str | None) -> int:
        label = plain = legible(name.as_posix())
        taken, copy = {entry.label for entry in self.entries}, 1
        while label in taken:
            label = f"{plain} ({(copy := copy + 1)})"
        self.entries.append(Entry(path, label, drop and legible(f"{drop}/{name.parent}")))
        return len(self.entries) - 1

    def check_room(self, name: str, size: int) -> None:
        if size > self.megabytes * 1e6:
            raise InputError(
                f"{name}: it is over the limit of {self.megabytes:g} MB: "
                "name it after deconv web, or raise --max-upload"
            )
        if size > shutil.disk_usage(self.folder).free:
            raise InputError(f"{name}: there is no room for it in the temporary folder")

    async def store(self, name: str, drop: str | None, chunks: AsyncIterator[bytes]) -> int:
        """The pictures that were sent at once have the same `drop`."""
        path = self.new_path(name)
        own, *parts = path.relative_to(self.folder).parts
        try:
            with path.open("wb") as file:
                async for chunk in chunks:
                    file.write(chunk)
            require_own_folder(path)
        except BaseException:
            shutil.rmtree(self.folder / own)
            raise
        return self._add(path, Path(*parts), drop)

    def sample(self) -> int:
        from deconv.jobs.samples import shaken_portrait

        write_image(path := self.new_path("sample.png"), Raster.flat(shaken_portrait()))
        return self._add(path, Path(path.name), path.parent.name)

    def mask(self, name: str, shape: Sequence[int], strokes: list[list[float]]) -> Path:
        """Each stroke is its radius, and then x and y of each of its points."""
        draw = ImageDraw.Draw(image := Image.new("L", (shape[1], shape[0])))
        for radius, *points in strokes:
            draw.line(points + points[-2:], 255, round(2 * radius))
            for centre in zip(points[::2], points[1::2], strict=True):
                draw.circle(centre, radius, 255)
        write_image(path := self.new_path(name), Raster.flat(np.array(image)))
        return path
