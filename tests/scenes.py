"""Kernels and scenes with a known truth, for tests and benchmarks."""

import numpy as np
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
    match = signal.correlate(image, core - core.mean(), "valid")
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
