"""Photon counts and volumes, beside scikit-image's Richardson-Lucy."""

from tempfile import TemporaryDirectory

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
    """48×128×128: RedLionfish at its best iteration on the CPU, and the time to reach its error."""
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as theirs

    shape, kernel = (48, 128, 128), kernel_from_shape("gaussian:3,1.5,1.5").astype(np.float32)
    # RedLionfish takes the outside for dark, so the specimen keeps clear of the faces.
    scene = np.pad(filaments(np.subtract(shape, 24), 12, 0), 12)
    scene = ndimage.gaussian_filter(scene, 0.7) * 5000 + 3
    counts = _counts(scene, kernel)

    def scored(work):
        image, seconds = timed(work)
        # RedLionfish's result lies up to a voxel off, which is not held against it.
        moved = (np.roll(image, np.subtract(by, 1), (0, 1, 2)) for by in np.ndindex(3, 3, 3))
        return min(_error(x, scene, kernel) for x in moved) ** 0.5, seconds

    def ours(**settings):
        return scored(lambda: deconv.deblur(counts, kernel, **settings).image)

    runs = []
    for steps in (40, 80, 120, 180, 270, 400, 600):
        runs.append((*scored(lambda n=steps: theirs(counts, kernel, niter=n, method="cpu")), steps))
        if runs[-1] > min(runs):
            break
    best = min(runs)
    rows = [("RedLionfish", *best)]
    for name, way in ("--inertia", {"method": "richardson-lucy", "inertia": True}), ("default", {}):
        tries = ((*ours(iterations=steps, **way), steps) for steps in range(12, 100, 3))
        rows.append((name, *next((run for run in tries if run[0] <= best[0]), (np.nan,) * 3)))
    rows.append(("default, all its steps", *ours(), ""))
    table(
        ["", "root mean square error", "seconds", "share of its time", "steps"],
        ([name, f"{e:.1f}", f"{s:.1f}", f"{s / best[1]:.2f}", n] for name, e, s, n in rows),
    )


def _restore_by_parts(depth):
    import zarr

    kernel = "gaussian:2,1.5,1.5"
    tile = ndimage.gaussian_filter(filaments((64, 128, 128), 20, 0) * 2000 + 100, (2, 1.5, 1.5))
    planes = np.tile(np.random.default_rng(0).poisson(tile).astype(np.uint16), (1, 6, 6))
    with TemporaryDirectory() as folder:
        shape = depth, 768, 768
        source, out = (
            zarr.create_array(f"{folder}/{kind}", shape=shape, dtype=kind, chunks=(64,) * 3)
            for kind in ("uint16", "float32")
        )
        for top in range(0, depth, 64):
            source[top : top + 64] = planes
        lucy = {"method": "richardson-lucy", "iterations": 2}
        return timed(lambda: deconv.deblur(source, kernel, out=out, **lucy))[1]


def bench_by_parts():
    """Zarr to Zarr with two iterations of Richardson-Lucy, at two sizes."""
    for depth in (128, 1280):
        seconds, _, peak = in_fresh_process(_restore_by_parts, depth)
        print(f"{depth * 768**2 / 1e6:.0f} million voxels: {seconds:.0f} s, {peak:.2f} GB")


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
