"""SER, the uncompressed video of astronomy cameras."""

import struct
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from deconv.errors import InputError
from deconv.files.disk import reading
from deconv.files.raster import Raster
from deconv.files.reading import Wanted
from deconv.metadata import Metadata

SIGNATURE = b"LUCAM-RECORDER"
_HEADER = 178
_MOSAICS = {8: "RGGB", 9: "GRBG", 10: "GBRG", 11: "BGGR"}
_GREY, _RGB, _BGR = 0, 100, 101


class SerFile:
    def __init__(self, path: Path, wanted: Wanted) -> None:
        self._path, self.notes = path, list[str]()
        with reading(path, "a SER file") as file:
            self._colour, _, columns, rows, bits, claimed = struct.unpack("<18x6i", file.read(42))
            if self._colour not in (_GREY, _RGB, _BGR, *_MOSAICS):
                raise InputError(
                    f"its colour code is {self._colour}: save it as grey, Bayer or RGB"
                )
            if not (0 < bits <= 16 and rows > 0 and columns > 0):
                raise InputError(f"its header claims {rows}×{columns} pixels of {bits} bits")
            wanted.require_within((rows, columns))
            self._shape = (rows, columns, 3) if self._colour >= _RGB else (rows, columns)
            self._bytes = int(np.prod(self._shape)) * (1 + (bits > 8))
            whole = (path.stat().st_size - _HEADER) // self._bytes
            # A recording that was not closed claims no frames.
            self.count = min(claimed, whole) if claimed > 0 else whole
            if self.count <= 0:
                raise InputError("the file is cut off before its first frame ends")
            if whole < claimed:
                self.notes.append(f"{path}: it is cut off after {whole} of its {claimed} frames")
            file.seek(_HEADER + self._bytes * (self.count // 2))
            self._type, self._shift = _depth(file.read(self._bytes), bits)

    def read(self, numbers: Collection[int] | None) -> Iterator[tuple[int, Raster]]:
        pattern = _MOSAICS.get(self._colour)
        metadata = Metadata(kind="measurement", mosaic=bool(pattern) or None, bayer=pattern)
        with self._path.open("rb") as file:
            for number in range(self.count) if numbers is None else sorted(numbers):
                file.seek(_HEADER + number * self._bytes)
                stored = np.frombuffer(file.read(self._bytes), self._type).reshape(self._shape)
                pixels = stored[..., ::-1] if self._colour == _BGR else stored
                pixels = pixels.astype(self._type.newbyteorder("="), order="C") << self._shift
                yield number, Raster.flat(pixels, format="SER", metadata=metadata)


def _depth(frame: bytes, bits: int) -> tuple[np.dtype[Any], int]:
    """The type of the pixels, and the bits by which they fall short of filling it.

    Programs read the header's flag for the byte order in opposite ways. But the high byte is
    the one that changes less often from pixel to pixel.
    """
    if bits <= 8:
        return np.dtype(np.uint8), 0

    each = np.frombuffer(frame, np.uint8).reshape(-1, 2).T
    # Six samples apart is the same colour in a mosaic and in RGB alike.
    first, second = (float((byte[6:] != byte[:-6]).mean()) for byte in each)
    if not first * second and max(each[0, 0] * (not first), each[1, 0] * (not second)):
        first, second = second, first  # an offset under eight bits that were moved to the top
    pixels = np.frombuffer(frame, ">u2" if first < second else "<u2")
    return pixels.dtype, (16 - bits) * bool(pixels.max() < 2**bits)
