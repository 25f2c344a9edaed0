"""What an output may replace.

No output replaces an input, what another run is making, or a folder other than a store that
deconv wrote. A name that deconv chose replaces only its own unedited result of the same input.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import astuple, dataclass
from itertools import count, takewhile
from pathlib import Path
from typing import Self

from deconv.errors import InputError, blaming
from deconv.files.disk import fingerprint, is_store, same_file, unfinished_folder, write_text

RECORDS = ".deconv-results"
RECORD_VERSION = 1
STORE_MARK = {"_creator": {"name": "deconv"}}
_STORE_ATTRIBUTES = {"multiscales", "omero", *STORE_MARK}
_STORE_ENTRY = re.compile(
    r"(OME/|(\d+/)*)(\d+|\.z(array|attrs|group)|\.DS_Store)|OME(/METADATA\.ome\.xml)?"
)


def _hashed(*facts: object) -> str:
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


@dataclass(frozen=True)
class Origin:
    """What a result was made from. An input stays the same when it is edited, or is moved."""

    place: str
    content: str

    @classmethod
    def of(cls, digests: dict[Path, str], series: int | None) -> Self:
        places = [str(path.resolve()) for path in digests]
        return cls(_hashed(places, series or 0), _hashed(list(digests.values()), series or 0))

    def is_same(self, other: Self) -> bool:
        return self.place == other.place or self.content == other.content


def _is_own_store(path: Path) -> bool:
    """Whether deconv wrote this store, and nothing was added to it since."""
    try:
        attributes = json.loads((path / ".zattrs").read_bytes())
        marked = STORE_MARK.items() <= attributes.items() and attributes.keys() <= _STORE_ATTRIBUTES
        levels = {level["path"] for level in attributes["multiscales"][0]["datasets"]}
    except (OSError, ValueError, LookupError, AttributeError, TypeError):
        return False
    return (
        marked
        and all(entry.name in levels for entry in path.glob("[0-9]*"))
        and all(_STORE_ENTRY.fullmatch(x.relative_to(path).as_posix()) for x in path.rglob("*"))
    )


def require_replaceable(output: Path) -> None:
    if output.exists() and not output.is_file():
        if not is_store(output):
            raise InputError("the output is a folder or a device: give a file name")
        if output.suffix.lower() != ".zarr" or not _is_own_store(output):
            raise InputError("this store holds what deconv did not write: choose another name")


def require_writable(output: Path) -> None:
    folder = next(parent for parent in output.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write in {folder}")


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work is done, outputs that may not or cannot be made."""
    taken = {path: "one of the inputs" for path in inputs if path}
    for output in filter(None, outputs):
        with blaming(output):
            for other, role in taken.items():
                if same_file(output, other):
                    raise InputError(f"the output is {role}: choose another name")
                if output.is_dir() and other.resolve().is_relative_to(output.resolve()):
                    raise InputError(f"the output is a folder that holds {other}")
                if is_store(other) and output.resolve().is_relative_to(other.resolve()):
                    raise InputError(f"the output lies inside the store {other}")
            require_replaceable(output)
            require_writable(output)
        taken[output] = "asked for twice"


class _Busy(InputError):
    """Another run holds the output."""


@contextmanager
def _locked(output: Path) -> Iterator[None]:
    """The system frees the lock of a run that is killed, and keeps that of one that is paused."""
    from filelock import FileLock, Timeout

    path = output.with_name(f".{_hashed(output.name.casefold())[:16]}.deconv-lock")
    made = list(takewhile(lambda folder: not folder.exists(), path.absolute().parents))
    try:
        held = FileLock(path, timeout=0).acquire()
    except Timeout:
        raise _Busy(f"{output}: another deconv is making it: wait for that, or stop it") from None
    with held:
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
                for folder in made:
                    folder.rmdir()


@contextmanager
def claimed(outputs: Sequence[Path | None], inputs: Iterable[Path | None]) -> Iterator[None]:
    """Check the outputs that a person named, and keep other runs from them."""
    check_outputs(outputs, inputs)
    with ExitStack() as locks:
        for output in filter(None, outputs):
            locks.enter_context(_locked(output))
        yield


def _record_of(output: Path) -> Path:
    return output.parent / RECORDS / output.name


def _remember(output: Path, origin: Origin) -> None:
    digest = fingerprint(output) if output.is_file() else None
    record = {"version": RECORD_VERSION, "origin": astuple(origin), "digest": digest}
    write_text(_record_of(output), json.dumps(record))


def _is_free(output: Path, origin: Origin) -> bool:
    """Whether the name holds no result and no unfinished work, or those of this input."""
    there = os.path.lexists(output)
    try:
        record = json.loads(_record_of(output).read_bytes())
        same, digest = origin.is_same(Origin(*record["origin"])), record["digest"]
    except (OSError, ValueError, LookupError, TypeError):
        return not there
    if there:
        return same and output.is_file() and digest == fingerprint(output)
    return same or not unfinished_folder(output).exists()


@contextmanager
def claimed_by_default(stem: str, suffix: str, origin: Origin) -> Iterator[Path]:
    """The first of `stem`, `stem`_2, … that a result of this origin may have, locked."""
    with ExitStack() as lock:
        for copy in count(1):
            output = Path(stem + f"_{copy}" * (copy > 1) + suffix)
            with suppress(_Busy):
                lock.enter_context(_locked(output))
                if _is_free(output, origin):
                    break
                lock.close()
        if not (output.exists() or unfinished_folder(output).exists()):
            _record_of(output).unlink(missing_ok=True)
        try:
            yield output
        except BaseException:
            if unfinished_folder(output).exists() and not output.exists():
                _remember(output, origin)
            raise
        if output.exists():
            _remember(output, origin)
