"""What a batch has done so far, in an SQLite file in its output folder."""

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import NamedTuple

from deconv.errors import InputError
from deconv.files.disk import digest_of
from deconv.files.replacing import Origin

VERSION = 4
STATE_FOLDER = ".deconv-batch"
_SCHEMA = """
    BEGIN;
    CREATE TABLE results (
        name BLOB PRIMARY KEY, key TEXT, digest TEXT, facts TEXT,
        before BLOB, after BLOB, kernel BLOB
    );
    CREATE TABLE written (output BLOB, digest TEXT, PRIMARY KEY (output, digest));
    PRAGMA user_version = 2;
    COMMIT;
"""
# Version 1 differs from 2 only in that its facts have no verdict.
_WITH_ORIGINS = """
    BEGIN;
    ALTER TABLE written ADD COLUMN place TEXT;
    ALTER TABLE written ADD COLUMN content TEXT;
    PRAGMA user_version = 3;
    COMMIT;
"""
# Assessments have their own table, so that one leaves the record of a result as it is.
_WITH_ASSESSMENTS = """
    BEGIN;
    ALTER TABLE results ADD COLUMN whole BLOB;
    CREATE TABLE assessments (
        name BLOB PRIMARY KEY, key TEXT, digest TEXT, facts TEXT,
        before BLOB, after BLOB, kernel BLOB, whole BLOB
    );
    PRAGMA user_version = 4;
    COMMIT;
"""
# In the order that they are stored in. Earlier versions stored only the first four or five.
_FACTS = "error", "seconds", "extent", "warnings", "verdict", "width", "gain"


class Previews(NamedTuple):
    """Image files: one part before and after, the kernel, and where in the whole that part lies."""

    before: bytes | None = None
    after: bytes | None = None
    kernel: bytes | None = None
    whole: bytes | None = None


@dataclass(frozen=True)
class Outcome:
    """What became of one file. `staged` is its finished output, not yet in its place.

    The blur's `width` is in pixels, and the `gain` that is expected in dB.
    """

    error: str = ""
    seconds: float = 0.0
    extent: str = ""
    warnings: tuple[str, ...] = ()
    previews: Previews = field(default_factory=Previews)
    staged: Path | None = None
    verdict: str = ""
    staged_map: Path | None = None
    width: float | None = None
    gain: float | None = None


class Ledger:
    def __init__(self, folder: Path, database: sqlite3.Connection, assessing: bool) -> None:
        self._folder, self._database = folder, database
        self._table = "assessments" if assessing else "results"

    def _digest(self, output: str) -> str | None:
        path = self._folder / output
        return digest_of(path) if path.is_file() else None

    def is_done(self, name: str, output: str, key: str) -> bool:
        """Whether any output is there, made from the input and settings that `key` stands for."""
        query = f"SELECT digest, facts FROM {self._table} WHERE name = ? AND key = ?"
        row = self._database.execute(query, (os.fsencode(name), key)).fetchone()
        if not row or json.loads(row[1])[_FACTS.index("error")]:
            return False
        return not output or bool(row[0] and row[0] == self._digest(output))

    def is_foreign(self, output: str, origin: Origin | None = None) -> bool:
        """Whether this name holds what no batch wrote, or the result of another `origin`."""
        query = "SELECT place, content FROM written WHERE output = ? AND digest = ?"
        row = self._database.execute(query, (os.fsencode(output), self._digest(output))).fetchone()
        ours = row and (not origin or not row[0] or origin.is_same(Origin(*row)))
        return os.path.lexists(self._folder / output) and not ours

    def moved(self, outputs: list[str], origin: Origin) -> None:
        """Note where the input of these outputs lies now."""
        change = "UPDATE written SET place = ?1 WHERE content = ?2 AND place != ?1 AND output = ?3"
        with self._database:
            self._database.executemany(
                change, [(*astuple(origin), os.fsencode(x)) for x in outputs]
            )

    def publish(self, staged: Path, output: str, origin: Origin | None = None) -> None:
        """Move a file into place. It is written down first, so a kill cannot leave it unknown."""
        made_from = astuple(origin) if origin else (None, None)
        with self._database:
            entry = os.fsencode(output), digest_of(staged), *made_from
            self._database.execute("REPLACE INTO written VALUES (?, ?, ?, ?)", entry)
        (self._folder / output).parent.mkdir(parents=True, exist_ok=True)
        staged.replace(self._folder / output)

    def record(self, name: str, key: str, outcome: Outcome) -> None:
        facts = json.dumps([getattr(outcome, name) for name in _FACTS])
        digest = digest_of(outcome.staged) if outcome.staged else None
        with self._database:
            row = os.fsencode(name), key, digest, facts, *outcome.previews
            self._database.execute(
                f"REPLACE INTO {self._table} VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row
            )

    def outcome(self, name: str) -> Outcome | None:
        query = f"SELECT facts, before, after, kernel, whole FROM {self._table} WHERE name = ?"
        if row := self._database.execute(query, (os.fsencode(name),)).fetchone():
            facts = dict(zip(_FACTS, json.loads(row[0]), strict=False))
            facts["warnings"] = tuple(facts["warnings"])
            return Outcome(**facts, previews=Previews(*row[1:]))
        return None


@contextmanager
def open_ledger(folder: Path, *, assessing: bool = False) -> Iterator[Ledger]:
    """The folder's ledger, held against other batches until it is closed or its process dies."""
    path = folder / STATE_FOLDER / "state.sqlite"
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with closing(sqlite3.connect(path, timeout=0.5)) as database:
            database.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT;")
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if version > VERSION:
                raise InputError(f"{folder}: a newer deconv wrote this folder: upgrade to carry on")
            if not version:
                database.executescript(_SCHEMA)
            if version < 3:
                database.executescript(_WITH_ORIGINS)
            if version < 4:
                database.executescript(_WITH_ASSESSMENTS)
            yield Ledger(folder, database, assessing)
    except sqlite3.Error as error:
        if error.sqlite_errorname == "SQLITE_BUSY":
            raise InputError(f"{folder}: another batch is writing to this folder") from error
        if error.sqlite_errorname in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
            raise InputError(f"{path}: it is damaged: delete it and pass --overwrite") from error
        raise OSError(0, _cause(error), str(path)) from error


def _cause(error: sqlite3.Error) -> str:
    if "LOCK" in error.sqlite_errorname or error.sqlite_errorname == "SQLITE_NOLFS":
        return "this file system cannot lock files: choose an output folder on a local disk"
    full = error.sqlite_errorname in ("SQLITE_FULL", "SQLITE_IOERR_WRITE")
    return f"cannot write ({error})" + "; is the disk full?" * full
