"""Opening files to read, and writing them whole or not at all."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from deconv.errors import InputError, blaming

PARTIAL_SUFFIX = ".deconv-partial"
_QUICKLY_READ = 1e9  # bytes: about a second's reading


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


def unfinished_folder(path: Path) -> Path:
    """Where a long job keeps its work so far."""
    return path.with_name(f".{path.name}{PARTIAL_SUFFIX}")


def write_text(path: Path, text: str) -> None:
    with writing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def same_file(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def is_store(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (".zgroup", "zarr.json"))


def digest_of(path: Path) -> str:
    if path.is_dir():
        files = sorted(file for file in path.rglob("*") if file.is_file())
        listing = [(str(file.relative_to(path)), digest_of(file)) for file in files]
        return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fingerprint(path: Path) -> str:
    """The digest, or if that would keep a person waiting, one of the files' sizes and times."""
    files = sorted(file for file in (path, *path.rglob("*")) if file.is_file())
    facts = [(str(file.relative_to(path)), file.stat()) for file in files]
    if sum(about.st_size for _, about in facts) <= _QUICKLY_READ:
        return digest_of(path)
    listing = [(name, about.st_size, about.st_mtime_ns) for name, about in facts]
    return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
