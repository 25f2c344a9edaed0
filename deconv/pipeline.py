"""The way of one picture: examine it, find its blur, and restore it."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch

from deconv import models
from deconv.axes import MOST_COLOURS, find_channel_axis
from deconv.errors import InputError
from deconv.fallback import on_any_device
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.named import named_blur
from deconv.imaging.estimate.choice import find_blur
from deconv.imaging.picture.arrays import as_tensor, like
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.picture import Picture
from deconv.imaging.restore.choice import Priors, choose_method
from deconv.imaging.restore.run import restore_picture
from deconv.imaging.results import (
    ImageResult,
    KernelResult,
    as_blur,
    with_blur,
)
from deconv.metadata import Metadata
from deconv.options import IPALM, SEARCH, Options, flag, in_panels
from deconv.progress import Callback, worst
from deconv.solvers.reporter import Reporter

# The share of a blind run's progress that the search takes.
_SEARCH = 0.6


@dataclass(frozen=True)
class Source:
    """A caller's array, the pixels to leave out of it, and what its file said."""

    image: object
    mask: object = None
    metadata: Metadata = field(default_factory=Metadata)

    def examined(self, axes: int, options: Options) -> Examination:
        picture = Picture.of(
            self.image,
            axes=axes,
            channel_axis=options.channel_axis,
            mask=self.mask,
            device=options.device,
        )
        return Examination.of(picture, self.metadata.with_voxel_size(options.voxel_size))


def estimate_kernel(
    blurry: Source, sharp: Source | None, options: Options, callback: Callback | None
) -> KernelResult:
    return on_any_device(partial(_estimate_kernel, blurry, sharp, callback), options, blurry.image)


def deblur(
    blurry: Source, kernel: object, options: Options, callback: Callback | None
) -> ImageResult:
    return on_any_device(partial(_deblur, blurry, kernel, callback), options, blurry.image)


def denoise(noisy: Source, options: Options, callback: Callback | None) -> ImageResult:
    return on_any_device(partial(_denoise, noisy, callback), options, noisy.image)


def _estimate_kernel(
    blurry: Source, sharp: Source | None, callback: Callback | None, options: Options
) -> KernelResult:
    seen = (
        blurry.examined(_axes_of_pair(blurry, options), options)
        if sharp
        else _for_search(blurry, options)
    )
    reference = None
    if sharp:
        if options.blind_method != "auto" or options.changed().keys() & in_panels(IPALM):
            raise InputError(
                "points and iPALM are for a blurry picture alone: leave out the sharp one"
            )
        reference = sharp.examined(
            seen.picture.axes, replace(options, device=str(seen.picture.device))
        )
        if reference.picture.pixels.ndim != seen.picture.pixels.ndim:
            raise InputError("the sharp picture is a stack, but the blurry one is not")
    found = _find(seen, reference, options, Reporter(callback))
    residual = None if found.residual is None else like(blurry.image, found.residual)
    return with_blur(replace(found, residual=residual), as_blur(found)[0], blurry.image)


def _deblur(
    blurry: Source,
    kernel: object,
    callback: Callback | None,
    options: Options,
) -> ImageResult:
    if isinstance(kernel, str):
        flat = blurry.examined(2, options)
        depth = flat.picture.pixels.shape[-4:-3] if flat.metadata.spacing.steps[0] else ()
        kernel = named_blur(kernel, flat.metadata, (*depth, *flat.picture.shape))
    blur, warnings = (None, []) if kernel is None else as_blur(kernel)
    seen = blurry.examined(blur.axes, options) if blur else _for_search(blurry, options)
    reporter = Reporter(callback)
    priors = _loader(seen, options)
    found = None
    if blur is None:
        # Options that do not go together are refused before the search, not after it.
        choose_method(
            seen,
            Blur.of(torch.ones((1,) * seen.picture.axes, device="cpu"), doubt=1),
            options,
            priors,
        )
        found = _find(seen, None, options, reporter.part(0, _SEARCH))
        blur, reporter = as_blur(found)[0], reporter.part(_SEARCH, 1)
    elif searching := sorted(options.changed().keys() & in_panels(SEARCH, IPALM)):
        raise InputError(f"{flag(searching[0])} is for finding a kernel, but one was given")
    blur = blur.turned(seen.metadata.orientation)
    result = restore_picture(
        seen, blur.within(seen.picture.shape, seen.picture.channels), options, priors, reporter
    )
    result = replace(
        with_blur(result, blur, blurry.image),
        image=like(blurry.image, seen.picture.unarrange(result.image)),
        settings=result.settings | {"doubt": blur.doubt, "orientation": blur.orientation},
        warnings=(*warnings, *result.warnings),
    )
    return after_search(found, result) if found else result


def after_search(found: KernelResult, result: ImageResult) -> ImageResult:
    """A restoration's result, with what the search for its kernel had to say."""
    settings = {"blind_method" if k == "method" else k: v for k, v in found.settings.items()}
    return replace(
        result,
        status=worst([found.status, result.status]),
        settings=settings | result.settings,
        warnings=(*found.warnings, *result.warnings),
    )


def _denoise(noisy: Source, callback: Callback | None, options: Options) -> ImageResult:
    seen = noisy.examined(2, options)
    priors = _loader(seen, options)
    result = restore_picture(seen, None, options, priors, Reporter(callback))
    return replace(result, image=like(noisy.image, seen.picture.unarrange(result.image)))


def _find(
    seen: Examination, sharp: Examination | None, options: Options, reporter: Reporter
) -> KernelResult:
    found = find_blur(seen, sharp, options, _loader(seen, options), reporter)
    spacing = seen.metadata.spacing
    stated = {"spacing": spacing.steps, "unit": spacing.unit} if spacing else {}
    turned = {"orientation": seen.metadata.orientation} if seen.metadata.orientation > 1 else {}
    return replace(found, settings=found.settings | stated | turned)


def _for_search(blurry: Source, options: Options) -> Examination:
    """A stack is a volume if it shows beads, and otherwise its planes share one flat kernel."""
    flat = blurry.examined(2, options)
    stack = flat.picture.pixels.shape[:-3]
    if (
        stack
        and stack[-1] > MOST_COLOURS
        and blurry.metadata.deep is not False
        and options.blind_method in ("auto", "points")
    ):
        deep = blurry.examined(3, options)
        if deep.is_star_field or (options.blind_method == "points" and not flat.is_star_field):
            return deep
    return flat


def axes_of_search(blurry: Source, options: Options) -> int:
    """The axes of the kernel that would be found without a sharp picture."""
    return _for_search(blurry, options).picture.axes


def _axes_of_pair(blurry: Source, options: Options) -> int:
    shape = tuple(as_tensor(blurry.image, "picture").shape)
    axes = len(shape) - (find_channel_axis(shape, options.channel_axis) is not None)
    if axes > 3 or (axes == 3 and options.channel_axis == "auto" and shape[0] <= MOST_COLOURS):
        raise InputError(
            f"a pair is two pictures or two volumes: for the shape {shape}, pass channel_axis to "
            "say which axis is colour"
        )
    return axes


def _loader(seen: Examination, options: Options) -> Priors:
    def load(kind: str | None, *, own: bool = True) -> tuple[str, Any]:
        return models.load(kind, seen.picture.device, options.model if own else None)

    return load
