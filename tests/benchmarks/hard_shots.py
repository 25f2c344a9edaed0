"""Simulated shots that mislead a blind search: each kind of scene, under each kind of blur."""

from dataclasses import dataclass, replace

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from deconv.imaging.blur import shapes
from deconv.imaging.simulate.camera import Camera, log_uniform
from deconv.training.blurs import shake
from deconv.training.scenes import random_words, with_soft_background
from tests.scenes import blob, layered, to_bytes

NO_BLUR = np.ones((1, 1))


def _clouds(shape, sigma, rng):
    noise = ndimage.gaussian_filter(rng.normal(size=shape[:2]), sigma, mode="wrap")
    return (noise / noise.std())[..., None]


def _places(shape):
    """From the middle, in halves of the shorter side."""
    down, across = np.indices(shape[:2])[..., None]
    return (2 * down - shape[0]) / min(shape[:2]), (2 * across - shape[1]) / min(shape[:2])


def photograph(photo, rng):
    return photo


def portrait(photo, rng):
    return np.moveaxis(with_soft_background(np.moveaxis(photo, -1, 0).astype("f4"), rng), 0, -1)


def facade(photo, rng):
    down, across = _places(photo.shape)
    rows, columns = rng.uniform(15, 60, 2)
    slant = down + rng.normal(0, 0.1) * across
    panes = np.minimum(np.sin(rows * slant) + rng.uniform(0, 1.5), np.sin(columns * across))
    return photo * 0.35 + 0.55 * (0.5 + 4 * panes).clip(0, 1) * rng.uniform(0.6, 1, 3)


def dunes(photo, rng):
    phase = rng.uniform(2, 5) * _places(photo.shape)[0] + 0.3 * _clouds(photo.shape, 40, rng)
    slopes = np.minimum(phase % 1, 60 * (1 - phase % 1))
    return (0.3 + 0.5 * slopes + 0.01 * _clouds(photo.shape, 0.7, rng)) * (1, 0.8, 0.55)


def white_background(photo, rng):
    outside = blob(photo.shape[:2], rng.uniform(0.2, 0.35) * len(photo), rng.integers(1 << 30))
    return photo + (1 - photo) * outside.clip(0, 1)[..., None]


def screenshot(photo, rng):
    page = Image.new("RGB", photo.shape[1::-1], (245, 245, 245))
    page.paste(Image.fromarray(to_bytes(photo)).reduce(3), tuple(rng.integers(0, 250, 2).tolist()))
    draw, size = ImageDraw.Draw(page), int(rng.integers(12, 26))
    for top in range(0, page.height, 2 * size):
        if rng.random() < 0.3:
            left, fill = rng.uniform(0, page.width), tuple(rng.integers(120, 240, 3).tolist())
            draw.rectangle([left, top, left + 150, top + 3 * size], fill, "black")
        draw.text((12, top), random_words(rng, 12), "black", ImageFont.load_default(size))
    return np.asarray(page) / 255


def enlarged(photo, rng):
    image = Image.fromarray(to_bytes(photo))
    small = image.resize([round(n / 1.5) for n in image.size], Image.Resampling.LANCZOS)
    return np.asarray(small.resize(image.size, Image.Resampling.BICUBIC)) / 255


def planet(photo, rng):
    """Belts, or with the photograph as its surface a moon, darkening towards the limb."""
    down, across = _places(photo.shape)
    belts = 0.6 + 0.1 * np.sin(rng.uniform(15, 35) * down + 0.4 * _clouds(photo.shape, 3, rng))
    surface = belts + 0.03 * _clouds(photo.shape, 1.5, rng)
    surface = surface if rng.random() < 0.5 else 0.4 + 0.4 * photo.mean(2, keepdims=True)
    height = (1 - (down**2 + across**2) / rng.uniform(0.4, 0.8) ** 2).clip(0)
    return 0.01 + height ** rng.uniform(0.1, 0.35) * surface * (1, 0.92, 0.8)


def fog(photo, rng):
    """It thickens into an empty sky, and the corners are vignetted."""
    down, across = _places(photo.shape)
    clear = (0.15 + 0.5 * down + 0.08 * _clouds(photo.shape, 40, rng)).clip(0, 0.6)
    return (0.75 + clear * (photo - 0.75)) * (1 - 0.12 * (down**2 + across**2))


def nebula(photo, rng):
    gas = sum(_clouds(photo.shape, sigma, rng) * sigma for sigma in (2, 6, 18, 45)) / 60
    stars = (rng.random(gas.shape) < 1e-3) * rng.uniform(0.5, 4, gas.shape)
    return 0.2 * np.exp(gas) * rng.uniform(0.5, 1, 3) + ndimage.gaussian_filter(stars, 0.7)


def cells(photo, rng):
    bodies = (4 * (_clouds(photo.shape, rng.uniform(8, 16), rng) - 0.5)).clip(0, 1)
    return 0.04 + bodies * (0.55 + 0.08 * _clouds(photo.shape, 1.2, rng)) * rng.uniform(0.3, 1, 3)


def radiograph(photo, rng):
    bones = sum(np.sqrt((1 - 9 * _clouds(photo.shape, s, rng) ** 2).clip(0)) for s in (25, 45))
    return np.exp(0.4 * bones + 0.3 * photo.mean(2, keepdims=True) - 1.3) * np.ones(3)


# Half of the shots are of plain photographs.
_UNUSUAL = (portrait, facade, dunes, white_background, screenshot, enlarged)
_SMOOTH = (planet, fog, nebula, cells, radiograph)
SCENES = (photograph,) * 11 + _UNUSUAL + _SMOOTH
BLURS = ("sharp",) * 6 + ("shake",) * 6 + ("defocus", "seeing", "roll", "subject") * 2
_LARGE_EVERY = 50  # so many shots have one of 2 megapixels, which takes five times as long


@dataclass(frozen=True)
class Shot:
    scene: str
    blur: str
    truth: np.ndarray
    pixels: np.ndarray


def _rolled(scene, camera, rng):
    light, degrees = scene**2.2, rng.uniform(2, 4)
    turns = np.linspace(-0.5, 0.5, 24) * degrees
    blurry = sum(ndimage.rotate(light, a, reshape=False, order=1, mode="mirror") for a in turns)
    sharp, blurry = (np.moveaxis(x, -1, 0).astype("f4") for x in (light, blurry / len(turns)))
    truth, shot = camera.ideal(sharp), camera.record(blurry, rng)
    return np.moveaxis(truth, 0, -1), to_bytes(np.moveaxis(shot, 0, -1))


def _kernel(blur, rng):
    kernel = {
        "sharp": lambda: NO_BLUR,
        "shake": lambda: shake(rng, log_uniform(rng, 9, 45)),
        "wide shake": lambda: shake(rng, rng.uniform(80, 250)),
        "defocus": lambda: shapes.disc(rng.uniform(2.5, 7)),
        "seeing": lambda: shapes.moffat(rng.uniform(3.5, 7), rng.uniform(2.5, 4)),
        "subject": lambda: shapes.motion(rng.uniform(9, 26), rng.uniform(0, 180)),
    }[blur]()
    return kernel / kernel.sum()


def hard_shot(photos, number):
    """The same shot for the same number. The `photos` are squares in colour."""
    rng = np.random.default_rng(number)
    draw, blur = SCENES[rng.integers(len(SCENES))], str(rng.choice(BLURS))
    photo, camera = photos[number % len(photos)], Camera.random(rng)
    if number % _LARGE_EVERY == 0:
        draw, blur = photograph, "wide shake"
        picks = rng.integers(len(photos), size=(3, 4))
        photo = np.vstack([np.hstack([photos[n] for n in row]) for row in picks])
    if draw is screenshot and blur == "sharp":
        camera = replace(camera, photons=1e9, read_noise=0.0)
    scene = draw(photo, rng).clip(0, 1)
    if blur == "roll":
        return Shot(draw.__name__, blur, *_rolled(scene, camera, rng))
    cover = blob(scene.shape[:2], 0.3 * len(scene), number) < (0 if blur == "subject" else np.inf)
    ground = photos[rng.integers(len(photos))] if blur == "subject" else scene
    pair = layered(scene, ground, cover, (_kernel(blur, rng), NO_BLUR), camera, number)
    return Shot(draw.__name__, blur, *pair)
