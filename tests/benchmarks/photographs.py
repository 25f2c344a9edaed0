"""What cameras save: simulated shots with a truth, and real ones without."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage, signal
from skimage import data as pictures

import deconv
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.simulate.camera import Camera
from tests.benchmarks.common import gain, grey, read, table, timed
from tests.scenes import PHONE, photograph, psnr, rolled, shake, shoot, to_bytes


def _scenes(data, step=1):
    return [read(path)[..., :3] for path in sorted((data / "scenes").glob("*.png"))[::step]]


def bench_camera(data):
    """Every second scene through a random camera, with shakes of 15 to 41 px or a defocus."""
    kernels = shake(15, 0), shake(27, 1), shake(41, 2), kernel_from_shape("disc:4.5")
    ways = {
        "known kernel": lambda shot, kernel: deconv.deblur(shot, kernel),
        "known kernel, --no-linear": lambda shot, kernel: deconv.deblur(shot, kernel, linear=False),
        "known kernel, --prior tv": lambda shot, kernel: deconv.deblur(shot, kernel, prior="tv"),
        "blind": lambda shot, kernel: deconv.deblur(shot),
    }
    gains = {name: [] for name in ways}
    for n, scene in enumerate(_scenes(data, 2)):
        truth, shot = photograph(scene, kernels[n % 4], Camera.random(np.random.default_rng(n)))
        for name, way in ways.items():
            gains[name].append(gain(way(shot, kernels[n % 4]).image, shot, truth))
    rows = ([name, f"{np.mean(each):.1f}", f"{min(each):.1f}"] for name, each in gains.items())
    table(["", "mean gain, dB", "worst"], rows)


def bench_textures():
    """The default against total variation at its best weight, with 1% white noise."""
    scenes = pictures.grass(), pictures.gravel(), pictures.brick(), pictures.chelsea()[:, 75:]
    leads = []
    for n, scene in enumerate(scenes):
        sharp, blurry = shoot(scene[:280, :280] / 255, kernel := shake(19, n), 0.01)
        theirs = (
            deconv.deblur(blurry, kernel, prior="tv", strength=s) for s in (0.35, 0.5, 0.7, 1, 1.5)
        )
        best = max(psnr(result.image, sharp) for result in theirs)
        leads.append(psnr(deconv.deblur(blurry, kernel).image, sharp) - best)
    print(f"{np.mean(leads):.2f} dB ahead:", np.round(leads, 2))


def bench_noisy_jpeg(data):
    """Denoising a dim shot of every fourth scene, with no σ given."""
    dim, gains = replace(PHONE, photons=150, read_noise=0.01, qualities=(80,)), []
    for scene in _scenes(data, 4):
        truth, shot = photograph(scene, np.pad([[1.0]], 1), dim)
        gains.append(psnr(deconv.denoise(shot).image / 255, truth) - psnr(shot / 255, truth))
    print(f"{np.mean(gains):.1f} dB gained")


def _agreement(kernel, other):
    a, b = (ndimage.gaussian_filter(np.pad(k.astype(float), 4), 1.2) for k in (kernel, other))
    return signal.correlate(a, b).max() / np.linalg.norm(a) / np.linalg.norm(b)


def bench_real(data):
    """The verdicts and times of real photographs, and how many kernels agree with Pan's."""
    verdicts, times = Counter(), []
    for path in sorted((data / "shaken").iterdir()):
        result, seconds = timed(partial(deconv.deblur, to_bytes(read(path))))
        verdicts[result.verdict] += 1
        times.append(seconds)
    print(verdicts, "least, median and most seconds:", np.quantile(times, (0, 0.5, 1)).round(1))
    cosines = []
    for path in sorted((data / "photos").glob("*_pan_kernel.png")):
        photo = next(path.parent.glob(path.name.replace("_pan_kernel.png", ".*")))
        found = deconv.estimate_kernel(to_bytes(read(photo))).kernel
        cosines.append(_agreement(found, grey(read(path))))
    print(f"a cosine over 0.86 for {sum(c > 0.86 for c in cosines)} of {len(cosines)}")


def bench_koehler(data):
    """Köhler's second scene, blind."""
    truth = read(data / "koehler" / "GroundTruth2.jpg")
    shots = (to_bytes(read(path)) for path in sorted((data / "koehler").glob("Blurry2_*.png")))
    gains = [gain(deconv.deblur(shot).image, shot, truth, 70) for shot in shots]
    print(f"{np.mean(gains):.1f} dB gained:", np.round(gains, 1))


def bench_fields(data):
    """Three scenes from a camera that shakes by 13 px and rolls by 2°."""
    runs = {}
    for n, scene in enumerate(_scenes(data, 5)):
        sharp, blurry = map(to_bytes, rolled(grey(scene), 13, 2, n))
        pair = deconv.estimate_kernel(blurry, sharp=sharp, grid=(4, 5))
        ways = {
            "the pair's central kernel": {"kernel": pair.kernel, "prior": "network"},
            "the pair's field of 4×5": {"kernel": pair, "prior": "network"},
            "blind, --grid 1,1": {"grid": (1, 1)},
            "blind": {},
        }
        for name, given in ways.items():
            result, seconds = timed(lambda y=blurry, given=given: deconv.deblur(y, **given))
            runs.setdefault(name, []).append((gain(result.image, blurry, sharp / 255), seconds))
    table(["", "gain, dB", "seconds"], ([k, *np.mean(v, 0).round(1)] for k, v in runs.items()))
