"""Capture sharpening beside Polyblur and an unsharp mask. docs/lenses.md has the figures."""

from itertools import product

import numpy as np
from scipy import ndimage

import deconv
from deconv.imaging.simulate.camera import Camera
from deconv.training.pictures import unseen_files
from tests.benchmarks.common import fft_unit, grey, in_fresh_process, read, table, timed
from tests.lenses import colour_gain, through_lens
from tests.scenes import dead_leaves, psnr, to_bytes

_SIDE, _SCENES, _BORDER = 320, 12, 16
# σ in the middle, how many times that it is in the corners, and the fringes.
_LENSES = {
    "σ of 0.6 to 0.9 px": ((0.6, 0.9), 1, 0),
    "σ of 0.9 to 1.4 px": ((0.9, 1.4), 1, 0),
    "σ of 0.5 to 0.7 px, twice that in the corners": ((0.5, 0.7), 2, 0),
    "σ of 0.8 px, and fringes of 1.5 px": ((0.8, 0.8), 1, 1.5),
}


def _crisp_scenes(data):
    """The middles of the test scenes that have the most fine detail."""

    def fineness(scene):
        fine, coarse = (np.square(grey(scene[n:] - scene[:-n])).mean() for n in (1, 5))
        return fine / (coarse + 1e-3)

    scenes = [x for x in map(read, unseen_files(data)) if x.ndim == 3]
    middles = [
        x[(len(x) - _SIDE) // 2 :, (x.shape[1] - _SIDE) // 2 :][:_SIDE, :_SIDE, :3]
        for x in scenes
        if min(x.shape[:2]) >= _SIDE
    ]
    return sorted(middles, key=fineness)[-_SCENES:]


def _camera(rng):
    photons = 10 ** rng.uniform(3.2, 4.2)
    return Camera(
        photons=photons,
        read_noise=2 / photons,
        grain=0.6,
        clips=True,
        gamma=2.2,
        contrast=rng.uniform(0, 0.4),
        sharpening=rng.uniform(0, 0.6),
        qualities=(int(rng.integers(75, 96)),),
    )


def _gain(image, shot, truth):
    inner = np.s_[_BORDER:-_BORDER, _BORDER:-_BORDER]
    after, before = (psnr(grey(x[inner] / 255), grey(truth[inner])) for x in (image, shot))
    return after - before


def _unsharp_mask(radius, amount):
    def sharpen(shot):
        values = shot / 255
        return to_bytes(
            values + amount * (values - ndimage.gaussian_filter(values, radius, axes=(0, 1)))
        )

    return sharpen


def _polyblur(**settings):
    from polyblur import polyblur_deblurring

    return lambda shot: to_bytes(polyblur_deblurring((shot / 255).astype("f4"), **settings))


def _lens(shot):
    return deconv.deblur(shot, blind_method="lens").image


def bench_lenses(data):
    """Mean gains in dB, of brightness and of colour. A rival has its best setting for each row."""
    rng, scenes = np.random.default_rng(0), _crisp_scenes(data)
    settings = {
        "lens": [_lens],
        "Polyblur": [
            _polyblur(n_iter=n, b=b, alpha=6, beta=1) for n, b in product((1, 3), (0.2, 0.46, 0.77))
        ]
        + [_polyblur()],
        "unsharp mask": [_unsharp_mask(*x) for x in product((0.6, 0.9, 1.3), (0.7, 1.2, 2, 3))],
    }

    def gains(sharpen, shots):
        results = [(sharpen(shot), shot, truth) for truth, shot in shots]
        return tuple(np.mean([score(*x) for x in results]) for score in (_gain, colour_gain))

    def row(name, sigmas, widening, fringe):
        shots = [
            through_lens(scene, sigma, sigma * widening, fringe, _camera(rng), seed)
            for seed, scene in enumerate(scenes)
            for sigma in [rng.uniform(*sigmas)]
        ]
        best = (max(gains(sharpen, shots) for sharpen in each) for each in settings.values())
        return [name, *("{:.1f}, {:.1f}".format(*pair) for pair in best)]

    table(["the lens", *settings], (row(name, *lens) for name, lens in _LENSES.items()))


def _units(rows, columns):
    shot = through_lens(dead_leaves(1000, 0), 0.7, 1.3, 1.5)[1]
    shot = np.tile(shot, (rows, columns, 1))
    _lens(shot[:128, :128])
    return timed(lambda: _lens(shot))[1] / fft_unit()


def bench_lens_cost():
    """The time and the memory of the method `lens`."""

    def row(rows, columns):
        units, _, peak = in_fresh_process(_units, rows, columns)
        return [rows * columns, round(units), f"{peak:.2f}"]

    table(["megapixels", "FFT units", "peak GB"], (row(*size) for size in ((1, 1), (4, 6))))
