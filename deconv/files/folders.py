"""Finding the images in a folder."""

from collections.abc import Iterator
from pathlib import Path

from deconv.files.disk import same_file
from deconv.files.formats import is_image


def entries_in(folder: Path, skip: tuple[Path, ...] = ()) -> Iterator[tuple[Path, bool]]:
    """What is in a folder and below, in order, and whether each is an image.

    Hidden files are left out, and linked folders are not entered.
    """
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or (path.is_dir() and any(same_file(path, s) for s in skip)):
            continue
        if (image := is_image(path)) or not path.is_dir() or path.is_symlink():
            yield path, image
        else:
            yield from entries_in(path, skip)


def images_in(folder: Path, skip: tuple[Path, ...] = ()) -> Iterator[Path]:
    return (path for path, image in entries_in(folder, skip) if image)
