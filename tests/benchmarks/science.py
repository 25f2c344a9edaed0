"""Photon counts and volumes, beside scikit-image's Richardson-Lucy."""

import numpy as np
import torch
from scipy import ndimage, signal
from skimage.restoration import richardson_lucy

import deconv
from deconv.files.images import read_image
from deconv.imaging.blur.kernels import full_width_half_maximum
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.jobs.kernels import load_blur
from deconv.options import Options
from tests.benchmarks.common import in_fresh_process, table, timed
from tests.scenes import filaments, stars


def _counts(scene, kernel):
    padded = np.pad(scene, [(n // 2, n // 2) for n in kernel.shape], "reflect")
    mean = signal.fftconvolve(padded, kernel, "valid").clip(0)
    return np.random.default_rng(0).poisson(mean).astype(np.float32)


def _error(image, truth, kernel):
    """Away from the borders, which scikit-image takes to be dark."""
    inner = tuple(slice(n, -n) for n in np.minimum(kernel.shape, np.array(truth.shape) // 4))
    return float(np.mean((image[inner] - truth[inner]) ** 2))


def bench_poisson():
    """The default for photon counts, against Richardson-Lucy at its best iteration."""
    flat, deep = (256, 256), (48, 96, 96)
    scenes = {
        "stars": (stars(flat, 120, 1) * 300 + 10, "gaussian:2"),
        "filaments": (ndimage.gaussian_filter(filaments(flat, 16, 2), 0.7) * 150 + 5, "gaussian:2"),
        "faint filaments": (filaments(flat, 16, 3) * 30 + 2, "gaussian:1.5"),
        "stars and filaments": (
            stars(flat, 80, 4) * 200 + filaments(flat, 12, 4) * 100 + 10,
            "moffat:4,3",
        ),
        "soft stars and filaments": (
            ndimage.gaussian_filter(stars(flat, 80, 5) * 200 + filaments(flat, 12, 5) * 100, 0.8)
            + 10,
            "gaussian:2",
        ),
        "filaments, 3-D": (
            ndimage.gaussian_filter(filaments(deep, 30, 6), 0.7) * 500 + 3,
            "gaussian:2,1.3,1.3",
        ),
    }

    def row(name, scene, shape):
        kernel = kernel_from_shape(shape)
        counts, steps = _counts(scene, kernel), (5, 10, 20, 40, 80, 160, 320, 640)
        errors = []
        for n in steps:
            errors.append(_error(richardson_lucy(counts, kernel, n, clip=False), scene, kernel))
            if errors[-1] > min(errors):
                break
        ours = deconv.deblur(counts, kernel, noise="poisson", channel_axis=None).image
        gain = 10 * np.log10(min(errors) / _error(ours, scene, kernel))
        return [
            name,
            steps[np.argmin(errors)],
            f"{gain:+.1f}",
            f"{ours.sum() / counts.sum() - 1:+.2%}",
        ]

    table(
        ["scene", "its best iteration", "gain, dB", "flux"], (row(n, *s) for n, s in scenes.items())
    )


def bench_lucy():
    """128×256×256: the time of an iteration, and the time to reach scikit-image's error."""
    shape, kernel = (128, 256, 256), kernel_from_shape("gaussian:3,1.5,1.5").astype(np.float32)
    scene = ndimage.gaussian_filter(filaments(shape, 300, 0), 0.7) * 5000 + 3
    counts = _counts(scene, kernel)

    def ours(steps, inertia):
        settings = {"method": "richardson-lucy", "iterations": steps, "inertia": inertia}
        return timed(lambda: deconv.deblur(counts, kernel, **settings).image)

    def row(iterations):
        theirs, seconds = timed(lambda: richardson_lucy(counts, kernel, iterations, clip=False))
        for steps in range(round(2 * iterations**0.5), iterations + 1):
            image, inertial = ours(steps, True)
            if _error(image, scene, kernel) <= _error(theirs, scene, kernel):
                break
        else:
            raise AssertionError("inertia did not reach scikit-image's error")
        plain = ours(iterations, False)[1]
        times = (f"{own:.1f} ({seconds / own:.1f}×)" for own in (plain, inertial))
        return [iterations, f"{seconds:.1f}", *times, steps]

    table(["iterations", "its seconds", "plain", "inertia", "in steps"], map(row, (20, 40, 80)))


def bench_volume():
    """64×256×256: Richardson-Lucy beside RedLionfish's on the CPU, and the Poisson default."""
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as theirs

    shape, kernel = (64, 256, 256), kernel_from_shape("gaussian:3,1.5,1.5").astype(np.float32)
    scene = ndimage.gaussian_filter(filaments(shape, 150, 0), 0.7) * 5000 + 3
    counts, plain = _counts(scene, kernel), {"method": "richardson-lucy", "iterations": 20}
    ways = {
        "RedLionfish, 20 iterations": lambda: theirs(counts, kernel, niter=20, method="cpu"),
        "deconv, 20 iterations": lambda: deconv.deblur(counts, kernel, **plain).image,
        "deconv's default": lambda: deconv.deblur(counts, kernel).image,
    }
    runs = ((name, *timed(way)) for name, way in ways.items())
    table(
        ["", "seconds", "root mean square error"],
        ([n, f"{s:.1f}", f"{_error(x, scene, kernel) ** 0.5:.1f}"] for n, x, s in runs),
    )


def _restore_stack(noise):
    tile = (filaments((200, 128, 128), 60, 0) * 2000 + 100).astype(np.float32)
    tile = np.random.default_rng(0).poisson(ndimage.gaussian_filter(tile, (3, 1.5, 1.5)))
    stack, kernel = (
        np.tile(tile.astype(np.uint16), (1, 8, 8)),
        kernel_from_shape("gaussian:3,1.5,1.5"),
    )
    return deconv.deblur(stack, kernel, noise=noise, as_float=True).settings["tiles"]


def bench_stack():
    """A 16-bit stack of 200×1024×1024 to floats. This takes half an hour."""
    for noise in ("gaussian", "poisson"):
        tiles, seconds, peak = in_fresh_process(_restore_stack, noise)
        print(f"{noise}: {peak:.2f} GB, {tiles} tiles, {seconds:.0f} s", flush=True)


def bench_spitzer(data):
    """The median width of the Spitzer image's 60 brightest lone stars, before and after."""
    folder = data / "measured" / "spitzer"
    image = read_image(folder / "spitzer_example_image.fits").pixels
    blur, _ = load_blur(
        Options(kernel=(str(folder / "irac_ch2_flight.fits"),), kernel_oversampling=4)
    )
    kernel = blur.central.numpy()
    known = np.nan_to_num(image)
    peaks = np.argwhere(known == ndimage.maximum_filter(known, 21))
    peaks = [(y, x) for y, x in peaks if min(y, x, len(image) - y, image.shape[1] - x) > 8]
    peaks = sorted(peaks, key=lambda place: -known[place])[:60]
    results = {
        noise: deconv.deblur(image, kernel, noise=noise).image for noise in ("gaussian", "poisson")
    }
    for name, picture in ({"before": image} | results).items():
        stamps = [np.nan_to_num(picture[y - 5 : y + 6, x - 5 : x + 6]) for y, x in peaks]
        widths = [full_width_half_maximum(torch.from_numpy(s - np.median(s))) for s in stamps]
        flux = np.nansum(picture) / np.nansum(image)
        print(f"{name}: {np.median(widths):.2f} px, flux {flux:.4f}, {np.isnan(picture).sum()} NaN")
