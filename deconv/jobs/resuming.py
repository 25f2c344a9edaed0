"""A long job's work so far, in a hidden folder beside its output."""

import hashlib
import json
import shutil
from pathlib import Path

from deconv.files.disk import PARTIAL_SUFFIX, write_text
from deconv.options import Options
from deconv.progress import Status

VERSION = 1


def modified(path: Path, options: Options) -> int:
    """Tells an input, and the files that the options name, from earlier ones of their names."""
    files = path.rglob("*") if path.is_dir() else [path]
    return max(file.stat().st_mtime_ns for file in (*files, *options.files))


def done_parts(folder: Path) -> dict[int, Status]:
    """A line that a kill cut short has no semicolon."""
    lines = (folder / "done.txt").read_text().splitlines()
    entries = (line[:-1].split(" ", 1) for line in lines if line.endswith(";"))
    return {int(index): Status(status) for index, status in entries}


class Unfinished:
    """Parts from another `recipe`, which is all that decides the result, are not carried on."""

    def __init__(self, output: Path, recipe: object) -> None:
        self.folder = output.with_name(f".{output.name}{PARTIAL_SUFFIX}")
        digest = hashlib.sha256(repr(recipe).encode(errors="backslashreplace")).hexdigest()
        self._state = {"version": VERSION, "recipe": digest}
        try:
            same = json.loads((self.folder / "state.json").read_bytes()) == self._state
            self.done = done_parts(self.folder) if same else {}
        except (OSError, ValueError):
            self.done = {}

    def start(self) -> None:
        if not self.done:
            self.remove()
            write_text(self.folder / "state.json", json.dumps(self._state))

    def mark(self, index: int, status: Status) -> None:
        with (self.folder / "done.txt").open("a") as done:
            done.write(f"\n{index} {status};")
        self.done[index] = status

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
