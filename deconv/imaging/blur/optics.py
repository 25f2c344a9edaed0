"""A microscope's PSF from its optics, in scalar theory (Gibson and Lanni 1992) without aberrations.

The amplitude is ∫ J₀(k NA ρ r) exp(i k z √(n² − NA² ρ²)) ρ dρ over the pupil, with k = 2π / λ.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import signal, special

from deconv.errors import InputError
from deconv.imaging.blur.shapes import Kernel
from deconv.metadata import MICRONS, Optics, Spacing

MICROSCOPES = ("widefield", "confocal")
_WAVELENGTHS, _INDICES = (200, 2000), (1, 2)
# Up to each aperture, the usual immersion: air, water and oil.
_IMMERSIONS = ((0.96, 1.0), (1.28, 1.333), (math.inf, 1.515))
# A dye is usually excited at this share of the wavelength that it emits.
_STOKES_SHIFT = 0.93
_AIRY_RADIUS = 0.61
# The kernel reaches this many depths of field up and down, and this many Airy radii outwards.
# A widefield PSF has as much light in every plane: what is left out gathers on the stack's faces.
_DEPTHS, _RADII, _FURTHEST = {"widefield": 14.0, "confocal": 2.0}, 4.0, 48
_SAMPLES_PER_AIRY_RADIUS = 5


def described(text: str, stated: Optics) -> Optics:
    """The optics in `widefield:NA,WAVELENGTH_NM[,IMMERSION[,SAMPLE]]`, or else the file's."""
    name, _, arguments = text.partition(":")
    usage = f"{name}:NA,WAVELENGTH_NM[,IMMERSION[,SAMPLE]]"
    try:
        numbers = [float(part) for part in arguments.split(",")] if arguments else []
    except ValueError:
        numbers = [math.nan]
    if len(numbers) > 4 or not all(0 < number < math.inf for number in numbers):
        raise InputError(f"write it as {usage}, with numbers above 0")
    optics = replace(
        stated, **dict(zip(("aperture", "emission", "immersion", "sample"), numbers, strict=False))
    )
    if len(numbers) > 1:
        optics = replace(optics, excitation=None)
    missing = ["numerical aperture"] * (not optics.aperture) + ["emission wavelength"] * (
        not optics.emission
    )
    if missing or not (optics.aperture and optics.emission):
        raise InputError(f"the file does not state its {' or '.join(missing)}: write {usage}")
    immersion = optics.immersion or next(n for limit, n in _IMMERSIONS if optics.aperture < limit)
    if not _WAVELENGTHS[0] <= optics.emission <= _WAVELENGTHS[1]:
        raise InputError(f"a wavelength of {optics.emission:g} is not in nm, as 520 is")
    if not all(_INDICES[0] <= index <= _INDICES[1] for index in (immersion, optics.sample or 1)):
        raise InputError("a refractive index is from 1 to 2: air 1, water 1.33, oil 1.515")
    if optics.aperture >= immersion:
        raise InputError(
            f"an aperture of {optics.aperture:g} needs a higher immersion index than {immersion:g}"
        )
    return replace(optics, immersion=immersion)


def intensity(
    aperture: float, index: float, microns: float, depths: Kernel, radii: Kernel
) -> Kernel:
    """The PSF of one lens as (depth, radius), both in µm."""
    wavenumber = 2 * math.pi / microns
    turns = wavenumber * (aperture * radii.max() + index * abs(depths).max())
    pupil = (np.arange(count := 100 + round(2 * turns)) + 0.5) / count
    defocus = np.exp(
        1j * wavenumber * depths[:, None] * np.sqrt(index**2 - (aperture * pupil) ** 2)
    )
    return np.asarray(
        abs((defocus * pupil) @ special.j0(wavenumber * aperture * pupil[:, None] * radii)) ** 2
    )


def microscope_kernel(kind: str, optics: Optics, spacing: Spacing, shape: Sequence[int]) -> Kernel:
    """For a picture of `shape`: a volume, or a plane that is in focus."""
    steps = [step for step in spacing.steps[-len(shape) :] if step and spacing.unit == MICRONS]
    if len(steps) < len(shape):
        form = "Z,Y,X"[-2 * len(shape) + 1 :]
        raise InputError(f"the file does not state its voxel size: give --voxel-size {form} in µm")
    assert optics.aperture and optics.emission and optics.immersion
    # Light that would leave the sample at a steeper angle is reflected back into it.
    aperture, index = min(optics.aperture, optics.sample or math.inf), optics.immersion
    microns, cosine = optics.emission / 1000, math.sqrt(1 - (aperture / index) ** 2)
    airy = _AIRY_RADIUS * microns / aperture
    deep = _DEPTHS[kind] * microns / (index * (1 - cosine)) if len(shape) == 3 else 0.0
    planes = min(math.ceil(deep / steps[0]), shape[0] - 1)
    wide = _RADII * airy + (kind == "widefield") * planes * steps[0] * min(
        1, aperture / index / cosine
    )
    lines = []
    for step, length in zip(steps[-2:], shape[-2:], strict=True):
        reach = min(math.ceil(wide / step), _FURTHEST, (length - 1) // 2)
        fine = min(15, math.ceil(_SAMPLES_PER_AIRY_RADIUS * step / airy) | 1)
        lines.append(
            (np.arange(-reach, reach + 1)[:, None] + (np.arange(fine) - fine // 2) / fine) * step
        )
    distances = np.hypot(lines[0].reshape(-1, 1), lines[1].reshape(-1))
    radii = np.linspace(
        0, distances.max() + 1e-9, 50 + min(4000, round(20 * distances.max() / airy))
    )
    depths = np.arange(planes + 1, dtype=np.float64) * np.float64(steps[0])

    def seen(wavelength: float) -> Kernel:
        profiles = intensity(aperture, index, wavelength, depths, radii)
        return np.stack([np.interp(distances, radii, profile) for profile in profiles])

    half = seen(microns)
    if kind == "confocal":
        pinhole = (distances <= max((optics.pinhole or 1) * airy, distances.min())).astype(float)
        half = signal.fftconvolve(half, pinhole[None], "same", axes=(1, 2)).clip(0)
        half *= seen((optics.excitation or _STOKES_SHIFT * optics.emission) / 1000)
    half = half.reshape(-1, *lines[0].shape, *lines[1].shape).sum((2, 4))
    kernel = np.concatenate([half[:0:-1], half]) if len(shape) == 3 else half[0]
    return np.asarray(kernel / kernel.sum())
