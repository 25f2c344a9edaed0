"""The shapes of things that hide others: subjects, limbs, railings, captions and logos."""

import math

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw

from deconv.imaging.picture.filters import resize
from deconv.imaging.simulate.camera import Planes, log_uniform
from deconv.training.scenes import font_of, random_colour, random_words

_OVERSAMPLING = 2  # gives drawn shapes smooth edges


def smooth_noise(side: int, cells: int, rng: Generator) -> Planes:
    noise = torch.from_numpy(rng.standard_normal((cells, cells), np.float32))
    return resize(noise, (side, side), "bicubic").numpy()


def _cut_out(side: int, rng: Generator) -> Planes:
    height = smooth_noise(side, int(rng.integers(2, 5)), rng)
    height += log_uniform(rng, 0.01, 0.4) * smooth_noise(side, int(rng.integers(6, 24)), rng)
    height -= np.quantile(height[::4, ::4], rng.uniform(0.3, 0.8))
    return np.asarray((0.5 + height / (np.hypot(*np.gradient(height)) + 1e-6)).clip(0, 1))


def _limbs(side: int, rng: Generator, thickness: float, count: int) -> Planes:
    """A chain of rounded bars, each joined to the end of an earlier one."""
    places, cover = np.indices((side, side), np.float32), np.zeros((side, side), np.float32)
    joints = [rng.uniform(0.2, 0.8, 2) * side]
    for _ in range(count):
        start, angle = joints[rng.integers(len(joints))], rng.uniform(0, 2 * math.pi)
        step = rng.uniform(0.25, 0.8) * side * np.array([math.sin(angle), math.cos(angle)])
        offsets = places - start[:, None, None]
        along = (np.tensordot(step, offsets, 1) / (step @ step)).clip(0, 1)
        distance = np.hypot(*(offsets - along * step[:, None, None]))
        cover = np.maximum(cover, (thickness * rng.uniform(0.5, 1) - distance).clip(0, 1))
        joints.append(start + step)
    return cover.astype(np.float32)


def random_outline(side: int, rng: Generator) -> Planes:
    """(row, column): 1 where a cut-out subject, a jointed one or a railing hides what is behind."""
    kind = rng.random()
    if kind < 0.62:
        return _cut_out(side, rng)
    if kind < 0.9:
        return _limbs(side, rng, rng.uniform(10, 32), int(rng.integers(1, 5)))
    return _limbs(side, rng, rng.uniform(2, 7), int(rng.integers(4, 9)))


def random_overlay(side: int, rng: Generator) -> Planes:
    """Red, green, blue and opacity of a time stamp, a caption or a logo."""
    large = _OVERSAMPLING * side
    image = Image.new("RGBA", (large, large))
    draw = ImageDraw.Draw(image)
    left, top = rng.uniform(-0.3, 0.5) * large, rng.uniform(0, 0.85) * large
    light = rng.random() < 0.8
    ink = random_colour(rng, *((0.85, 1.3) if light else (-0.3, 0.2)), rng.choice((0, 0, 0.4)))
    size = round(_OVERSAMPLING * log_uniform(rng, 9, 44))
    if rng.random() < 0.15:
        corners = (max(left, 0), top) + size * rng.uniform(0, 2, (int(rng.integers(3, 7)), 2))
        draw.polygon(corners.tolist(), random_colour(rng, 0, 1, 0.4), ink, 3)
        draw.ellipse([*corners[0], *(corners[0] + size)], None, ink, int(rng.integers(2, 8)))
    text = random_words(rng, int(rng.integers(1, 5)))
    if rng.random() < 0.35:
        text = "{:02}-{:02}-{:02} {:02}:{:02}".format(*rng.integers(0, 60, 5))
    rim = ink if rng.random() < 0.6 else (0, 0, 0) if light else (255, 255, 255)
    if rng.random() < 0.12:
        box = np.add(draw.textbbox((left, top), text, font_of(size)), (-6, -6, 6, 6))
        darkest = 0 if light else 0.7
        draw.rectangle(box.tolist(), random_colour(rng, darkest, darkest + 0.3, 0.1))
    bold = int(rng.integers(2 + size // 20))
    draw.text((left, top), text, ink, font_of(size), stroke_width=bold, stroke_fill=rim)
    planes = np.moveaxis(np.asarray(image.reduce(_OVERSAMPLING)), -1, 0) / np.float32(255)
    planes[3] *= 1 if rng.random() < 0.8 else rng.uniform(0.5, 1)
    return np.asarray(planes)
