"""Telling a kernel's path from the haze around it, and measuring that path."""

import math

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.picture.filters import dilate

_CORE = 0.22  # entries above this share of the typical one belong to the path's core
_CORE_ISLAND = 0.04  # unless they form an island with less than this share of the mass
FLOOR = 0.03  # between steps, entries under this share of the peak are cut
ISLAND = 0.03  # and so are islands with less than this share of the mass
_SMALLEST_WINDOW = 11  # leaves even a spike room to grow
_FILLED = 0.75  # a kernel that covers this share of its spread is solid, like a disc
_LIKE_A_DEFOCUS = 0.5  # a rounder kernel is the lens's blur, and not a motion's
_HOLLOW = 0.6  # of the typical entry: a straight line has more at its middle, however it is sampled


def _typical_entry(kernel: Tensor) -> float:
    """The level that half of the mass lies above: a bright head must not hide a long tail."""
    levels = kernel.flatten().cpu().sort().values
    return float(levels[(levels.cumsum(0) < levels.sum() / 2).sum()])


def _core_floor(kernel: Tensor) -> float:
    return _CORE * _typical_entry(kernel)


def width_of(kernel: Tensor) -> int:
    """Of its core. A window that grew with the haze would gather ever more of it."""
    core = kernels.without_specks(kernel, _core_floor(kernel), _CORE_ISLAND)
    return max(last - first + 1 for first, last in kernels.bounds(core, 0.96))


def framed(kernel: Tensor, largest: float) -> Tensor:
    """In a window with room to grow."""
    size = min(
        max(_SMALLEST_WINDOW, kernels.odd(1.45 * width_of(kernel) + 6)), kernels.odd(largest)
    )
    return kernels.in_window(kernel, (size, size))


def tidied(kernel: Tensor, last: bool) -> Tensor:
    """The faint parts of a path matter, but can be told from haze only at a scale's last step."""
    floor = 1e-5 + (0 if last else FLOOR * float(kernel.max()))
    return kernels.normalised(kernels.without_specks(kernel, floor, ISLAND))


def path_of(kernel: Tensor) -> Tensor:
    """Without whatever is faint and not beside a brighter part."""
    core = kernels.without_specks(kernel, _core_floor(kernel), 2 * ISLAND)
    return kernels.normalised(kernel * dilate(core.sign(), 1))


def on_its_mass(kernel: Tensor) -> Tensor:
    """Centred exactly, in a window with room for the move."""
    return kernels.exactly_centred(kernels.in_window(kernel, [n + 4 | 1 for n in kernel.shape]))


def is_curved(kernel: Tensor) -> bool:
    """Whether the path goes around its centre of mass, where lines, discs and their blends peak."""
    centred = on_its_mass(kernel)
    rows, columns = centred.shape
    return float(centred[rows // 2, columns // 2]) < _HOLLOW * _typical_entry(centred)


def _roundness_of(kernel: Tensor) -> float:
    path = path_of(kernel)
    narrow, wide = kernels.spread(path)
    # The area that it covers, against that of a disc with the same spread.
    filled = 1 / float(path.square().sum()) / (4 * math.pi * narrow * wide + 1)
    return (narrow + 0.2) / (wide + 0.2) * min(1, filled / _FILLED)


def roundness(each: list[Tensor]) -> float:
    """The median, from 0 for lines and open loops to 1 for discs."""
    return sorted(map(_roundness_of, each))[len(each) // 2]


def is_defocus(kernel: Tensor) -> bool:
    return bool(kernel.max() < 1) and _roundness_of(kernel) > _LIKE_A_DEFOCUS


def likeness(kernel: Tensor, other: Tensor) -> float:
    """Their cosine, at the best shift."""
    both = kernels.overlaid(*(kernels.trimmed(kernels.centred(x)) for x in (kernel, other)))
    return float(torch.cosine_similarity(both[0].flatten(), both[1].flatten(), 0))
