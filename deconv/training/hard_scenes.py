"""Scenes that mislead a blind search: sharp ones that look blurred, and those that are smooth.

Each is drawn from a photograph, and has its shape.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw
from scipy import ndimage

from deconv.imaging.simulate.camera import Planes, smoothed, sometimes
from deconv.training.scenes import font_of, random_colour, random_words, with_soft_background

Drawing = Callable[[Planes, Generator], Planes]


def _clouds(photo: Planes, sigma: float, rng: Generator) -> Planes:
    noise = ndimage.gaussian_filter(rng.normal(size=photo.shape[1:]), sigma, mode="wrap")
    return np.asarray(noise / noise.std())


def _places(photo: Planes) -> tuple[Planes, Planes]:
    """From the middle, in halves of the shorter side."""
    (down, across), (rows, columns) = np.indices(photo.shape[1:]), photo.shape[1:]
    return (2 * down - rows) / min(rows, columns), (2 * across - columns) / min(rows, columns)


def _tinted(grey: Planes, faintest: float, rng: Generator) -> Planes:
    return np.asarray(grey * rng.uniform(faintest, 1, (3, 1, 1)))


def _as_image(scene: Planes) -> Image.Image:
    return Image.fromarray((255 * np.moveaxis(scene, 0, -1).clip(0, 1)).round().astype(np.uint8))


def _as_scene(image: Image.Image) -> Planes:
    return np.asarray(np.moveaxis(np.asarray(image), -1, 0) / 255)


def portrait(photo: Planes, rng: Generator) -> Planes:
    return with_soft_background(photo.astype(np.float32), rng)


def facade(photo: Planes, rng: Generator) -> Planes:
    (down, across), (rows, columns) = _places(photo), rng.uniform(15, 60, 2)
    slant = down + rng.normal(0, 0.1) * across
    panes = np.minimum(np.sin(rows * slant) + rng.uniform(0, 1.5), np.sin(columns * across))
    return np.asarray(0.35 * photo + 0.55 * _tinted((0.5 + 4 * panes).clip(0, 1), 0.6, rng))


def dunes(photo: Planes, rng: Generator) -> Planes:
    phase = rng.uniform(2, 5) * _places(photo)[0] + 0.3 * _clouds(photo, 40, rng)
    slopes = np.minimum(phase % 1, 60 * (1 - phase % 1))
    return _tinted(0.3 + 0.5 * slopes + 0.01 * _clouds(photo, 0.7, rng), 0.55, rng)


def white_background(photo: Planes, rng: Generator) -> Planes:
    outside = np.hypot(*_places(photo)) + 0.05 * _clouds(photo, 40, rng) - rng.uniform(0.4, 0.7)
    return np.asarray(photo + (1 - photo) * (outside * photo.shape[1] / 2).clip(0, 1))


def screenshot(photo: Planes, rng: Generator) -> Planes:
    inset = _as_image(photo)
    page = Image.new("RGB", inset.size, (245, 245, 245))
    page.paste(inset.reduce(3), tuple(rng.integers(0, 2 * min(page.size) // 3, 2).tolist()))
    draw, size = ImageDraw.Draw(page), int(rng.integers(12, 26))
    for top in range(0, page.height, 2 * size):
        if rng.random() < 0.3:
            left, fill = rng.uniform(0, page.width), random_colour(rng, 0.5, 0.9, 0.1)
            draw.rectangle([left, top, left + 150, top + 3 * size], fill, "black")
        draw.text((12, top), random_words(rng, 12), "black", font_of(size))
    return _as_scene(page)


def small_print(photo: Planes, rng: Generator) -> Planes:
    """Thin strokes stay thin under a shake, and each copy of a letter looks sharp."""
    paper, ink = random_colour(rng, 0.7, 1.0, 0.02), random_colour(rng, 0, 0.25, 0.03)
    page, size = Image.new("RGB", photo.shape[:0:-1], paper), int(rng.integers(11, 28))
    draw, margin = ImageDraw.Draw(page), rng.uniform(-20, 60)
    for top in range(0, page.height, round(size * rng.uniform(1.2, 2))):
        draw.text((margin, top), random_words(rng, 20), ink, font_of(size))
    tilt = sometimes(rng, 0.5, -8, 8)
    page = page.rotate(tilt, Image.Resampling.BICUBIC, fillcolor=paper)
    return np.asarray(_as_scene(page) * (1 - sometimes(rng, 0.5, 0, 0.1) * _places(photo)[0] ** 2))


def enlarged(photo: Planes, rng: Generator) -> Planes:
    image, zoom = _as_image(photo), rng.uniform(1.3, 1.7)
    width, height = (round(n / zoom) for n in image.size)
    small = image.resize((width, height), Image.Resampling.LANCZOS)
    return _as_scene(small.resize(image.size, Image.Resampling.BICUBIC))


def planet(photo: Planes, rng: Generator) -> Planes:
    """Belts, or with the photograph as its surface a moon, darkening towards the limb."""
    down, across = _places(photo)
    waves = np.sin(rng.uniform(12, 35) * down + 0.4 * _clouds(photo, 3, rng))
    belts = 0.6 + 0.1 * (rng.uniform(1, 4) * waves).clip(-1, 1)
    surface = belts + rng.uniform(0.02, 0.06) * _clouds(photo, rng.uniform(1.2, 3), rng)
    surface = surface if rng.random() < 0.6 else 0.4 + 0.4 * photo.mean(0)
    height = (1 - (down**2 + across**2) / rng.uniform(0.35, 0.8) ** 2).clip(0)
    return _tinted(0.01 + height ** rng.uniform(0.1, 0.35) * surface, 0.8, rng)


def fog(photo: Planes, rng: Generator) -> Planes:
    """It thickens into an empty sky, and the corners are vignetted."""
    down, across = _places(photo)
    clear = (0.15 + 0.5 * down + 0.08 * _clouds(photo, 40, rng)).clip(0, 0.6)
    return np.asarray((0.75 + clear * (photo - 0.75)) * (1 - 0.12 * (down**2 + across**2)))


def nebula(photo: Planes, rng: Generator) -> Planes:
    gas = np.sum([_clouds(photo, sigma, rng) * sigma for sigma in (2, 6, 18, 45)], 0) / 60
    stars = (rng.random(gas.shape) < 1e-3) * rng.uniform(0.5, 4, gas.shape)
    return np.asarray(_tinted(0.2 * np.exp(gas), 0.5, rng) + smoothed(stars, 0.7))


def cells(photo: Planes, rng: Generator) -> Planes:
    bodies = (4 * (_clouds(photo, rng.uniform(8, 16), rng) - 0.5)).clip(0, 1)
    return 0.04 + _tinted(bodies * (0.55 + 0.08 * _clouds(photo, 1.2, rng)), 0.3, rng)


def radiograph(photo: Planes, rng: Generator) -> Planes:
    bones = sum(np.sqrt((1 - 9 * _clouds(photo, s, rng) ** 2).clip(0)) for s in (25, 45))
    return _tinted(np.exp(0.4 * bones + 0.3 * photo.mean(0) - 1.3), 1, rng)


def skin(photo: Planes, rng: Generator) -> Planes:
    """Broad shading, with pores and a few moles."""
    moles = smoothed((rng.random(photo.shape[1:]) < 1e-4) * 8.0, rng.uniform(1, 2))
    pores = rng.uniform(0.005, 0.02) * _clouds(photo, 0.9, rng)
    return _tinted(0.7 + 0.08 * _clouds(photo, 45, rng) + pores - moles, 0.6, rng)


LOOK_BLURRED: tuple[Drawing, ...] = portrait, facade, dunes, white_background, screenshot, enlarged
SMOOTH: tuple[Drawing, ...] = planet, fog, nebula, cells, radiograph, skin
