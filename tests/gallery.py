"""Makes the manual's gallery with the product's defaults: python -m tests.gallery [NAME...]"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage, signal
from skimage import data

import deconv
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.jobs import samples
from tests import scenes

FOLDER = Path(__file__).parents[1] / "docs" / "gallery"
_HEIGHT = 384


def _blind(scene, kernel):
    shot = scenes.photograph(scene, kernel)[1]
    return shot, deconv.deblur(shot).image


def _stretched(pictures, power):
    low, high = np.quantile(pictures[0], 0.05), np.quantile(pictures[1], 0.9995)
    return [scenes.to_bytes(((x - low) / (high - low)).clip(0) ** power) for x in pictures]


def shake():
    return _blind(data.chelsea()[:, 50:400] / 255, scenes.shake(19, 3))


def night():
    scene = data.rocket()[130:, 150:500] / 255
    return _blind(scene * (1 + 1.2 * (scene.min(-1, keepdims=True) > 0.8)), scenes.shake(17, 2))


def text():
    page = Image.new("RGB", (340, 290), (238, 234, 224))
    lines = (
        "The ferry leaves pier 4 at 7:15 and\nreturns by way of the north islands.\n"
        "Bicycles travel free. Dogs are asked\nto stay on the lower deck, where\n"
        "water is provided. Tickets cost 12.50\nand can be bought on board.\n"
        "In fog or a strong westerly wind,\nsailings may be put off: ring the\n"
        "harbour office before you set out.\nThe winter timetable begins on\n"
        "the first Monday of November."
    )
    ImageDraw.Draw(page).multiline_text((16, 16), lines, (35, 35, 45), font_size=19, spacing=5)
    return _blind(np.array(page) / 255, scenes.shake(19, 5))


def subject():
    front, ground = data.astronaut()[:300, 80:380] / 255, data.coffee()[50:350, 150:450] / 255
    kernels = kernel_from_shape("motion:13,20"), np.ones((1, 1))
    shot = scenes.layered(front, ground, scenes.blob((300, 300), 95) < 0, kernels)[1]
    return shot, deconv.deblur(shot).image


def defocus():
    return _blind(data.coffee()[20:320, 130:470] / 255, kernel_from_shape("disc:4.5"))


def burst():
    frames = scenes.hand_held(data.astronaut()[:320, 60:380] / 255, 5)[1]
    result = deconv.combine(frames)
    return frames[result.settings["reference"]], result.image


def planet():
    rng, (rows, columns) = np.random.default_rng(0), np.indices((192, 224)) - [[[96]], [[112]]]
    eddies = ndimage.gaussian_filter(rng.normal(size=rows.shape), (1.5, 3))
    belts = 0.6 + 0.12 * np.sin(rows / 4 + 12 * eddies) * np.cos(rows / 23) + 0.4 * eddies
    globe = (1 - (rows / 72) ** 2 - (columns / 77) ** 2).clip(0) ** 0.3 * belts
    globe[np.hypot(rows - 18, columns + 25) < 3] = 0.05
    frames = [scenes.to_bytes(frame) for frame in scenes.through_air(globe + 0.02, 60)]
    return frames[0], deconv.combine(frames).image


def star_field():
    """Counts of a cluster under a seeing of 4 pixels."""
    rng, sky = np.random.default_rng(0), np.zeros((192, 192))
    places = np.concatenate([rng.uniform(0, 192, (45, 2)), rng.normal(96, 13, (60, 2))])
    sky[tuple(places.astype(int).T)] = 4000 * (1 + rng.pareto(1.3, len(places))).clip(0, 40)
    light = signal.fftconvolve(sky, kernel_from_shape("moffat:4"), "same").clip(0)
    return rng.poisson(light + 200).astype(np.uint16)


def stars():
    return _stretched([shot := star_field(), deconv.deblur(shot).image], 0.4)


def stack():
    shot = samples.filament_stack()
    result = deconv.deblur(shot, samples.STACK_OPTICS, voxel_size=samples.STACK_VOXEL)
    return [_stretched([x.max(0)] * 2, 0.8)[0] for x in (shot, result.image)]


def failure():
    """A zoom during the exposure, whose kernels the search gets only roughly right."""
    scene, middle = data.astronaut()[:300, 70:370] / 255, np.array([150, 150, 0])
    zooms = (np.array([z, z, 1]) for z in np.linspace(0.88, 1, 24))
    zoomed = [ndimage.affine_transform(scene, z, middle * (1 - z), order=1) for z in zooms]
    return _blind(np.mean(zoomed, 0), np.pad([[1.0]], 1))


PICTURES = shake, night, text, subject, defocus, burst, planet, stars, stack, failure


def save(name, before, after):
    pair = [Image.fromarray(picture).convert("RGB") for picture in (before, after)]
    zoom = max(1, _HEIGHT // pair[0].height)
    width, height = (zoom * n for n in pair[0].size)
    sheet = Image.new("RGB", (2 * width + 6, height), "white")
    for index, picture in enumerate(pair):
        sheet.paste(picture.resize((width, height), Image.NEAREST), (index * (width + 6), 0))
    FOLDER.mkdir(exist_ok=True)
    sheet.save(FOLDER / f"{name}.jpg", quality=92)


if __name__ == "__main__":
    for make in PICTURES:
        if make.__name__ in (sys.argv[1:] or [make.__name__]):
            save(make.__name__, *make())
