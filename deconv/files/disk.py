"""Opening files to read, and writing them whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from deconv.errors import InputError, blaming

PARTIAL_SUFFIX = ".deconv-partial"
ZARR_MARKS = (".zgroup", "zarr.json")


@contextmanager
def reading(path: Path, kind: str) -> Iterator[BinaryIO]:
    """The open file. Whatever goes wrong while it is read becomes one line that names it."""
    with blaming(path):
        try:
            if path.is_dir():
                raise InputError(f"this is a folder, not {kind}")
            if not path.stat().st_size:
                raise InputError("the file is empty")
            file = path.open("rb")
        except FileNotFoundError as error:
            raise InputError("there is no such file") from error
        except OSError as error:
            raise InputError(f"cannot open it: {error.strerror}") from error
    with file, decoding(path):
        yield file


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    with blaming(path):
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # decoders raise errors of every class
            detail = " ".join(str(error).split())[:80] or type(error).__name__
            raise InputError(f"the file is damaged or cut off ({detail})") from error


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """A hidden file beside `path`, which takes its place only once it is complete."""
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write: {error.strerror or error}", str(path)) from error
    finally:
        if os.path.lexists(partial):
            partial.unlink()


@contextmanager
def hidden_folder(path: Path) -> Iterator[Path]:
    """Beside `path`, for an output that is itself a folder."""
    folder = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        folder.mkdir(parents=True)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def write_text(path: Path, text: str) -> None:
    with writing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def same_file(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def _is_earlier_store(path: Path) -> bool:
    return path.suffix.lower() == ".zarr" and any((path / name).is_file() for name in ZARR_MARKS)


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work is done, outputs that would replace an input or cannot be made."""
    taken = {path: "one of the inputs" for path in inputs if path}
    for output in filter(None, outputs):
        with blaming(output):
            for other, role in taken.items():
                if same_file(output, other):
                    raise InputError(f"the output is {role}: choose another name")
                if output.is_dir() and other.resolve().is_relative_to(output.resolve()):
                    raise InputError(f"the output is a folder that holds {other}")
            if output.exists() and not output.is_file() and not _is_earlier_store(output):
                raise InputError("the output is a folder or a device: give a file name")
            folder = next(parent for parent in output.absolute().parents if parent.exists())
            if not folder.is_dir() or not os.access(folder, os.W_OK):
                raise InputError(f"cannot write in {folder}")
        taken[output] = "asked for twice"
