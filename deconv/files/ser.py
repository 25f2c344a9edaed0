"""SER, the uncompressed video of astronomy cameras."""

import struct
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.files.disk import reading
from deconv.files.raster import Raster
from deconv.files.reading import Wanted
from deconv.imaging.picture.metadata import Metadata

SIGNATURE = b"LUCAM-RECORDER"
_HEADER = 178
_SAMPLED = 4  # steps through the recording, since any one frame may be dark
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
            sample = b""
            for number in {(self.count - 1) * part // _SAMPLED for part in range(_SAMPLED + 1)}:
                file.seek(_HEADER + self._bytes * number)
                sample += file.read(self._bytes)
            self._type, self._shift = _depth(sample, bits)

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


def _disorder(pixels: NDArray[Any]) -> tuple[bool, float]:
    """Swapped bytes put the unused bits in the middle of the word, and set neighbours apart."""
    changing = f"{np.bitwise_or.reduce(pixels ^ pixels[0]):b}"
    # Six samples apart is the same colour in a mosaic and in RGB alike.
    steps = abs(pixels[6:].astype(np.float32) - pixels[:-6])
    return "0" in changing.rstrip("0"), float(np.sqrt(steps).sum())


def _depth(frames: bytes, bits: int) -> tuple[np.dtype[Any], int]:
    """The type of the pixels, and the bits by which they fall short of filling it.

    Programs read the header's flag for the byte order in opposite ways, and cameras put their
    bits at either end of the word.
    """
    if bits <= 8:
        return np.dtype(np.uint8), 0
    pixels, swapped = sorted((np.frombuffer(frames, x) for x in ("<u2", ">u2")), key=_disorder)
    high = pixels >> 8
    if bits == 16 and 0 < high.min() == high.max():
        pixels = swapped  # eight bits at the top, over an offset
    return pixels.dtype, (16 - bits) * bool(pixels.max() < 2**bits)
