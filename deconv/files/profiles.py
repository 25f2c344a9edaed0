"""What an ICC profile or a colour code says about the tone curve."""

import struct

import numpy as np

from deconv.imaging.picture.metadata import Tone

_TAG_TABLE = 128


def is_usual_space(primaries: int, curve: int) -> bool:
    """Whether readers assume these codes of H.273 anyway: BT.709, sRGB, and "not stated"."""
    return primaries in (1, 2) and curve in (1, 2, 6, 13)


def tone_of_gamma(gamma: float) -> Tone:
    return "linear" if abs(gamma - 1) < 0.05 else "display"


def tone_of_profile(profile: bytes | None) -> Tone | None:
    """From the curve for green or for grey. A damaged profile says nothing."""
    try:
        (count,) = struct.unpack_from(">I", profile := profile or b"", _TAG_TABLE)
        entries = struct.iter_unpack(">4sII", profile[_TAG_TABLE + 4 :][: 12 * count])
        curve = next(profile[at : at + n] for name, at, n in entries if name in (b"gTRC", b"kTRC"))
        if curve.startswith(b"para"):
            return tone_of_gamma(struct.unpack_from(">i", curve, 12)[0] / 65536)
        points = np.frombuffer(curve, ">u2", struct.unpack_from(">I", curve, 8)[0], 12)
    except (struct.error, StopIteration, ValueError):
        return None
    if len(points) < 2:
        return tone_of_gamma(points[0] / 256 if len(points) else 1)
    middle = np.interp(0.5, np.linspace(0, 1, len(points)), points / 65535)
    return tone_of_gamma(-np.log2(max(middle, 1e-6)))
