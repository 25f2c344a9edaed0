"""The files that the page may use: those named on the command line, and those that it sent."""

import re
import shutil
import tempfile
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from deconv.errors import InputError
from deconv.files.folders import entries_in
from deconv.files.formats import is_image
from deconv.files.images import write_image
from deconv.files.raster import Raster
from deconv.files.sequences import holds_frames
from deconv.files.tiff import require_own_folder

_LONGEST_NAME = 60  # characters: four bytes each still fit a file system's limit


class Inputs:
    """The page knows a file only by its number, so it can name no other."""

    def __init__(self, given: Path | None, folder: Path, megabytes: float) -> None:
        self.folder, self.megabytes, self.paths = folder, megabytes, list[Path]()
        if given and given.is_dir() and not is_image(given):
            self.paths = [x for x, image in entries_in(given) if image or holds_frames(x)]
            if not self.paths:
                raise InputError(f"{given}: there are no images in this folder")
        elif given:
            if not given.exists():
                raise InputError(f"{given}: there is no such file")
            self.paths = [given]

    def __getitem__(self, number: object) -> Path:
        if not (isinstance(number, int) and 0 <= number < len(self.paths)):
            raise InputError("there is no such file: reload the page")
        return self.paths[number]

    def new_path(self, name: str) -> Path:
        """In a folder of its own, so that the file can keep its name."""
        name = re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", name)[-_LONGEST_NAME:].lstrip(". ")
        return Path(tempfile.mkdtemp(dir=self.folder)) / (name or "picture")

    def without_folders(self, text: str) -> str:
        """As it would read in the folder that the files were sent from."""
        return re.sub(re.escape(str(self.folder)) + r"[/\\]\w+[/\\]", "", text)

    def _added(self, path: Path) -> int:
        self.paths.append(path)
        return len(self.paths) - 1

    def check_room(self, name: str, size: int) -> None:
        if size > self.megabytes * 1e6:
            raise InputError(
                f"{name}: it is over the limit of {self.megabytes:g} MB: "
                "name it after deconv web, or raise --max-upload"
            )
        if size > shutil.disk_usage(self.folder).free:
            raise InputError(f"{name}: there is no room for it in the temporary folder")

    async def store(self, name: str, chunks: AsyncIterator[bytes]) -> int:
        path = self.new_path(name)
        try:
            with path.open("wb") as file:
                async for chunk in chunks:
                    file.write(chunk)
            require_own_folder(path)
        except BaseException:
            shutil.rmtree(path.parent)
            raise
        return self._added(path)

    def sample(self) -> int:
        from deconv.jobs.samples import shaken_portrait

        write_image(path := self.new_path("sample.png"), Raster.flat(shaken_portrait()))
        return self._added(path)

    def mask(self, name: str, shape: Sequence[int], strokes: list[list[float]]) -> Path:
        """Each stroke is its radius, and then x and y of each of its points."""
        draw = ImageDraw.Draw(image := Image.new("L", (shape[1], shape[0])))
        for radius, *points in strokes:
            draw.line(points + points[-2:], 255, round(2 * radius))
            for centre in zip(points[::2], points[1::2], strict=True):
                draw.circle(centre, radius, 255)
        write_image(path := self.new_path(name), Raster.flat(np.array(image)))
        return path
