"""Which files a batch works on, and what their outputs are called."""

from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from deconv.errors import InputError
from deconv.files.disk import same_file
from deconv.files.folders import entries_in, images_in
from deconv.files.formats import result_suffix
from deconv.files.images import count_series
from deconv.files.sequences import combined_suffix, frame_files, holds_frames
from deconv.options import Options


@dataclass(frozen=True)
class Item:
    """`name` is relative to the input folder, and `output` to the output folder.

    A picture that is only assessed has an empty `output`.
    """

    name: str
    source: Path
    output: str
    sharp: Path | None = None
    series: int | None = None
    map_output: str | None = None

    @property
    def outputs(self) -> list[str]:
        return [*filter(None, [self.output, self.map_output])]

    def in_floats(self) -> "Item":
        """With the name that a result gets if its peaks outgrow its own format."""
        return replace(self, output=f"{self.output}.tif")


def _require_folders(target: Path, *sources: Path) -> None:
    for folder in sources:
        if not folder.is_dir():
            raise InputError(f"{folder}: there is no such folder")
        if same_file(folder, target):
            raise InputError(f"{target}: the output folder is an input folder: choose another")
    if target.exists() and not target.is_dir():
        raise InputError(f"{target}: this is a file, not a folder")


def plan_sets(source: Path, target: Path, options: Options) -> tuple[list[Item], list[str]]:
    """As `plan`, for combining. Each subfolder, video and SER file is one set of frames."""
    _require_folders(target, source)
    items, taken, passed_over = [], set[str](), []
    for path in sorted(source.iterdir()):
        if path.name.startswith(".") or same_file(path, target):
            continue
        if files := frame_files(path) if path.is_dir() else [path] * holds_frames(path):
            output = _free_name(path.name, combined_suffix(files[0], options.as_float), taken)
            items.append(Item(path.name, path.absolute(), output))
        else:
            passed_over.append(path.name)
    if not items:
        raise InputError(f"{source}: there are no subfolders of frames, and no videos, in it")
    return items, passed_over


def plan(
    source: Path, target: Path, sharp: Path | None, options: Options
) -> tuple[list[Item], list[str]]:
    """The work, and the names of the files that are passed over because they are no images."""
    _require_folders(target, *filter(None, (source, sharp)))
    partners = defaultdict(list)
    for path in images_in(sharp, (target, source)) if sharp else ():
        partners[path.relative_to(sharp or "").with_suffix("")].append(path)

    items, taken, passed_over = [], set[str](), []
    for path, is_image in entries_in(source, (target, sharp or target)):
        name = path.relative_to(source)
        if not is_image:
            passed_over.append(name.as_posix())
            continue
        found = partners[name.with_suffix("")]
        found = [other for other in found if other.name == name.name] or found
        partner = found[0].absolute() if len(found) == 1 else None
        suffix = result_suffix(path, options.as_float)
        if sharp:
            stem, suffix = f"{name}_kernel", ".tif" if ".tif" in suffix.lower() else ".png"
            suffix = ".npz" if options.grid or options.per_channel else suffix
        else:
            stem = str(name).removesuffix(suffix)
        count = 1 if sharp or options.series is not None else count_series(path)
        for series in range(count):
            label = f"_series{series}" * (series > 0)
            output = _free_name(stem + label, suffix, taken)
            title = name.as_posix() + f" [series {series}]" * (series > 0)
            items.append(
                Item(
                    title, path.absolute(), output, partner, series if count > 1 else options.series
                )
            )
    if not items:
        raise InputError(f"{source}: there are no images in this folder")
    return items, passed_over


def _free_name(stem: str, suffix: str, taken: set[str]) -> str:
    """Some file systems do not tell a.png from A.png."""
    output, copy = stem + suffix, 1
    while output.casefold() in taken:
        copy += 1
        output = f"{stem}_{copy}{suffix}"
    taken.add(output.casefold())
    return Path(output).as_posix()
