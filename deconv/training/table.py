"""The table of searches: for each shot, every candidate with its features and its true gain.

It is a text file with a line of JSON for each shot, so that a recording can stop and carry on.
"""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

_DIGITS = 3  # after the point: the features are of order 1


@dataclass(frozen=True)
class KernelRow:
    """`gain` is the true one in dB, on the crop that the features were measured on."""

    source: str
    proposer: str
    features: list[float]
    gain: float


@dataclass(frozen=True)
class FinalistRow:
    """`gain` is the true one in dB, of the whole restored picture before its check."""

    source: str
    proposer: str
    whole: list[float]
    crops: list[list[float]]
    share_at_stake: float
    gain: float


@dataclass(frozen=True)
class Record:
    """One shot's search. `seconds` are by proposer, and finalists in the order they came."""

    scene: str
    blur: str
    seconds: dict[str, float]
    kernels: list[KernelRow]
    finalists: list[FinalistRow]

    def line(self) -> str:
        rounded = json.loads(
            json.dumps(asdict(self)), parse_float=lambda x: round(float(x), _DIGITS)
        )
        return json.dumps(rounded, separators=(",", ":")) + "\n"


def parse_records(lines: Iterable[str]) -> list[Record]:
    """A line that a crash cut short is left out."""
    records = []
    for row in (json.loads(line) for line in lines if line.endswith("\n")):
        row["kernels"] = [KernelRow(**each) for each in row["kernels"]]
        row["finalists"] = [FinalistRow(**each) for each in row["finalists"]]
        records.append(Record(**row))
    return records


def read_table(path: Path) -> list[Record]:
    return parse_records(path.read_text("utf-8").splitlines(True)) if path.exists() else []
