"""Real star fields and microscope stacks, with no kernel file."""

import numpy as np
import torch
from scipy import ndimage

import deconv
from deconv.files.images import read_image
from deconv.imaging.blur import optics
from deconv.imaging.blur.kernels import full_width_half_maximum
from deconv.imaging.picture.points import above_rim, spread_of, stamps_at
from deconv.jobs import pictures as jobs
from deconv.jobs.kernels import load_blur
from deconv.options import Options
from tests.benchmarks.common import fft_unit, in_fresh_process, table, timed


def widths(image, places, reach):
    """Each point's FWHM along each axis, from a cubic interpolation of its stamp."""
    stamps = np.nan_to_num(above_rim(stamps_at(image, places.round().astype(int), reach)))
    fine = (ndimage.zoom(stamp, 3, order=3, grid_mode=True, mode="nearest") for stamp in stamps)
    return np.array([full_width_half_maximum(torch.from_numpy(stamp)) for stamp in fine]) / 3


def _clipped_mean(values, middle, sigma):
    return np.nanmean(
        np.where(abs(values - middle[:, None]) < 3.5 * sigma[:, None], values, np.nan),
        1,
        keepdims=True,
    )


def half_flux_diameters(image, places, reach):
    """Twice the mean distance of each star's light from its centre, as focusing programs do."""
    light = np.nan_to_num(above_rim(stamps_at(image, places.round().astype(int), [reach] * 2)))
    light = (light - 0.02 * light.max((1, 2), keepdims=True)).clip(0)
    shares, at = light / light.sum((1, 2), keepdims=True), np.indices(light.shape[1:])[:, None]
    offsets = at - (at * shares).sum((2, 3), keepdims=True)
    return 2 * (np.sqrt((offsets**2).sum(0) + 1 / 6) * shares).sum((1, 2))


def star_figures(before, after, places, fwhm):
    """FWHM before and after; ratios of FWHM, half-flux diameter and flux; the deepest ring in σ.

    Flux within three widths is taken above each picture's own sky, and above the same sky.
    A ring's depth is the fall of the darkest annulus about a star below the sky outside it.
    """
    reach = round(4.5 * fwhm) + 2
    distance = np.hypot(*np.indices((2 * reach + 1,) * 2) - reach)
    old, new = (
        stamps_at(image, places.round().astype(int), [reach] * 2) for image in (before, after)
    )
    outside, inside = (distance > reach - 2.5) & (distance <= reach), distance <= 3 * fwhm
    sky = np.nanmedian(old[:, outside], 1)
    sigma = np.array(
        [spread_of(stamp[outside] - level) for stamp, level in zip(old, sky, strict=True)]
    )
    flux = [
        np.nansum(x[:, inside] - _clipped_mean(x[:, outside], sky, sigma), 1) for x in (old, new)
    ]
    over_one_sky = [np.nansum(x[:, inside] - sky[:, None], 1) for x in (old, new)]
    rings = np.nanmin(
        [np.nanmedian(new[:, distance.round() == r], 1) for r in range(1, reach - 2)], 0
    )
    small = [max(3, round(1.5 * fwhm))] * 2
    wide, narrow = (widths(x, places, small).mean(1) for x in (before, after))
    first, second = (half_flux_diameters(x, places, small[0]) for x in (before, after))
    return [
        f"{np.median(wide):.2f} to {np.median(narrow):.2f}",
        f"{np.median(narrow / wide):.2f}",
        f"{np.median(second / first):.2f}",
        *(f"{np.median(b / a) - 1:+.1%}" for a, b in (flux, over_one_sky)),
        f"{np.max((sky - rings) / sigma):.1f}",
    ]


def bench_stars(data):
    """Each real field with no settings. Of a mosaic or a colour cube, green is scored."""

    def row(path):
        raster = read_image(path)
        found, result = (
            jobs.find_kernel(raster, None, Options()),
            jobs.deblur(raster, None, Options()),
        )
        before, after, places, fwhm = (
            raster.pixels.astype("f4"),
            result.image.astype("f4"),
            found.points,
            np.mean(found.fwhm),
        )
        if before.ndim == 3:
            before, after = before[1], after[1]
        if places is None:
            return [path.name, 0, *"------"]
        if result.settings.get("mosaic"):
            green = (
                0
                if abs(np.median(before[::2, ::2] - before[1::2, 1::2]))
                < abs(np.median(before[::2, 1::2] - before[1::2, ::2]))
                else 1
            )
            before, after = before[::2, green::2], after[::2, green::2]
            places, fwhm = (places - (0, green)) / 2, fwhm / 2
        return [path.name, len(places), *star_figures(before, after, places[:100], max(fwhm, 1.5))]

    header = ["field", "stars", "FWHM, px", "FWHM after", "HFD after", "flux", "over one sky"]
    fields = sorted((data / "measured" / "stars").iterdir())
    table([*header, "deepest ring, σ"], map(row, fields))
    corners = np.random.default_rng(0).random((100, 2))
    points = (np.pad(np.outer([1 - y, y], [1 - x, x]), 4) for y, x in corners)
    floor = np.median([widths(x, np.array([[4, 4]]), [3, 3]).mean() for x in points])
    print(f"a perfect point, shared among the nearest pixels, measures {floor:.2f} px")


def bench_beads(data):
    """Beads restored with the PSF that they show themselves."""
    raster = read_image(data / "measured" / "microscope" / "beads.tif")
    found = jobs.find_kernel(raster, None, Options())
    after = jobs.deblur(raster, found, Options(as_float=True)).image
    old, new = (widths(x.astype("f4"), found.points, [8, 7, 7]) for x in (raster.pixels, after))
    print(
        f"{len(found.points)} beads, FWHM {np.median(old, 0).round(2)} px;",
        "after:",
        np.median(new / old, 0).round(2),
    )


def bench_optics(data):
    """The widefield model beside PSF Generator's Gibson-Lanni, which samples between pixels."""
    theirs = read_image(data / "measured" / "microscope" / "psfgenerator.tif").pixels
    depths, places = (np.arange(8) - 3.5) * 0.25, (np.arange(16) - 7.5) * 0.1
    ours = optics.intensity(1.4, 1.5, 0.61, depths, np.hypot(places[:, None], places).ravel())
    ours = ours.reshape(theirs.shape)
    print(f"correlation {np.corrcoef(ours.ravel(), theirs.ravel())[0, 1]:.4f}")
    for name, kernel in (("ours", ours), ("theirs", theirs)):
        print(name, np.round(full_width_half_maximum(torch.from_numpy(kernel)), 2))
    options = Options(kernel=("widefield:1.45,461,1.512",), voxel_size=(0.3, 0.13, 0.13))
    raster = read_image(data / "measured" / "microscope" / "dapi.tif")
    result = jobs.deblur(raster, load_blur(options, raster)[0], options)
    print(f"dapi.tif: sum {result.image.sum() / raster.pixels.sum():.3f}")


def _large_field():
    rng = np.random.default_rng(0)
    sky = np.full((4000, 6000), 300, np.float32)
    sky[tuple(rng.integers(sky.shape, size=(20_000, 2)).T)] += 10 ** rng.uniform(3, 5.3, 20_000)
    ndimage.gaussian_filter(sky, 1.6, output=sky)
    for band in np.split(sky, 40):
        band[:] = rng.poisson(band)
    found, seconds = timed(lambda: deconv.estimate_kernel(sky))
    return found.settings["points"], np.mean(found.fwhm), seconds / fft_unit()


def bench_large_field():
    """The PSF of a 24-megapixel field whose stars are 3.77 px wide."""
    (points, fwhm, units), _, peak = in_fresh_process(_large_field)
    print(f"{points} stars, {fwhm:.2f} px, {units:.0f} FFT units, {peak:.2f} GB")
