"""Which files a batch works on, and what their outputs are called."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from deconv.errors import InputError
from deconv.files.disk import same_file
from deconv.files.folders import images_in
from deconv.files.formats import result_suffix


@dataclass(frozen=True)
class Item:
    """`name` is relative to the input folder, and `output` to the output folder."""

    name: str
    source: Path
    output: str
    sharp: Path | None = None


def plan(source: Path, target: Path, sharp: Path | None, as_float: bool = False) -> list[Item]:
    for folder in filter(None, (source, sharp)):
        if not folder.is_dir():
            raise InputError(f"{folder}: there is no such folder")
        if same_file(folder, target):
            raise InputError(f"{target}: the output folder is an input folder: choose another")
    if target.exists() and not target.is_dir():
        raise InputError(f"{target}: this is a file, not a folder")
    partners = defaultdict(list)
    for path in images_in(sharp, (target, source)) if sharp else ():
        partners[path.relative_to(sharp or "").with_suffix("")].append(path)

    items, taken = [], set()
    for path in images_in(source, (target, sharp or target)):
        name = path.relative_to(source)
        suffix = result_suffix(path, as_float)
        if sharp:
            stem, suffix = f"{name}_kernel", ".tif" if suffix.lower().startswith(".tif") else ".png"
        else:
            stem = str(name).removesuffix(suffix)
        # Some file systems do not tell a.png from A.png.
        output, copy = stem + suffix, 1
        while output.casefold() in taken:
            copy += 1
            output = f"{stem}_{copy}{suffix}"
        taken.add(output.casefold())
        found = partners[name.with_suffix("")]
        found = [other for other in found if other.name == name.name] or found
        partner = found[0].absolute() if len(found) == 1 else None
        items.append(Item(name.as_posix(), path.absolute(), Path(output).as_posix(), partner))
    if not items:
        raise InputError(f"{source}: there are no images in this folder")
    return items
