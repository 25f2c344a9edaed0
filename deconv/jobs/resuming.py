"""A long job's work so far, in a hidden folder beside its output."""

import hashlib
import json
import shutil
from pathlib import Path

import deconv
from deconv.files.disk import digest_of, fingerprint, unfinished_folder, write_text
from deconv.options import Options, Task
from deconv.progress import Status

VERSION = 1


def _program() -> str:
    """A digest of deconv's own code and models: a version number need not change with them."""
    package = Path(deconv.__file__).parent
    files = sorted(path for path in package.rglob("*") if path.suffix in (".py", ".npz"))
    return hashlib.sha256("".join(map(digest_of, files)).encode()).hexdigest()


def recipe_of(task: Task, options: Options, *sources: Path) -> str:
    """All that decides a result. Files count by content; defaults are left out."""
    chosen = options.without(["device", "max_megapixels"]).changed()
    digests = {str(path): digest_of(path) for path in options.files}
    chosen["kernel"] = [digests.get(str(Path(name)), name) for name in options.kernel]
    chosen = {name: digests.get(str(value), value) for name, value in chosen.items()}
    return json.dumps([task, _program(), chosen, *map(fingerprint, sources)], sort_keys=True)


def done_parts(folder: Path) -> dict[int, Status]:
    """A line that a kill cut short has no semicolon."""
    lines = (folder / "done.txt").read_text().splitlines()
    entries = (line[:-1].split(" ", 1) for line in lines if line.endswith(";"))
    return {int(index): Status(status) for index, status in entries}


class Unfinished:
    """Parts from another `recipe`, which is all that decides the result, are not carried on."""

    def __init__(self, output: Path, recipe: object) -> None:
        self.folder = unfinished_folder(output)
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
        """The list goes first, so that a kill leaves none that names parts which are gone."""
        (self.folder / "done.txt").unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)
