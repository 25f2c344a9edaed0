"""Kernels from pairs as people shoot them, and from a photograph of the chart."""

import math
import tempfile
from collections import Counter
from itertools import count, islice
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import data as bundled

import deconv
from deconv.imaging.blur.mtf import Psf, first_fall
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.chart.pattern import pattern
from deconv.training.pictures import unseen_files
from tests.benchmarks.common import fft_unit, grey, in_fresh_process, read, table
from tests.scenes import aligned_psnr, shake, shoot
from tests.views import binned, blurred, noisy, seen

_SIDE = 320
_PAIRS = 200


def _kernel(rng):
    if rng.random() < 0.5:
        return shake(int(rng.choice([11, 17, 25])), rng.integers(1000))
    round_ = f"disc:{rng.uniform(2, 6)}", f"gaussian:{rng.uniform(1, 2.5)},{rng.uniform(1, 2.5)}"
    return kernel_from_shape(rng.choice(round_))


def troubled_pair(scene, other, rng):
    """(sharp, blurry, kernel, troubles). Each trouble comes two times in five."""
    names = "turn", "zoom", "finer", "side", "barrel", "light", "intruder", "outliers"
    has = {name for name in names if rng.random() < 0.4}
    times = 2 if "finer" in has and min(scene.shape) > 1.4 * _SIDE else 1
    side = min(_SIDE, min(scene.shape) // times)
    later = seen(
        scene,
        (side * times,) * 2,
        zoom=rng.uniform(0.85, 1.2) if "zoom" in has else 1,
        degrees=rng.uniform(-180, 180) * ("turn" in has),
        keystone=rng.uniform(-0.15, 0.15) * ("side" in has),
        barrel=rng.uniform(-0.04, 0.04) * ("barrel" in has),
    )
    later, kernel = binned(later, times), _kernel(rng)
    if "intruder" in has:
        rows = round(side * rng.uniform(0.1, 0.4) ** 0.5)
        top, left = rng.integers(side - rows), rng.integers(side - rows // 2)
        later[top : top + rows, left : left + rows // 2] = seen(other, (rows, rows // 2))
    if "light" in has:
        y, x = np.indices(later.shape) / side - rng.random((2, 1, 1))
        later *= 1 - 0.3 * (y**2 + x**2)
    later = blurred(later, kernel)
    if "outliers" in has:
        later = np.where(rng.random(later.shape) < 0.02, rng.random(later.shape), later)
    sharp = scene if times > 1 else seen(scene, (side + 40,) * 2)
    return noisy(sharp, rng.integers(1000)), noisy(later, rng.integers(1000)), kernel, has


def _loss(found, kernel):
    """The dB by which it restores another shot worse than the true kernel does."""
    truth, shot = shoot(bundled.camera()[70:270, 160:360] / 255, kernel, 0.004)
    restored = (
        deconv.deblur(shot, k, prior="tv", linear=False, force=True).image for k in (kernel, found)
    )
    best, own = (aligned_psnr(image, truth) for image in restored)
    return best - own


def _true_mtf50(kernel, found):
    """On a finer grid the figure includes the pixel's square."""
    frequencies = np.geomspace(1e-3, 0.5, 500)
    curves = (
        Psf(kernel).mtf(frequencies, d) * np.sinc(frequencies * bool(found.fine)) for d in (90, 0)
    )
    return [first_fall(frequencies, curve) for curve in curves]


def trials(paths, seed):
    """For each random pair its troubles, and the result with its loss, or why it was refused."""
    for number in count(seed):
        rng = np.random.default_rng(number)
        scenes = (grey(read(paths[n % len(paths)])) for n in (number, number + 7))
        sharp, blurry, kernel, has = troubled_pair(*scenes, rng)
        try:
            found = deconv.estimate_kernel(blurry, sharp=sharp)
        except deconv.InputError as error:
            yield has, str(error).partition(":")[0], None, []
            continue
        each = zip(found.mtf50, found.mtf50_error, _true_mtf50(kernel, found), strict=True)
        yield (
            has,
            found,
            _loss(found.kernel, kernel),
            [(x - truth) / bar for x, bar, truth in each if x and truth],
        )


def bench_pairs(data):
    """Random pairs of the test scenes, with a mix of all that goes wrong between two shots."""
    done = list(islice(trials(unseen_files(data), 10_000), _PAIRS))
    losses = np.array([loss for _, _, loss, _ in done if loss is not None])
    inside = np.mean([abs(miss) <= 1 for *_, misses in done for miss in misses])
    header = (
        "pairs",
        "refused",
        "median loss, dB",
        "worst",
        "lose over 1 dB",
        "MTF50 within its bars",
    )
    figures = f"{np.median(losses):.2f}", f"{losses.max():.2f}", (losses > 1).sum(), f"{inside:.0%}"
    table(header, [[len(done), len(done) - len(losses), *figures]])
    print(Counter(cause for _, cause, loss, _ in done if loss is None))


def _measure_lens(path):
    found = deconv.estimate_kernel(np.load(path), grid=(3, 3), per_channel=True, linear=False)
    return found.mtf50, found.fine.oversampling


def bench_chart():
    """A chart of 24 megapixels, with a grid of 3 × 3 and three colours."""
    light = seen(
        0.1 + 0.7 * pattern().repeat(2, 0).repeat(2, 1).astype("f4"),
        (4000, 6000),
        1.98,
        1,
        0.02,
        0.02,
        order=1,
    )
    colours = [
        noisy(ndimage.gaussian_filter(light, sigma), n) for n, sigma in enumerate((1.4, 1.1, 1.6))
    ]
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "chart.npy", np.stack(colours, -1))
        (mtf50, times), seconds, peak = in_fresh_process(_measure_lens, path)
    table(
        ["MTF50", "grid", "FFT units", "peak, GB"],
        [[np.round(mtf50, 3), times, math.ceil(seconds / fft_unit()), round(peak, 2)]],
    )
