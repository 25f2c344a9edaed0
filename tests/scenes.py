"""Kernels and scenes with a known truth, for tests and benchmarks."""

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage, signal

from deconv.imaging.simulate.camera import Camera

PHONE = Camera(
    photons=5000,
    read_noise=4e-4,
    grain=0.6,
    clips=True,
    gamma=2.2,
    contrast=0.2,
    sharpening=0.3,
    qualities=(88,),
)


def _drawn(points, shape):
    """Points shared out linearly among their neighbouring pixels, wrapping at the edges."""
    image, whole = np.zeros(shape), np.floor(points).astype(int)
    for corner in np.ndindex(*[2] * len(shape)):
        shares = (1 - abs(points - whole - corner)).prod(1)
        np.add.at(image, tuple(((whole + corner) % shape).T), shares)
    return image


def shake(size, seed=0):
    """A hand's tremor: a few slow oscillations along each axis, centred on its mass."""
    rng = np.random.default_rng(seed)
    time, rates = np.linspace(0, 1, 800)[:, None, None], rng.uniform(1.5, 9, (2, 4))
    path = (np.sin(rates * time + rng.uniform(0, 7, (2, 4))) / rates).sum(-1)
    path -= path.mean(0)
    return _drawn(path * (size // 2 - 1.5) / abs(path).max() + size // 2, (size, size)) / len(path)


def stars(shape, count, seed):
    rng, image = np.random.default_rng(seed), np.zeros(shape)
    image[tuple(rng.integers(shape, size=(count, len(shape))).T)] = 10 ** rng.uniform(0, 1.7, count)
    return image


def filaments(shape, count, seed):
    rng = np.random.default_rng(seed)
    headings = rng.normal(size=(count, 1, len(shape)))
    headings = headings + rng.normal(scale=0.04, size=(count, 500, len(shape))).cumsum(1)
    steps = 0.4 * headings / np.linalg.norm(headings, axis=-1, keepdims=True)
    points = rng.uniform(0, shape, (count, 1, len(shape))) + steps.cumsum(1)
    return 0.4 * _drawn(points.reshape(-1, len(shape)), shape)


def dead_leaves(side, seed):
    """A colour scene of discs and triangles that hide each other, with detail at every scale."""
    rng, image = np.random.default_rng(seed), Image.new("RGB", (2 * side, 2 * side), "grey")
    draw = ImageDraw.Draw(image)
    for radius in (9 / np.sqrt(rng.random(side**2 // 50))).clip(0, 90):
        middle, tone = rng.uniform(0, 2 * side, 2), rng.uniform(40, 210)
        colour = tuple(int(level) for level in (tone + rng.normal(0, 15, 3)).clip(0, 255))
        if rng.random() < 0.5:
            draw.ellipse([*(middle - radius), *(middle + radius)], colour)
        else:
            draw.polygon((middle + 1.3 * radius * rng.normal(size=(3, 2))).tolist(), colour)
    return np.asarray(image.reduce(2)) / 255


def kernel_error(found, truth):
    """The squared distance at the best whole-pixel shift, as a share of the truth's square."""
    best = signal.correlate(np.asarray(found, float), truth).max()
    return float((np.sum(found**2) - 2 * best) / np.sum(truth**2) + 1)


def to_bytes(image):
    return (image.clip(0, 1) * 255).round().astype(np.uint8)


def psnr(image, truth):
    return -10 * np.log10(np.mean((image.clip(0, 1) - truth) ** 2))


def aligned_psnr(image, truth, border=25):
    """After the best shift, to a quarter pixel: a blind result may lie anywhere."""
    core, image = truth[border:-border, border:-border], image.clip(0, 1)
    # Correlation alone would drift towards the brighter part of a smooth scene.
    energy = signal.correlate(image**2, np.ones_like(core), "valid")
    match = 2 * signal.correlate(image, core, "valid") - energy
    top, left = np.unravel_index(match.argmax(), match.shape)
    quarters = np.arange(-3, 4) / 4
    image = np.pad(image, 1, "edge")[top : top + len(core) + 2, left : left + core.shape[1] + 2]
    moved = (
        ndimage.shift(image, (down, across), order=1)[1:-1, 1:-1]
        for down in quarters
        for across in quarters
    )
    return max(psnr(candidate, core) for candidate in moved)


def shoot(scene, kernel, sigma, seed=0):
    """(sharp, blurry), with light from outside the frame blurring into it."""
    down, across = (n // 2 for n in kernel.shape)
    spread = kernel.reshape(kernel.shape + (1,) * (scene.ndim - 2)).astype(scene.dtype)
    blurry = signal.oaconvolve(scene, spread, "valid", axes=(0, 1))
    blurry += sigma * np.random.default_rng(seed).standard_normal(blurry.shape, np.float32)
    return scene[down:-down, across:-across], blurry


def photograph(scene, kernel, camera=PHONE, seed=0):
    """(truth, 8-bit shot) of a colour scene that was blurred in linear light."""
    sharp, blurry = (np.moveaxis(x, -1, 0) for x in shoot((scene**2.2).astype("f4"), kernel, 0))
    shot = camera.record(blurry, np.random.default_rng(seed))
    return np.moveaxis(camera.ideal(sharp), 0, -1), to_bytes(np.moveaxis(shot, 0, -1))


def layered(subject, ground, cover, kernels, camera=PHONE, seed=0):
    """(truth, 8-bit shot) of a subject with this cover before a ground, each with its kernel."""

    def spread(light, kernel):
        padded = np.pad(light, [(n // 2,) for n in kernel.shape] + [(0,)], "reflect")
        return signal.oaconvolve(padded, kernel[..., None], "valid", axes=(0, 1)).clip(0)

    cover, near, far = cover[..., None] * 1.0, subject**2.2, ground**2.2
    sharp = cover * near + (1 - cover) * far
    blurry = spread(cover * near, kernels[0]) + (1 - spread(cover, kernels[0])) * spread(
        far, kernels[1]
    )
    sharp, blurry = (np.moveaxis(x, -1, 0).astype("f4") for x in (sharp, blurry))
    shot = camera.record(blurry, np.random.default_rng(seed))
    return np.moveaxis(camera.ideal(sharp), 0, -1), to_bytes(np.moveaxis(shot, 0, -1))


def blob(shape, radius, seed=0):
    """The distance in pixels outside a rounded subject near the middle: negative inside it."""
    rng = np.random.default_rng(seed)
    down, across = (np.indices(shape).T - np.multiply(shape, rng.uniform(0.45, 0.55, 2))).T
    angles = np.arctan2(down, across)
    bulges = sum(0.08 * np.cos(n * angles + rng.uniform(0, 7)) for n in (2, 3, 4))
    return np.hypot(down, across) - radius * (1 + bulges)


def gain_within(where, image, shot, truth):
    """In dB, of an 8-bit picture's brightness over the shot's."""
    after, before = (np.mean((x / 255 - truth).mean(-1)[where] ** 2) for x in (image, shot))
    return 10 * np.log10(before / after)


def rolled(scene, size, degrees, seed=0):
    """(sharp, blurry) of a camera that rolls while it moves along an arc of `size` pixels."""
    time, middle = np.linspace(-0.5, 0.5, 32), np.array(scene.shape) / 2
    path = size * np.exp(1j * seed) * (time + 1.5j * (time**2 - np.mean(time**2)))
    blurry = np.random.default_rng(seed).normal(0, 0.003, scene.shape)
    for place, angle in zip(path, np.radians(degrees) * time, strict=True):
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        offset = middle - turn @ middle + (place.real, place.imag)
        blurry += ndimage.affine_transform(scene, turn, offset, order=1, mode="mirror") / len(time)
    return scene[16:-16, 16:-16], blurry[16:-16, 16:-16]


def hand_held(scene, count, seed=0):
    """(truth, 8-bit shots) that differ in shake, aim and roll. The first is framed as the truth."""
    rng, shots = np.random.default_rng(seed), []
    for number in range(count):
        moved = ndimage.rotate(
            scene, number and rng.uniform(-1.5, 1.5), reshape=False, mode="mirror"
        )
        moved = np.roll(moved, rng.integers(-9, 10, 2) * bool(number), (0, 1)).clip(0)
        shots.append(photograph(moved, shake(21, 10 * seed + number), seed=number))
    return shots[0][0][20:-20, 20:-20], [shot[20:-20, 20:-20] for _, shot in shots]


def through_air(scene, count, seed=0):
    """Grey frames, each warped in its own way, and each softer on one side than on the other."""
    rng = np.random.default_rng(seed)
    calm, rough = (ndimage.gaussian_filter(scene, sigma) for sigma in (1.2, 2.8))
    calm = 0.8 * calm + 0.2 * rough
    for _ in range(count):
        waves = ndimage.gaussian_filter(
            rng.normal(size=(3, *scene.shape)), (0, 16, 16), mode="wrap"
        )
        waves /= waves.std()
        soft = calm + (rng.random() + 0.2 * waves[2]).clip(0, 1) * (rough - calm)
        places = np.indices(scene.shape) + 1.2 * waves[:2] + rng.normal(0, 1.5, (2, 1, 1))
        frame = ndimage.map_coordinates(soft, places, order=1, mode="nearest")
        yield frame + rng.normal(0, 0.01, scene.shape)


def shaky_clip(scene, count, seed=0):
    """(sharp frames, 8-bit frames) of a slow pan, in which every frame has its own shake."""
    rng, pairs = np.random.default_rng(seed), []
    for number in range(count):
        kernel = shake(2 * rng.integers(4, 10) + 1, 100 * seed + number)
        kernel = np.pad(kernel, (21 - len(kernel)) // 2)
        part = scene[:, 2 * number : 2 * number + scene.shape[1] - 2 * count]
        pairs.append(photograph(part, kernel, seed=number))
    return np.array([truth for truth, _ in pairs]), [np.ascontiguousarray(x) for _, x in pairs]
