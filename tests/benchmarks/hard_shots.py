"""Simulated shots that mislead a blind search: each kind of scene, under each kind of blur."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from deconv.imaging.blur import shapes
from deconv.imaging.simulate.camera import Camera, log_uniform
from deconv.training.blurs import shake
from deconv.training.hard_scenes import LOOK_BLURRED, SMOOTH, screenshot
from tests.scenes import blob, layered, to_bytes

NO_BLUR = np.ones((1, 1))


def photograph(photo, rng):
    return photo


# Half of the shots are of plain photographs.
SCENES = (photograph,) * len(LOOK_BLURRED + SMOOTH) + LOOK_BLURRED + SMOOTH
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
    scene = np.moveaxis(draw(np.moveaxis(photo, -1, 0), rng), 0, -1).clip(0, 1)
    if blur == "roll":
        return Shot(draw.__name__, blur, *_rolled(scene, camera, rng))
    cover = blob(scene.shape[:2], 0.3 * len(scene), number) < (0 if blur == "subject" else np.inf)
    ground = photos[rng.integers(len(photos))] if blur == "subject" else scene
    pair = layered(scene, ground, cover, (_kernel(blur, rng), NO_BLUR), camera, number)
    return Shot(draw.__name__, blur, *pair)
