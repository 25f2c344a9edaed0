"""Tables of numbers as people type them and spreadsheets save them."""

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
from charset_normalizer import from_bytes
from numpy.typing import NDArray

from deconv.errors import InputError

# The likeliest first. Digits are the same in every legacy code page, and titles are not used.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "latin_1"]
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\ufeff": "", "\u200b": "", "\x1a": "", "\0": ""}
)
_NUMBER = re.compile(r"[+-]?(?:(?:\d[\d.,]*|[.,]\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)", re.I)
# A spreadsheet's #DIV/0! or #N/A is a bad value, not a comment.
_COMMENT = re.compile(r"(^|\s)#(?![A-Z/0]+[!?]|N/A).*")
_GROUPED = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})+"
_LABEL_NAMES = {"label", "labels", "class", "target", "y"}
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    values: NDArray[np.float64]
    labels: NDArray[np.generic] | None = None


def decode(content: bytes) -> str:
    # A table is no prose, so the library's own ranking would take it for noise, or for Chinese.
    readings = from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
    text = str(min(readings, key=lambda reading: _ENCODINGS.index(reading.encoding)))
    # Unmarked UTF-16 has a zero beside each letter.
    if re.search(r"\0\0|[\1-\x08\x0e-\x19]", text):
        raise InputError("this is neither a known binary format nor text: save a table as UTF-8")
    return re.sub(r"\r+\n|\r", "\n", text.translate(_TYPOGRAPHY))


def numbered_lines(text: str) -> list[tuple[int, str]]:
    """The lines that hold something, without comments."""
    lines = (_COMMENT.sub("", line) for line in text.split("\n"))
    return [(number, line) for number, line in enumerate(lines, 1) if line.strip(' \t,;|"')]


def _delimiter(lines: list[str]) -> str | None:
    """The separator of the rows of numbers; None stands for spaces."""
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines[-50:]]
    numeric = [line for line in sample if re.match(r"[\s,;|]*[-+.]*\d", line)] or sample
    for mark in ";\t|":
        if 2 * sum(mark in line.strip() for line in numeric) > len(numeric):
            return mark
    spaced = sum(bool(re.search(r"\d +[-+.]*\d", line)) for line in numeric)
    return "," if any("," in line for line in numeric) and 2 * spaced <= len(numeric) else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    quoted = '"' in line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if quoted else None
    cells = [cell.strip() for cell in cells or line.split(delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split_off_heading(rows: list[Row], delimiter: str | None) -> tuple[list[str], list[Row]]:
    """Drop titles and the header. A row of numbers with a slip in it is not taken for one."""
    width = Counter(len(cells) for _, cells in rows[-50:][::-1]).most_common(1)[0][0]
    header: list[str] = []
    for index, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
        worded = bool(re.match(r"[^\W\d]", filled[0])) and not _NUMBER.fullmatch(filled[0])
        counted = cells[1:] == [str(i) for i in range(width - 1)] and not cells[0]
        prose = len(cells) != width or (not delimiter and not header and 2 * numbers < width)
        if numbers and not counted and not (worded and prose):
            return header, rows[index:]
        if len(cells) == width or (delimiter and len(cells) > width and not numbers):
            header = cells
    raise InputError("it holds no rows of numbers")


def _decimal_mark(rows: list[Row], delimiter: str | None) -> str:
    # Where commas separate the values, or every value has a point, a point is no thousands mark.
    plain = delimiter == "," or all("." in cell for _, cells in rows for cell in cells)
    if not any("," in cell or (not plain and "." in cell) for _, cells in rows for cell in cells):
        return "."
    marked = [(line, c) for line, cells in rows for c in cells if "," in c or "." in c]
    marked = [(line, cell) for line, cell in marked if _NUMBER.fullmatch(cell)]
    # 1,234 and 1.234 can be read both ways; any other number shows which mark is the decimal one.
    telling = {
        max(",.", key=cell.rfind): (line, cell)
        for line, cell in reversed(marked)
        if not re.fullmatch(_GROUPED % "[.,]", cell) or ("," in cell and "." in cell)
    }
    if len(telling) == 2:
        (first, a), (second, b) = telling.values()
        raise InputError(f"line {first} has {a} but line {second} has {b}: use one decimal mark")
    if telling or not marked:
        return next(iter(telling), ".")
    if delimiter == ";" and not any("." in cell for _, cell in marked):
        return ","
    line, cell = marked[0]
    raise InputError(
        f"line {line}: {cell} could be a decimal or a number in the thousands; "
        "write it without a thousands separator, or as a decimal with other than three places"
    )


def _number(cell: str, mark: str, line: int) -> float:
    text, grouping = cell, "." if mark == "," else ","
    if grouping in text and re.fullmatch(_GROUPED % f"[{grouping}]", text.partition(mark)[0]):
        text = text.replace(grouping, "")
    try:
        if grouping in text or "_" in text:
            raise ValueError
        value = float(text.replace(mark, "."))
    except ValueError:
        cause = f"{cell[:30]!r} is not a number" if cell else "a value is missing"
        raise InputError(f"line {line}: {cause}") from None
    if value - value != 0:
        raise InputError(f"line {line}: {cell} is not a usable number; remove or fill in the row")
    return value


def _refuse_ambiguous(rows: list[Row], header: list[str], delimiter: str | None) -> None:
    line, first = rows[0]
    if delimiter == ",":
        whole = all(re.fullmatch(r"[+-]?\d+", cell) for _, cells in rows for cell in cells)
        padded = (at for at, cells in rows if any(re.fullmatch(r"0\d+", c) for c in cells[1::2]))
        if whole and (at := next(padded, None)):
            raise InputError(
                f"line {at}: commas could separate values or be decimal commas; "
                "separate the values with semicolons"
            )
    counting = len(first) > 2 and first == [str(i) for i in range(len(first))]
    if counting and not header and len(rows) > 1 and not any(map(str.isdigit, rows[1][1])):
        raise InputError(f"line {line} could be column numbers or data: remove it, or add a header")


def parse_table(text: str, *, labelled: bool = False) -> Table:
    """Rows of numbers. With `labelled`, the column named like a label, or else the last, is one."""
    lines = numbered_lines(text)
    if not lines:
        raise InputError("it holds no rows of numbers")
    delimiter = _delimiter([line for _, line in lines])
    header, rows = _split_off_heading(
        [(at, _cells(line, delimiter)) for at, line in lines], delimiter
    )
    _refuse_ambiguous(rows, header, delimiter)
    width = len(header) or Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(f"line {line} has {len(cells)} values, but the table has {width}")
    # An unnamed first column under a header numbers the rows; an empty one is a margin.
    first = int(bool(header) and not header[0])
    while not any(cells[first] for _, cells in rows):
        first += 1
    columns, labels = list(range(first, width)), None
    if labelled:
        named = [i for i, name in enumerate(header) if name.lower() in _LABEL_NAMES]
        column = named[-1] if named else width - 1
        columns.remove(column)
        labels = np.array([cells[column] for _, cells in rows])
    rows = [(line, [cells[i] for i in columns]) for line, cells in rows]
    mark = _decimal_mark(rows, delimiter)
    return Table(np.array([[_number(c, mark, at) for c in cells] for at, cells in rows]), labels)


def is_libsvm(text: str) -> bool:
    return bool(re.search(r"^\s*[+-]?[\d.]+(\s+\d+:[-+.\de]+)+\s*(#.*)?$", text[:20_000], re.M))


def parse_libsvm(text: str, most_entries: float) -> Table:
    """Lines of `label index:value ...`, as a dense table."""
    labels, rows, columns, values = [], [], [], []
    for row, (line, content) in enumerate(numbered_lines(text)):
        label, *entries = content.split()
        labels.append(_number(label, ".", line))
        for entry in entries:
            index, colon, value = entry.partition(":")
            if not (colon and index.isdecimal()):
                raise InputError(f"line {line}: {entry[:30]!r} is not of the form index:value")
            rows.append(row)
            columns.append(int(index))
            values.append(_number(value, ".", line))
    first = min(1, *columns)
    shape = len(labels), max(columns) + 1 - first
    if shape[0] * shape[1] > most_entries:
        raise InputError(f"as a dense table it would be {shape[0]}×{shape[1]}, which is too large")
    table = np.zeros(shape)
    table[rows, np.subtract(columns, first)] = values
    return Table(table, np.array(labels))
