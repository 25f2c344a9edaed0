"""Simulated pictures to try the product on. They need no download."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal
from skimage import data

from deconv.imaging.blur.named import named_blur
from deconv.imaging.picture.metadata import Metadata
from deconv.imaging.simulate.camera import Camera

STACK_VOXEL = (0.25, 0.1, 0.1)  # in µm
STACK_OPTICS = "widefield:1.4,520"


def tremor(size: int, seed: int) -> NDArray[Any]:
    """A kernel of a few slow oscillations along each axis."""
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, 2000)[:, None]
    path = sum(np.sin(3 * n * time + rng.uniform(0, 7, 2)) / n for n in (1, 2, 3))
    path = (path - np.mean(path, 0)) * (size - 3) / np.ptp(path, axis=0).max()
    counts = np.histogramdd(path, [np.arange(-size, size + 2) - 0.5] * 2)[0]
    return np.asarray(ndimage.gaussian_filter(counts, 0.5) / len(time))


def through_camera(scene: NDArray[Any], kernel: NDArray[Any], seed: int = 0) -> NDArray[np.uint8]:
    """An 8-bit colour scene, blurred in light and saved by a good camera."""
    margins = [(0, 0), *((n // 2, n // 2) for n in kernel.shape)]
    light = np.pad(np.moveaxis(scene / 255, -1, 0) ** 2.2, margins, "reflect")
    camera = Camera(photons=8000, read_noise=3e-4, clips=True, gamma=2.2, qualities=(92,))
    blurred = signal.fftconvolve(light, kernel[None], "valid").clip(0)
    shot = camera.record(blurred, np.random.default_rng(seed))
    return np.moveaxis((255 * shot).round().astype(np.uint8), 0, -1)


def shaken_portrait() -> NDArray[np.uint8]:
    """scikit-image's astronaut (NASA, public domain), taken with an unsteady hand."""
    return through_camera(data.astronaut()[:384], tremor(19, 1))


def filament_stack() -> NDArray[np.uint16]:
    """(Z, Y, X): fluorescent filaments under a widefield microscope, with photon noise."""
    rng, shape = np.random.default_rng(0), (24, 128, 128)
    volume = np.zeros(shape)
    for _ in range(14):
        steps = ndimage.gaussian_filter1d(rng.normal(size=(600, 3)), 60, 0) * (0.1, 1, 1)
        steps /= 4 * np.linalg.norm(steps, axis=1, keepdims=True)
        path = steps.cumsum(0)
        path += rng.uniform(0.3, 0.7, 3) * shape - path.mean(0)
        volume += np.histogramdd(path, [np.arange(n + 1) for n in shape])[0]
    blur = named_blur(STACK_OPTICS, Metadata().with_voxel_size(STACK_VOXEL), shape, None)[0]
    assert blur
    light = signal.fftconvolve(ndimage.gaussian_filter(volume, 0.6), blur.central.numpy(), "same")
    return np.asarray(rng.poisson(100 + 1500 * light.clip(0) / light.max()), np.uint16)
