"""What a camera, and the programs after it, do between the light and the file."""

import io
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage

Planes = NDArray[Any]
"""float32 with the axes (channel, row, column), and white at 1."""

_CORING_RADIUS = 1.2  # a camera's denoiser smooths only the finest brightness,
_CHROMA_RADIUS = 1.5  # and colour a little more


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def sometimes(rng: Generator, chance: float, low: float, high: float) -> float:
    """A value between `low` and `high` with this chance, and otherwise 0."""
    return float(rng.uniform(low, high)) if rng.random() < chance else 0.0


def smoothed(planes: Planes, radius: float) -> Planes:
    return np.asarray(ndimage.gaussian_filter(planes, radius, axes=(-2, -1)))


@dataclass(frozen=True, kw_only=True)
class Camera:
    """Each stage is off by default, and they run in this order.

    Attributes
    ----------
    photons : counted at white.
    read_noise, grain : the noise's deviation in the dark, and the pixels over which it is smeared.
    mosaic : each pixel records one colour, and the others are interpolated.
    clips : light above white is lost, and values are rounded to 8 bits.
    shoulder, gamma, contrast : the tone curve's highlight roll-off, power and S-shape.
    denoising : detail fainter than this is smoothed away, and colours bleed.
    sharpening, radius : an unsharp mask.
    shrink : the picture is made smaller by this share, and enlarged again.
    qualities : of each save as JPEG, the earlier ones with their blocks elsewhere.
    """

    photons: float = np.inf
    read_noise: float = 0.0
    grain: float = 0.0
    mosaic: bool = False
    clips: bool = False
    shoulder: float = 0.0
    gamma: float = 1.0
    contrast: float = 0.0
    denoising: float = 0.0
    sharpening: float = 0.0
    radius: float = 1.0
    shrink: float = 0.0
    qualities: tuple[int, ...] = ()
    subsampled_colour: bool = True

    @classmethod
    def random(cls, rng: Generator, dim: bool = False) -> "Camera":
        """Anything from a phone to a raw converter. `dim` is for light that needs denoising."""
        photons = log_uniform(rng, 60, 3000) if dim else log_uniform(rng, 400, 40_000)
        mosaic = rng.random() < 0.35
        saves = rng.choice(3, p=(0.18, 0.67, 0.15))
        return cls(
            photons=photons,
            read_noise=rng.uniform(0.5, 4) / photons,
            grain=0.0 if mosaic else sometimes(rng, 0.75, 0.35, rng.choice((0.9, 0.9, 0.9, 1.8))),
            mosaic=mosaic,
            clips=True,
            shoulder=sometimes(rng, 0.4, 0, 2),
            gamma=rng.uniform(1.9, 2.4) if rng.random() < 0.9 else rng.uniform(1.4, 1.9),
            contrast=sometimes(rng, 0.75, 0, 0.5),
            denoising=sometimes(rng, 0.25, 0.1, 0.7) * photons**-0.5,
            sharpening=sometimes(rng, 0.65, 0, 0.9),
            radius=rng.uniform(0.7, 1.4),
            shrink=sometimes(rng, 0.1, 0.1, 0.5),
            qualities=tuple(round(99 - 45 * rng.beta(1.3, 2.6)) for _ in range(saves)),
            subsampled_colour=rng.random() < 0.75,
        )

    @classmethod
    def plain(cls, rng: Generator, dim: bool = False) -> "Camera":
        """A sensor whose values are stored much as they are."""
        noise = log_uniform(rng, 0.015, 0.22) if dim else log_uniform(rng, 0.002, 0.04)
        counted, compressed = rng.random() < 0.2, rng.random() < 0.15
        return cls(
            photons=0.5 / noise**2 if counted else np.inf,
            read_noise=noise / 3 if counted else noise,
            grain=sometimes(rng, 0.15, 0.35, 0.8),
            clips=compressed or rng.random() < 0.45,
            qualities=(int(rng.integers(65, 99)),) * compressed,
        )

    def calmed(self, factor: float) -> "Camera":
        """With this many times less noise, as in a picture that was shrunk or stacked."""
        return replace(self, photons=self.photons * factor**2, read_noise=self.read_noise / factor)

    def ideal(self, light: Planes) -> Planes:
        """The picture in this camera's style, without its noise and losses."""
        return self._styled(self._toned(light))

    def record(self, light: Planes, rng: Generator) -> Planes:
        noise = rng.standard_normal(light.shape, np.float32)
        if self.grain:
            noise = smoothed(noise, self.grain)
            noise /= noise.std() or 1
        sensed = light + noise * np.sqrt(light.clip(0) / self.photons + self.read_noise**2)
        if self.mosaic and len(light) == 3:
            sensed = _demosaiced(sensed.clip(None, 1))
        picture = self._toned(sensed)
        picture = self._styled(_cored(picture, self.denoising) if self.denoising else picture)
        return self.saved(picture)

    def saved(self, picture: Planes) -> Planes:
        """After compression and rounding."""
        for later, quality in reversed(list(enumerate(reversed(self.qualities)))):
            picture = _compressed(picture, quality, self.subsampled_colour, 3 * later)
        return ((picture * 255).round() / 255 if self.clips else picture).astype(np.float32)

    def _toned(self, light: Planes) -> Planes:
        if not self.clips:
            return light
        light = light.clip(0, 1)
        picture = (light * (1 + self.shoulder) / (1 + self.shoulder * light)) ** (1 / self.gamma)
        return np.asarray(picture + self.contrast * picture * (1 - picture) * (2 * picture - 1))

    def _styled(self, picture: Planes) -> Planes:
        if self.sharpening:
            picture = picture + self.sharpening * (picture - smoothed(picture, self.radius))
        if self.shrink:
            picture = np.stack([_shrunk_and_enlarged(plane, self.shrink) for plane in picture])
        return picture.clip(0, 1) if self.clips else picture


def _demosaiced(light: Planes) -> Planes:
    """From an RGGB mosaic: green with the other colours' curvature, then colour differences."""
    sites = np.zeros(light.shape, np.float32)
    sites[0, ::2, ::2] = sites[1, ::2, 1::2] = sites[1, 1::2, ::2] = sites[2, 1::2, 1::2] = 1
    raw = (light * sites).sum(0)
    taps = np.array([-1, 2, 2, 2, -1], np.float32) / 8
    across, down = (ndimage.correlate1d(raw, taps, axis, mode="mirror") for axis in (0, 1))
    green = np.where(sites[1], raw, across + down)
    differences = (raw - green) * sites
    for axis in (1, 2):
        differences = ndimage.correlate1d(differences, [0.5, 1, 0.5], axis, mode="mirror")
    return np.asarray(green + differences)


def _cored(picture: Planes, threshold: float) -> Planes:
    brightness = picture.mean(0)
    detail = brightness - smoothed(brightness, _CORING_RADIUS)
    faint = detail / (1 + smoothed(detail**2, 1.0) / threshold**2)
    return np.asarray(brightness - faint + smoothed(picture - brightness, _CHROMA_RADIUS))


def _shrunk_and_enlarged(plane: Planes, share: float) -> Planes:
    image = Image.fromarray(plane.astype(np.float32))
    width, height = (max(1, round(n * (1 - share))) for n in image.size)
    small = image.resize((width, height), Image.Resampling.LANCZOS)
    return np.asarray(small.resize(image.size, Image.Resampling.BICUBIC))


def _compressed(picture: Planes, quality: int, subsampled: bool, offset: int) -> Planes:
    padded = np.pad(picture, [(0, 0), (offset, 0), (offset, 0)], "edge")
    samples = np.moveaxis((padded * 255).round().astype(np.uint8), 0, -1)
    saved = io.BytesIO()
    image = Image.fromarray(samples if len(picture) == 3 else samples[..., 0])
    image.save(saved, "JPEG", quality=quality, subsampling=2 * subsampled)
    decoded = np.moveaxis(np.atleast_3d(np.asarray(Image.open(saved))), -1, 0)
    return np.asarray(decoded[:, offset:, offset:] / np.float32(255))
