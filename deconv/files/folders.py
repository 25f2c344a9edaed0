"""Finding the images in a folder."""

from collections.abc import Iterator
from pathlib import Path

from deconv.files.disk import same_file
from deconv.files.images import is_image


def images_in(folder: Path, skip: tuple[Path, ...] = ()) -> Iterator[Path]:
    """The images in a folder and below, in order, without hidden files and linked folders."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if not path.is_dir():
            if is_image(path):
                yield path
        elif not path.is_symlink() and not any(same_file(path, other) for other in skip):
            yield from images_in(path, skip)
