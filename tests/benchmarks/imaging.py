"""Picture quality, beside other methods."""

import numpy as np
from skimage import data as pictures
from skimage import restoration

import deconv
from tests.benchmarks.common import fft_unit, read, table, timed
from tests.scenes import aligned_psnr, psnr, shoot, to_bytes


def _levin(data):
    for path in sorted((data / "levin").glob("*_kernel.npy")):
        names = (path.name.replace("kernel.npy", f"{name}.png") for name in ("sharp", "blurry"))
        yield *(read(path.with_name(name)) for name in names), np.load(path)


def bench_known(data):
    """Seven Set12 pictures, Levin's kernels, 1% noise; scikit-image at its best on each."""
    scenes = map(read, sorted((data / "set12").glob("*.png"))[:7])
    cases = [
        (*shoot(scene, kernel, 0.01), kernel)
        for scene, (_, _, kernel) in zip(scenes, _levin(data), strict=False)
    ]
    rng = np.random.default_rng(1)
    spotted = [np.where(rng.random(y.shape) < 0.05, rng.random(y.shape), y) for _, y, _ in cases]

    def padded(method):
        return lambda y, k, setting: method(np.pad(y, 40, "edge"), k, setting)[40:-40, 40:-40]

    def ours(y, k, prior):
        return deconv.deblur(y, k, prior=prior).image

    methods = {prior: (ours, [prior]) for prior in ("network", "student-t", "dictionary", "tv")}
    methods = {"default": (ours, [None])} | methods
    methods["scikit-image Wiener, padded"] = (
        padded(restoration.wiener),
        (1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1),
    )
    methods["scikit-image Richardson-Lucy, padded"] = (
        padded(restoration.richardson_lucy),
        (3, 10, 20, 40, 80),
    )
    unit = fft_unit()

    def row(name, method, settings):
        def best(sharp, blurry, kernel):
            runs = [timed(lambda s=s: method(blurry, kernel, s)) for s in settings]
            return max((psnr(image, sharp), seconds) for image, seconds in runs)

        score, seconds = np.mean([best(*case) for case in cases], 0)
        robust = np.mean([best(x, y, k)[0] for (x, _, k), y in zip(cases, spotted, strict=True)])
        return [name, f"{score:.2f}", f"{robust:.2f}", round(seconds / unit)]

    table(
        ["method", "dB", "with 5% outliers", "FFT units"], (row(n, *m) for n, m in methods.items())
    )


def bench_denoise(data):
    """BSD68 at σ = 25/255."""
    rng, scores = np.random.default_rng(0), []
    for clean in map(read, sorted((data / "bsd68").glob("*.png"))):
        noisy = clean + rng.normal(scale=25 / 255, size=clean.shape)
        scores.append(psnr(deconv.denoise(noisy, sigma=25 / 255).image, clean))
    print(f"{np.mean(scores):.2f} dB")


def bench_colour():
    """Three colour pictures at σ = 25/255: together, and each channel alone."""
    rng, scores = np.random.default_rng(0), []
    for clean in (pictures.astronaut() / 255, pictures.coffee() / 255, pictures.chelsea() / 255):
        noisy = clean + rng.normal(scale=25 / 255, size=clean.shape)
        axes = (-1, None)
        together, alone = (
            deconv.denoise(np.moveaxis(noisy, -1, 0), sigma=25 / 255, channel_axis=axis and 0).image
            for axis in axes
        )
        scores.append([psnr(np.moveaxis(image, 0, -1), clean) for image in (together, alone)])
    print("together {:.2f} dB, alone {:.2f} dB".format(*np.mean(scores, 0)))


def bench_blind(data):
    """Levin's 32 captures, restored with the default prior through each kind of kernel."""
    rows = []
    for sharp, blurry, measured in _levin(data):
        found = (None, deconv.estimate_kernel(blurry, sharp=sharp).kernel, measured)
        images = [blurry, *(deconv.deblur(blurry, kernel).image for kernel in found)]
        rows.append([aligned_psnr(image, sharp) for image in images])
    table(["blurry", "blind", "from the pair", "measured"], [np.mean(rows, 0).round(2).tolist()])
    lost = np.array(rows)[:, 3] - np.array(rows)[:, 1]
    print(f"blind error under twice that with the measured kernel: {(lost < 3.01).sum()} of 32")
    blurry = list(_levin(data))[3][1]
    seconds = min(timed(lambda: deconv.estimate_kernel(blurry, size=31))[1] for _ in range(3))
    print(f"a 31 px kernel from 255²: {seconds / fft_unit():.0f} FFT units")


def bench_blind_methods(data):
    """Every ninth of Levin's captures, by the default and by the paper's model."""

    def row(method):
        steps = deconv.IpalmSettings(iterations=2000) if method.endswith("scale") else None
        given = {"blind_method": method, "size": None if method == "auto" else 31, "ipalm": steps}
        runs = [
            (timed(lambda y=blurry: deconv.deblur(y, **given).image), sharp)
            for sharp, blurry, _ in list(_levin(data))[::9]
        ]
        score = np.mean([aligned_psnr(image, sharp) for (image, _), sharp in runs])
        return [method, f"{score:.2f}", f"{np.mean([seconds for (_, seconds), _ in runs]):.1f}"]

    table(["method", "dB", "seconds"], map(row, ("auto", "ipalm", "ipalm-single-scale")))


def bench_harm(data):
    """How many sharp pictures blind deblurring leaves as they are."""
    for folder, step in (("cc0", 1), ("bsd68", 3), ("set12", 1)):
        paths = sorted((data / folder).glob("*.png"))[::step]
        changed = [
            p.stem for p in paths if deconv.estimate_kernel(to_bytes(read(p))).kernel.max() < 1
        ]
        print(
            f"{folder}: {len(paths) - len(changed)} of {len(paths)}; changed: {changed}", flush=True
        )
