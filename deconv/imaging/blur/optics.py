"""A microscope's PSF from its optics, in scalar theory (Gibson and Lanni 1992).

For a point at the depth d in a sample of index nₛ, with the lens moved by z in an immersion of
index nᵢ, the amplitude is ∫ J₀(kρr) exp(ik(d √(nₛ² − ρ²) + z √(nᵢ² − ρ²))) ρ dρ up to the aperture,
where k = 2π / λ. If the indices differ, the first term is spherical aberration.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special

from deconv.errors import InputError
from deconv.imaging.blur.shapes import Kernel
from deconv.imaging.picture.metadata import MICRONS, Optics, Spacing
from deconv.operators.convolution import Convolution

AIRY_RADIUS = 0.61  # in wavelengths over the aperture

_RADII = 4.0  # a kernel reaches this many Airy radii out, which hold nearly all light in focus,
_FURTHEST = 48  # but no more pixels than this, which bounds the time
_SAMPLES_PER_AIRY_RADIUS = 5  # a pixel is averaged over places this close
_FOCUS_SAMPLES = 200  # along the axis, in the search for the brightest plane
_PINHOLE_PITCH = 5.0  # in pinhole diameters, as on the usual spinning disks
_OPEN = 12.0  # a pinhole of more Airy units passes all the light that a kernel holds


@dataclass(frozen=True)
class _Pupil:
    """The rays of one lens, from a point `buried` so many µm deep in the sample."""

    rays: Kernel
    wavenumber: float
    in_immersion: Kernel
    in_sample: Kernel
    buried: float

    @classmethod
    def of(
        cls,
        aperture: float,
        index: float,
        sample: float,
        microns: float,
        buried: float,
        path: float,
    ) -> "_Pupil":
        """With enough rays for paths that differ by `path` µm more than the depth makes them."""
        wavenumber = 2 * math.pi / microns
        count = 100 + round(2 * wavenumber * (path + 2 * index * buried))
        rays = (np.arange(count) + 0.5) / count
        in_immersion, in_sample = (np.sqrt(n**2 - (aperture * rays) ** 2) for n in (index, sample))
        return cls(rays, wavenumber, in_immersion, in_sample, buried)

    def wave(self, moves: Kernel) -> Kernel:
        path = self.buried * self.in_sample + moves[:, None] * self.in_immersion
        return np.asarray(np.exp(1j * self.wavenumber * path) * self.rays)

    def focus(self) -> float:
        """The move of the lens that shows the point brightest, among those of the rays' foci."""
        first, last = -self.buried * np.quantile(self.in_immersion / self.in_sample, [0, 0.8])
        moves = np.linspace(first, last, _FOCUS_SAMPLES + len(self.rays) // 2)
        return float(moves[abs(self.wave(moves).sum(1)).argmax()])


def intensity(
    aperture: float,
    index: float,
    microns: float,
    depths: Kernel,
    radii: Kernel,
    sample: float | None = None,
    buried: float = 0.0,
) -> Kernel:
    """The PSF of one lens as (depth, radius), in µm, for a point `buried` so deep in the `sample`.

    Depth is the lens's travel from the brightest plane, which the sample moves.
    """
    path = aperture * radii.max() + index * abs(depths).max()
    pupil = _Pupil.of(aperture, index, sample or index, microns, buried, path)
    rings = special.j0(pupil.wavenumber * aperture * pupil.rays[:, None] * radii)
    return np.asarray(abs(pupil.wave(pupil.focus() - depths) @ rings) ** 2)


def depth_reached(optics: Optics, first: float, travel: float) -> float:
    """How deep in the sample the focus lies, once the lens has moved `travel` µm on from `first`.

    A file's Z step is such travel. From oil into water, the focus moves less than the lens does.
    """
    aperture, index, sample = optics.aperture, optics.immersion, optics.sample
    if not (travel and aperture and index and sample) or sample == index:
        return first + travel
    microns = (optics.emission or optics.excitation or 0) / 1000
    # The travel is so nearly in proportion to the depth that one step from the paraxial rule does.
    step = travel * sample / index
    start, end = (
        _Pupil.of(min(aperture, sample), index, sample, microns, buried, 0).focus()
        for buried in (first, first + step)
    )
    return first + step * travel / (start - end)


@dataclass(frozen=True)
class _Sampling:
    """The places, in µm, at which a PSF is worked out for a point that is `buried` so deep."""

    optics: Optics
    aperture: float
    depths: Kernel
    down: Kernel
    across: Kernel
    buried: float

    def airy(self, nanometres: float | None) -> float:
        assert nanometres
        return AIRY_RADIUS * nanometres / 1000 / self.aperture

    def lens(self, nanometres: float | None, margin: Sequence[int] = (0, 0)) -> Kernel:
        """The objective's PSF as (depth, row, column), with so many more places on each side."""
        assert nanometres and self.optics.immersion
        down, across = (
            _widened(x, n) for x, n in zip((self.down, self.across), margin, strict=True)
        )
        distances = np.hypot(down[:, None], across)
        count = 50 + min(4000, round(20 * distances.max() / self.airy(nanometres)))
        radii, optics = np.linspace(0, distances.max() + 1e-9, count), self.optics
        profiles = intensity(
            self.aperture,
            self.optics.immersion,
            nanometres / 1000,
            self.depths,
            radii,
            optics.sample,
            self.buried,
        )
        return np.stack([np.interp(distances, radii, profile) for profile in profiles])

    def through(self, pitch: float = math.inf) -> Kernel:
        """The light that passes a pinhole, or a square lattice of them `pitch` diameters apart."""
        radius = min(self.optics.pinhole or 1, _OPEN) * self.airy(self.optics.emission)
        reach = radius if pitch == math.inf else max(radius, self.across.max())
        margin = [math.ceil(reach / _step(x)) for x in (self.down, self.across)]
        offsets = [
            np.arange(-n, n + 1) * _step(x)
            for n, x in zip(margin, (self.down, self.across), strict=True)
        ]
        if pitch < math.inf:
            offsets = [
                (x + pitch * radius) % (2 * pitch * radius) - pitch * radius for x in offsets
            ]
        holes = (np.hypot(offsets[0][:, None], offsets[1]) <= radius).astype(float)
        wide = self.lens(self.optics.emission, margin)
        passed = Convolution(torch.from_numpy(holes), wide.shape[1:])(torch.from_numpy(wide))
        return passed.clamp_min(0).numpy()


def _step(places: Kernel) -> float:
    return float(places[1] - places[0]) if len(places) > 1 else math.inf


def _widened(places: Kernel, margin: int) -> Kernel:
    if not margin:
        return places
    return np.asarray(places[0] + _step(places) * np.arange(-margin, len(places) + margin))


def _widefield(at: _Sampling) -> Kernel:
    return at.lens(at.optics.emission)


def _confocal(at: _Sampling) -> Kernel:
    return at.through() * at.lens(at.optics.excitation)


def _spinning_disk(at: _Sampling) -> Kernel:
    """Light from far out of focus also passes the neighbouring pinholes."""
    return at.through(_PINHOLE_PITCH) * at.lens(at.optics.excitation)


def _two_photon(at: _Sampling) -> Kernel:
    """Two photons are absorbed at once, and all that is emitted is collected."""
    return at.lens(at.optics.excitation) ** 2


def _light_sheet(at: _Sampling) -> Kernel:
    assert at.optics.sheet
    profile = 0.5 ** ((2 * at.depths / at.optics.sheet) ** 2)
    return np.asarray(at.lens(at.optics.emission) * profile[:, None, None])


@dataclass(frozen=True)
class Microscope:
    """Its PSF reaches this many `depths` of field up and down, and has a `cone` of light there."""

    psf: Callable[[_Sampling], Kernel]
    depths: float
    cone: bool = False


MICROSCOPES = {
    # It has as much light in every plane: what is left out gathers on the stack's faces.
    "widefield": Microscope(_widefield, 14.0, cone=True),
    "confocal": Microscope(_confocal, 2.0),
    "spinning-disk": Microscope(_spinning_disk, 5.0, cone=True),
    "two-photon": Microscope(_two_photon, 2.0),
    "lightsheet": Microscope(_light_sheet, 14.0, cone=True),
}


def microscope_kernel(
    kind: str, optics: Optics, spacing: Spacing, shape: Sequence[int], buried: float = 0.0
) -> Kernel:
    """For a picture of `shape`, a volume or a plane in focus, `buried` µm below the coverslip."""
    steps = [step for step in spacing.steps[-len(shape) :] if step and spacing.unit == MICRONS]
    if len(steps) < len(shape):
        form = "Z,Y,X"[-2 * len(shape) + 1 :]
        raise InputError(f"the file does not state its voxel size: give --voxel-size {form} in µm")
    nanometres = optics.excitation if kind == "two-photon" else optics.emission
    assert optics.aperture and nanometres and optics.immersion
    # Light that would leave the sample at a steeper angle is reflected back into it.
    aperture, index = min(optics.aperture, optics.sample or math.inf), optics.immersion
    microscope, cosine = MICROSCOPES[kind], math.sqrt(1 - (aperture / index) ** 2)
    airy = AIRY_RADIUS * nanometres / 1000 / aperture
    # A wider pinhole lets in light from further out of focus, and aberration draws the focus out.
    fields = microscope.depths * max(1, min(optics.pinhole or 1, _OPEN) / 2) ** (kind == "confocal")
    deep = fields * nanometres / 1000 / (index * (1 - cosine))
    deep += buried * abs(1 - (optics.sample or index) / index)
    deep = min(deep, 2 * optics.sheet) if kind == "lightsheet" and optics.sheet else deep
    planes = min(math.ceil(deep / steps[0]), shape[0] - 1) if len(shape) == 3 else 0
    cone = planes * steps[0] * min(1, aperture / index / cosine)
    wide = _RADII * airy + (
        cone if microscope.cone else min(cone, max(0, (optics.pinhole or 1) - 1) * airy)
    )
    lines = []
    for step, length in zip(steps[-2:], shape[-2:], strict=True):
        reach = min(math.ceil(wide / step), _FURTHEST, (length - 1) // 2)
        fine = min(15, math.ceil(_SAMPLES_PER_AIRY_RADIUS * step / airy) | 1)
        within = (np.arange(fine) - fine // 2) / fine
        lines.append((np.arange(-reach, reach + 1)[:, None] + within) * step)
    aberrated = bool(buried and optics.sample and optics.sample != index)
    depths = np.arange(-planes * aberrated, planes + 1) * np.float64(steps[0])
    psf = microscope.psf(
        _Sampling(optics, aperture, depths, lines[0].ravel(), lines[1].ravel(), buried)
    )
    psf = psf.reshape(-1, *lines[0].shape, *lines[1].shape).sum((2, 4))
    psf = psf if aberrated else np.concatenate([psf[:0:-1], psf])
    return np.asarray((psf if len(shape) == 3 else psf[0]) / psf.sum())
