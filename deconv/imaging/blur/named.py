"""Blurs that are given by name: shapes, and microscopes."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from deconv.errors import InputError, blaming
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.optics import MICROSCOPES, depth_reached, microscope_kernel
from deconv.imaging.blur.shapes import SHAPES, kernel_from_shape
from deconv.imaging.picture.metadata import Metadata, Optics
from deconv.options import ignored

_WAVELENGTHS = (200, 2000)  # in nm: a number outside this was given in another unit
_INDICES = (1, 2)  # from air to the densest oil
# Up to each aperture, the usual immersion: air, water and oil.
_IMMERSIONS = ((0.96, 1.0), (1.28, 1.333), (math.inf, 1.515))
_STOKES_SHIFT = 0.93  # a dye is usually excited at this share of the wavelength that it emits
_PATH_PER_PSF = 0.5  # the PSF has visibly changed once depth × difference of index is so many µm
_MOST_DEPTHS = 6  # each costs a restoration of much of the stack

_LABELS = {
    "aperture": ("NA", "numerical aperture"),
    "emission": ("WAVELENGTH_NM", "emission wavelength"),
    "excitation": ("WAVELENGTH_NM", "excitation wavelength"),
    "sheet": ("SHEET_MICRONS", "sheet's thickness"),
}
# The numbers that each name needs, before the two indices.
_NEEDED = dict.fromkeys(MICROSCOPES, ("aperture", "emission")) | {
    "two-photon": ("aperture", "excitation"),
    "lightsheet": ("aperture", "emission", "sheet"),
}


def is_name(text: str) -> bool:
    """Whether this reads as a name with numbers, and not as a path such as C:\\psf.tif."""
    name = text.partition(":")[0]
    return name.lower() in MICROSCOPES or (name.replace("-", "").isalpha() and ":" in text[2:])


def _given(kind: str, arguments: str, stated: Optics) -> Optics:
    """The numbers after the name, and for the rest those that the file stated."""
    needed = _NEEDED[kind]
    usage = f"{kind}:{','.join(_LABELS[name][0] for name in needed)}[,IMMERSION[,SAMPLE]]"
    try:
        numbers = [float(part) for part in arguments.split(",")] if arguments else []
    except ValueError:
        numbers = [math.nan]
    if len(numbers) > len(needed) + 2 or not all(0 < number < math.inf for number in numbers):
        raise InputError(f"write it as {usage}, with numbers above 0")
    stated = replace(stated, excitation=None) if len(numbers) > 1 else stated
    optics = replace(stated, **dict(zip((*needed, "immersion", "sample"), numbers, strict=False)))
    if missing := [_LABELS[name][1] for name in needed if not getattr(optics, name)]:
        raise InputError(f"the file does not state its {' or '.join(missing)}: write {usage}")
    if not _WAVELENGTHS[0] <= (wavelength := getattr(optics, needed[1])) <= _WAVELENGTHS[1]:
        raise InputError(f"a wavelength of {wavelength:g} is not in nm, as 520 is")
    return optics


def _completed(kind: str, optics: Optics) -> tuple[Optics, list[str]]:
    """With the usual value for each number that is missing, and what was assumed."""
    assert optics.aperture
    assumed = []
    if not (immersion := optics.immersion):
        immersion = next(index for limit, index in _IMMERSIONS if optics.aperture < limit)
        assumed.append(f"an immersion index of {immersion:g}")
    if not all(_INDICES[0] <= index <= _INDICES[1] for index in (immersion, optics.sample or 1)):
        raise InputError("a refractive index is from 1 to 2: air 1, water 1.33, oil 1.515")
    if optics.aperture >= immersion:
        raise InputError(
            f"an aperture of {optics.aperture:g} needs a higher immersion index than {immersion:g}"
        )
    if kind in ("confocal", "spinning-disk") and optics.emission:
        assumed += ["a pinhole of 1 Airy unit"] * (not optics.pinhole)
        if not optics.excitation:
            optics = replace(optics, excitation=_STOKES_SHIFT * optics.emission)
            assumed.append(f"excitation at {optics.excitation:.0f} nm")
    return replace(optics, immersion=immersion), assumed


def _depths(each: Sequence[Optics], first: float, travel: float) -> list[float]:
    """From the stack's first plane to its last: where a PSF is worked out."""
    mismatch = max(abs(x.sample - x.immersion) if x.sample and x.immersion else 0 for x in each)
    thickness = depth_reached(each[0], first, travel) - first
    count = min(1 + round(mismatch * thickness / _PATH_PER_PSF), _MOST_DEPTHS)
    return [first + thickness * index / max(1, count - 1) for index in range(count)]


def named_blur(
    text: str, metadata: Metadata | None, shape: Sequence[int], depth: float | None = None
) -> tuple[Blur | None, list[str]]:
    """For a picture of `shape`, with notes. A microscope's is None until there is a picture."""
    kind, _, arguments = text.lower().partition(":")
    if kind not in MICROSCOPES:
        if kind not in SHAPES:
            names = ", ".join([*SHAPES, *MICROSCOPES])
            raise InputError(f"{text}: no such file, and no kernel shape or microscope ({names})")
        unused = ignored(["depth"] * (depth is not None), "on a shape")
        return Blur.of(torch.from_numpy(kernel_from_shape(text)).float()), unused
    with blaming(text):
        if metadata is None:
            _completed(
                kind, _given(kind, arguments, Optics(aperture=0.5, emission=500, excitation=900))
            )
            return None, []
        stated = metadata.optics or [Optics()]
        each, assumed = zip(
            *(_completed(kind, _given(kind, arguments, x)) for x in stated), strict=True
        )
        each = each if len(set(each)) > 1 else each[:1]
        travel = (shape[0] - 1) * (metadata.spacing.steps[0] or 0) if len(shape) == 3 else 0
        blurs = [
            Blur.of(
                torch.from_numpy(
                    microscope_kernel(kind, optics, metadata.spacing, shape, buried)
                ).float()
            )
            for buried in _depths(each, depth or 0.0, travel)
            for optics in each
        ]
    guesses = [*dict.fromkeys(guess for some in assumed for guess in some)]
    mismatched = any(x.sample not in (None, x.immersion) for x in each)
    guesses += ["that the first plane lies at the coverslip"] * (mismatched and depth is None)
    notes = [f"the PSF assumes {', and '.join(guesses)}"] * bool(guesses)
    notes += ignored(
        ["depth"] * bool(depth and not mismatched), "unless the sample's index differs"
    )
    by_depth = Blur.of_channels(blurs).kernels[0, 0].unflatten(0, (-1, len(each)))
    return Blur(by_depth[None, :1], by_depth=by_depth if len(by_depth) > 1 else None), notes
