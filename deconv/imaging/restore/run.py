"""Restoring a picture with a known kernel, or with none: choosing the method and its settings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.picture.detector import Detector
from deconv.imaging.picture.filters import fill_holes
from deconv.imaging.picture.noise import IntensityRange, noise_level, without_hot_pixels
from deconv.imaging.picture.picture import Picture, quantiles
from deconv.imaging.picture.tiles import Canvas, Restorer, restore_in_tiles
from deconv.imaging.priors.dictionary import SparseDenoiser
from deconv.imaging.priors.patch_mixture import PatchMixture
from deconv.imaging.priors.student_t import denoise_learned
from deconv.imaging.restore.highlights import split_off_lights
from deconv.imaging.restore.lucy import richardson_lucy
from deconv.imaging.restore.observation import Observation
from deconv.imaging.restore.photon import restore_photons
from deconv.imaging.restore.plug_and_play import restore_learned
from deconv.imaging.restore.recipe import Recipe
from deconv.imaging.restore.total_variation import restore_tv, tv_weight
from deconv.imaging.restore.wiener import wiener
from deconv.imaging.results import ImageResult
from deconv.progress import Status
from deconv.solvers.reporter import Reporter

# No kernel is exact. Its error counts as this much more noise, in the working range.
_KERNEL_ERROR, _BLIND_KERNEL_ERROR = 0.005, 0.009

# Denoising several times over, each time on other patches, makes up for skipping most.
_DEBLUR_STRIDE = 4
# In deblurring each call carries on from the last code, and the shrinkage adds up.
_CODING_STEPS, _DEBLUR_CODING_STEPS, _DEBLUR_CODING_LEVEL = 20, 8, 0.8
# Pixels, by the number of axes, from which the last tenths of a decibel are not worth the wait.
_LARGE = {2: 2_000_000, 3: 20_000_000}


@dataclass(frozen=True)
class _Working:
    """One picture's range and noise, measured once for all of its tiles."""

    levels: IntensityRange
    sigma: float
    ceiling: float

    @classmethod
    def of(cls, picture: Picture, sigma: float | None, model_error: float) -> "_Working":
        levels = IntensityRange.of(picture.sample)
        ceiling = (picture.ceiling - levels.black) / levels.span * (1 - 1e-6)
        if sigma is None:
            measured = noise_level(levels.to_working(picture.sample), ceiling)
            # A few bright stars set the range, but must not drown the faint ones.
            low, high = quantiles(picture.sample, 0.03, 0.97)
            model_error *= min(1.0, 3 * (high - low) / levels.span)
            sigma = math.hypot(measured, model_error) * levels.span
        else:
            sigma = picture.noise_in_units(sigma)
        return cls(levels, max(sigma / levels.span, 1e-5), ceiling)

    def around(self, restore: Restorer) -> Restorer:
        """`restore`, taking and giving the picture's own units."""
        levels = self.levels
        return lambda frame, *rest: levels.from_working(restore(levels.to_working(frame), *rest))


def _is_large(picture: Picture) -> bool:
    return math.prod(picture.shape) > _LARGE[picture.axes]


def _with_prior(kernel: Tensor, recipe: Recipe, working: _Working, tv_steps: int) -> Restorer:
    model = recipe.model
    weight = recipe.strength * tv_weight(working.sigma, kernel)

    def restore(frame: Tensor, corner: Sequence[int], reporter: Reporter) -> Tensor:
        if recipe.method == "wiener":
            return wiener(
                Observation(frame, kernel, working.sigma), recipe.strength * 200 * working.sigma**2
            )
        rest, lights = split_off_lights(frame, kernel, working.ceiling, reporter.part(0, 0))
        image = without_lights(
            Observation(rest, kernel, working.sigma, working.ceiling), corner, reporter
        )
        return image if lights is None else torch.where(lights > 0, lights, image)

    def without_lights(shot: Observation, corner: Sequence[int], reporter: Reporter) -> Tensor:
        if model is None:
            return shot.crop(
                restore_tv(shot, weight, recipe.iterations or tv_steps, reporter).estimate
            )
        start = restore_tv(shot, weight, min(tv_steps, 25), reporter.part(0, 0.2)).estimate
        rest = reporter.part(0.2, 1)
        prior = model if isinstance(model, PatchMixture) else SparseDenoiser(model)

        def denoiser(image: Tensor, sigma: float, origin: Sequence[int], step: int) -> Tensor:
            level, silent = sigma * recipe.strength**0.5, rest.part(0, 0)
            if isinstance(prior, SparseDenoiser):
                return prior(image, _DEBLUR_CODING_LEVEL * level, _DEBLUR_CODING_STEPS, silent)
            # The lattice moves at each step, and is the same in every tile.
            phase = [move * step - a - b for move, a, b in zip((3, 2), corner, origin, strict=True)]
            return prior.denoise(image, level, silent, stride=_DEBLUR_STRIDE, phase=phase)

        return shot.crop(restore_learned(shot, start, denoiser, recipe.iterations or 6, rest))

    return restore


def _with_photons(
    picture: Picture, kernel: Tensor, recipe: Recipe
) -> tuple[Restorer, dict[str, Any]]:
    if recipe.method == "richardson-lucy":
        plain: dict[str, Any] = {
            "iterations": recipe.iterations or 30,
            "background": recipe.background or 0.0,
            "inertia": recipe.inertia,
        }
        return lambda frame, _, part: richardson_lucy(frame, kernel, callback=part, **plain), plain
    detector = Detector.of(picture.sample, recipe.background)
    iterations = recipe.iterations or (64 if _is_large(picture) else 100)

    def restore(frame: Tensor, corner: Sequence[int], reporter: Reporter) -> Tensor:
        return restore_photons(frame, kernel, detector, recipe.strength, iterations, reporter)

    return restore, {
        "iterations": iterations,
        "background": detector.background,
        "units_per_photon": detector.gain,
    }


def _run(
    picture: Picture,
    restorer: Restorer | None,
    margins: Sequence[int],
    recipe: Recipe,
    settings: dict[str, Any],
    reporter: Reporter,
) -> ImageResult:
    photograph = picture.pixels.ndim == 3 and not picture.pixels.dtype.is_signed
    canvas = Canvas(
        picture, as_float=recipe.as_float, widen=recipe.counts_photons or not photograph
    )
    tiles = (
        restore_in_tiles(canvas, restorer, margins, recipe.appetite, reporter) if restorer else 0
    )
    finished = Status.ITERATION_LIMIT if "iterations" in settings else Status.CONVERGED
    warnings = []
    if canvas.overflowed and canvas.widen:
        warnings.append(
            "the result is stored as floats, because its peaks outgrow the input's type"
        )
    elif canvas.overflowed and picture.pixels.itemsize > 1 and picture.channels == 1:
        warnings.append("some peaks outgrow the input's type and were clipped: ask for floats")
    return ImageResult(
        image=picture.unarrange(canvas.pixels),
        kernel=None,
        status=Status.CANCELLED if reporter.cancelled else finished,
        settings={**settings, "strength": recipe.strength, "tiles": tiles},
        warnings=tuple(warnings),
    )


def deblur_picture(
    picture: Picture, kernel: Tensor, recipe: Recipe, reporter: Reporter
) -> ImageResult:
    kernel = kernels.trimmed(kernel).to(picture.device)
    settings: dict[str, Any] = {
        "method": recipe.method,
        "noise": recipe.noise,
        "linear": picture.linear,
    }
    if kernel.numel() == 1:
        return _run(picture, None, [], recipe, settings, reporter)
    if recipe.counts_photons:
        restorer, chosen = _with_photons(picture, kernel, recipe)
        settings |= chosen
    else:
        error = _BLIND_KERNEL_ERROR if recipe.blind else _KERNEL_ERROR
        working = _Working.of(picture, recipe.sigma, error)
        tv_steps = 12 if picture.axes == 2 and _is_large(picture) else 30
        restorer = working.around(_with_prior(kernel, recipe, working, tv_steps))
        settings["sigma"] = working.sigma * working.levels.span
        if recipe.method == "auto":
            settings["prior"] = recipe.prior
    reaches = kernels.reach(kernel, 0.99)
    margins = [2 * r + 20 for r in reaches] if kernel.ndim == 2 else [r + 8 for r in reaches]
    return _run(picture, restorer, margins, recipe, settings, reporter)


def denoise_picture(picture: Picture, recipe: Recipe, reporter: Reporter) -> ImageResult:
    working = _Working.of(picture, recipe.sigma, 0.0)
    sigma, identity = working.sigma * recipe.strength**0.5, torch.ones(1, 1, device=picture.device)
    thorough = not _is_large(picture)

    def restore(frame: Tensor, corner: Sequence[int], reporter: Reporter) -> Tensor:
        # Wide limits, since a sharp picture has real glints of one pixel.
        clean = without_hot_pixels(fill_holes(frame), 2 * sigma + 0.01, 3.0)
        if isinstance(recipe.model, PatchMixture):
            return denoise_learned(recipe.model, clean, sigma, corner, reporter, thorough=thorough)
        if recipe.model is not None:
            return SparseDenoiser(recipe.model)(clean, sigma, _CODING_STEPS, reporter)
        shot = Observation(clean, identity, 10 * sigma)
        return shot.crop(restore_tv(shot, tv_weight(sigma, identity), 30, reporter).estimate)

    settings = {"prior": recipe.prior, "sigma": working.sigma * working.levels.span}
    return _run(picture, working.around(restore), [32, 32], recipe, settings, reporter)
