"""Sharp scenes to learn from: crops of photographs, and drawn text, signs, nights and leaves."""

import string
from collections.abc import Iterable
from functools import cache

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from deconv.errors import InputError
from deconv.imaging.picture.filters import resize
from deconv.imaging.simulate.camera import Planes, log_uniform, smoothed

_TILE = 640  # pictures are sampled in tiles of this side, so that a large one does not dominate
_MOST_PIXELS = 150_000_000  # that is 0.9 GB in half precision
_SMALLEST_SIDE = 32  # a smaller picture would be mostly its own mirror images
DRAWN_SHARE = 0.35  # print, signs and nights are common in blurry shots, but rare in the given ones
DRAWN_IF_SHARP = 0.12  # some shots pick the sharper of two scenes, which favours drawn ones
_OVERSAMPLING = 2  # scenes are drawn this many times too large, which gives them smooth edges
_DRAWN_SIDE = 320  # room for several different crops
_DRAWN_KEPT = 150  # drawing is slow, so this many are kept for reuse
_CHANCE_OF_REDRAWING = 0.04  # and each is replaced after about 25 uses
_LETTERS = np.array(
    list(4 * string.ascii_lowercase + string.ascii_uppercase + string.digits + ".,")
)
Colour = tuple[int, ...]


@cache
def font_of(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size)


def random_words(rng: Generator, count: int) -> str:
    line = " ".join("".join(rng.choice(_LETTERS, rng.integers(1, 9))) for _ in range(count))
    return line.upper() if rng.random() < 0.2 else line


def random_colour(rng: Generator, low: float, high: float, tint: float) -> Colour:
    levels = rng.uniform(low, high) + tint * rng.normal(size=3)
    return tuple(round(255 * level) for level in levels.clip(0, 1))


def _text(rng: Generator, ground: Image.Image) -> Image.Image:
    paper, ink = random_colour(rng, 0.55, 1.05, 0.04), random_colour(rng, -0.05, 0.3, 0.05)
    paper, ink = (ink, paper) if rng.random() < 0.15 else (paper, ink)
    page = Image.new("RGB", ground.size, paper)
    draw, size, top = ImageDraw.Draw(page), log_uniform(rng, 20, 80), 0.0
    while top < page.height:
        height = round(size * (1.6 if rng.random() < 0.1 else 1))
        line, bold = (
            random_words(rng, 2 + 260 // height),
            int(rng.random() < 0.3) * (1 + height // 60),
        )
        draw.text((rng.uniform(-40, 60), top), line, ink, font_of(height), stroke_width=bold)
        top += height * rng.uniform(1.1, 1.6)
        if rng.random() < 0.1:
            draw.line((0, top, page.width, top), ink, int(rng.integers(1, 6)))
    shaded = Image.blend(page, ground.reduce(64).resize(page.size), rng.uniform(0, 0.2))
    return shaded.rotate(rng.normal(scale=6), Image.Resampling.BILINEAR, fillcolor=paper)


def _signs(rng: Generator, ground: Image.Image) -> Image.Image:
    draw = ImageDraw.Draw(ground)
    for _ in range(rng.integers(6, 20)):
        size, words = round(log_uniform(rng, 24, 140)), random_words(rng, int(rng.integers(1, 3)))
        left, top = rng.uniform(-0.1, 0.9, 2) * ground.width
        box = np.add(
            draw.textbbox((left, top), words, font_of(size)), np.repeat([-1, 1], 2) * size / 4
        )
        board, ink = random_colour(rng, 0, 0.5, 0.2), random_colour(rng, 0.6, 1.1, 0.15)
        board, ink = (ink, board) if rng.random() < 0.5 else (board, ink)
        draw.rounded_rectangle(box.tolist(), rng.uniform(0, size / 3), board, ink, size // 16)
        draw.text(
            (left, top), words, ink, font_of(size), stroke_width=int(rng.integers(size // 20))
        )
    return ground.rotate(rng.normal(scale=8), Image.Resampling.BILINEAR)


def _night(rng: Generator, ground: Image.Image) -> Image.Image:
    dark = (np.asarray(ground) / 255) ** rng.uniform(1, 2) * random_colour(rng, 0.15, 0.6, 0.06)
    town = Image.fromarray(dark.astype(np.uint8))
    draw = ImageDraw.Draw(town)
    for _ in range(rng.integers(3, 12)):
        corner, pane = rng.uniform(0, town.width, 2), rng.uniform(3, 18, 2)
        pitch, glow = pane * rng.uniform(1.3, 3, 2), random_colour(rng, 0.5, 1.2, 0.15)
        for place in rng.integers(0, 8, (int(rng.integers(1, 30)), 2)) * pitch + corner:
            draw.rectangle([*place, *(place + pane)], glow)
        if rng.random() < 0.4:
            font = font_of(int(rng.integers(20, 70)))
            draw.text(rng.uniform(0, town.width, 2).tolist(), random_words(rng, 1), glow, font)
    return town


def _leaves(rng: Generator, ground: Image.Image) -> Image.Image:
    """Shapes that hide each other, with sizes that make every scale alike (Lee et al. 2001)."""
    palette, smallest = np.asarray(ground).reshape(-1, 3), log_uniform(rng, 3, 16)
    leaves = ground.copy()
    draw, count = ImageDraw.Draw(leaves), int(min(5000, 90_000 / smallest**2))
    radii = (smallest / np.sqrt(rng.random(count))).clip(0, 200)
    colours = palette[rng.integers(len(palette), size=count)] * rng.uniform(0.6, 1.4, (count, 1))
    colours, round_share = colours.clip(0, 255).astype(int).tolist(), rng.random()
    for radius, colour in zip(radii, colours, strict=True):
        middle = rng.uniform(0, leaves.width, 2)
        if rng.random() < round_share:
            draw.ellipse([*(middle - radius), *(middle + radius)], tuple(colour))
        else:
            draw.polygon((middle + 1.3 * radius * rng.normal(size=(3, 2))).tolist(), tuple(colour))
    return Image.blend(leaves, ground, rng.uniform(0, 0.4))


def with_highlights(light: Planes, rng: Generator) -> Planes:
    """Saturated highlights, brighter than white: from small white patches, and new ones."""
    bright = (light.max(0) > 0.8).astype(np.float32)
    small = bright * (ndimage.uniform_filter(bright, 31) < 0.35)
    lit = light * (1 + log_uniform(rng, 1, 15) * smoothed(small, 0.7))
    highlights = np.zeros_like(light)
    for _ in range(rng.poisson(log_uniform(rng, 0.1, 6) * light[0].size / 10_000)):
        (row, column), (height, width) = rng.integers(light.shape[1:]), rng.integers(1, 6, 2)
        colour = log_uniform(rng, 1, 80) * rng.uniform(0.3, 1, (len(light), 1, 1))
        highlights[:, row : row + height, column : column + width] = colour
    glare = 0.02 * smoothed(highlights, 3) * rng.random()
    return np.asarray(lit + smoothed(highlights, rng.uniform(0.3, 0.9)) + glare)


def with_soft_background(scene: Planes, rng: Generator) -> Planes:
    """A subject that stays sharp, and the rest out of focus."""
    bumps = resize(torch.from_numpy(rng.normal(size=(4, 4))), scene.shape[1:], "bicubic").numpy()
    subject = smoothed((bumps > np.quantile(bumps, rng.uniform(0.4, 0.85))).astype(np.float32), 1)
    soft = smoothed(scene, log_uniform(rng, 1, 5))
    return np.asarray(soft + subject * (scene - soft))


def _sharpness(scene: Planes) -> float:
    fine, coarse = (np.square(scene[1, n:, n:] - scene[1, :-n, :-n]).mean() for n in (1, 5))
    return float(fine / (coarse + 1e-3))


class Scenes:
    """A random sample of the given pictures, from which sharp scenes are cut or drawn."""

    def __init__(
        self, pictures: Iterable[Planes], rng: Generator, drawn_share: float = DRAWN_SHARE
    ) -> None:
        self._drawn_share = drawn_share
        self._tiles: list[Planes] = []
        self._drawn: list[Planes] = []
        offered, pixels = 0, 0
        for picture in (p for p in pictures if min(p.shape[1:]) >= _SMALLEST_SIDE):
            rows, columns = (-(-n // _TILE) for n in picture.shape[1:])
            for band in np.array_split(picture, rows, 1):
                for tile in np.array_split(band, columns, 2):
                    offered, pixels = offered + 1, pixels + tile[0].size
                    if pixels < _MOST_PIXELS:
                        self._tiles.append(tile.astype(np.float16))
                    elif (slot := rng.integers(offered)) < len(self._tiles):
                        self._tiles[slot] = tile.astype(np.float16)
        if not self._tiles:
            raise InputError(
                f"the pictures are too small: they need {_SMALLEST_SIDE} pixels a side"
            )

    def __call__(self, side: int, rng: Generator) -> Planes:
        """A scene in colour, as a file would store it."""
        if rng.random() < self._drawn_share:
            scene = _crop(self._drawing(rng), side, 1.0, rng)
        else:
            # Flat sky is most of a photograph, and teaches little.
            crops = (self._photograph(side, rng) for _ in range(1 + (rng.random() < 0.7)))
            scene = max(crops, key=lambda crop: float(abs(np.diff(crop[1, ::4])).mean()))
        grey = scene.mean(0)
        scene = grey + (scene - grey) * rng.uniform(0.4, 1.3)
        scene = scene[rng.permutation(3)] if rng.random() < 0.3 else scene
        return np.asarray(
            scene.clip(0, 1) ** log_uniform(rng, 0.75, 1.35) * rng.uniform(0.75, 1.05)
        )

    def sharp(self, side: int, rng: Generator) -> Planes:
        """The sharper of two: a scene that is soft already would be given the wrong label."""
        return max(self(side, rng), self(side, rng), key=_sharpness)

    def _photograph(self, side: int, rng: Generator) -> Planes:
        zoom = 1.0 if rng.random() < 0.35 else rng.uniform(0.4, 1)
        return _crop(self._tiles[rng.integers(len(self._tiles))], side, zoom, rng)

    def _drawing(self, rng: Generator) -> Planes:
        chance = max(_CHANCE_OF_REDRAWING, 1 - len(self._drawn) / _DRAWN_KEPT)
        if rng.random() > chance:
            return self._drawn[rng.integers(len(self._drawn))]
        ground = np.moveaxis(self._photograph(_DRAWN_SIDE, rng), 0, -1)
        image = Image.fromarray((255 * ground.clip(0, 1)).astype(np.uint8))
        image = image.resize((_OVERSAMPLING * _DRAWN_SIDE,) * 2, Image.Resampling.LANCZOS)
        artist = (_leaves, _text, _signs, _night)[rng.choice(4, p=(0.33, 0.3, 0.17, 0.2))]
        drawn = np.moveaxis(np.asarray(artist(rng, image).reduce(_OVERSAMPLING)), -1, 0)
        self._drawn = [*self._drawn[1 - _DRAWN_KEPT :], (drawn / 255).astype(np.float16)]
        return self._drawn[-1]


def _crop(picture: Planes, side: int, zoom: float, rng: Generator) -> Planes:
    """A square, turned or mirrored at random. A picture that is too small is mirrored outwards."""
    length = max(side, min(round(side / zoom), *picture.shape[1:]))
    missing = [(0, max(0, length - n)) for n in picture.shape[1:]]
    if any(after for _, after in missing):
        picture = np.pad(picture, [(0, 0), *missing], "symmetric")
    top, left = (rng.integers(n - length + 1) for n in picture.shape[1:])
    crop = torch.from_numpy(picture[:, top : top + length, left : left + length]).float()
    crop = (
        resize(crop, (side, side), "bicubic").expand(3, -1, -1).rot90(int(rng.integers(4)), (1, 2))
    )
    return (crop.mT if rng.random() < 0.5 else crop).contiguous().numpy()
