"""The way of one picture: examine it, find its blur, and restore it."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from deconv import models
from deconv.errors import InputError
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.maps import BlurMap
from deconv.imaging.blur.named import named_blur
from deconv.imaging.finding import find_blur
from deconv.imaging.given import given_blur
from deconv.imaging.picture.arrays import as_tensor, like
from deconv.imaging.picture.axes import MOST_COLOURS, find_channel_axis
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import enlarged
from deconv.imaging.picture.interlace import deinterlaced, is_interlaced
from deconv.imaging.picture.marked import marked_pixels
from deconv.imaging.picture.metadata import Metadata
from deconv.imaging.picture.picture import Picture
from deconv.imaging.restore.check import blend_, checked
from deconv.imaging.restore.choice import choose_method
from deconv.imaging.restore.false_colour import before_the_trial, with_colours_tried
from deconv.imaging.restore.method import ModelLoader
from deconv.imaging.restore.run import restore_picture
from deconv.imaging.results import (
    ImageResult,
    KernelResult,
    as_blur,
    with_blur,
)
from deconv.options import FOR_SEARCH, IPALM, Options, flag, in_panels
from deconv.pipelines.fallback import on_any_device
from deconv.progress import Callback, worst
from deconv.solvers.reporter import Reporter

# The share of a blind run's progress that the search takes.
_SEARCH = 0.6


@dataclass(frozen=True)
class Source:
    """A caller's array, the pixels to leave out of it, and what its file said.

    Attributes
    ----------
    only : a mask of the part to restore, where the options have no box for it.
    transparent : the pixels that are no data, and are to stay as they are.
    """

    image: object
    mask: object = None
    metadata: Metadata = field(default_factory=Metadata)
    only: object = None
    transparent: object = None

    def examined(self, axes: int, options: Options) -> Examination:
        """Made once for each way of reading the array, however many steps ask."""
        key = axes, options.channel_axis, options.device, options.voxel_size, options.only
        if key not in self._examinations:
            self._examinations[key] = self._examine(axes, options)
        return self._examinations[key]

    @cached_property
    def _examinations(self) -> dict[object, Examination]:
        return {}

    def _examine(self, axes: int, options: Options) -> Examination:
        picture = Picture.of(
            self.image,
            axes=axes,
            channel_axis=options.channel_axis,
            mask=self.mask,
            device=options.device,
            no_data=self.metadata.no_data,
        )
        if options.only is not None:
            only = options.only if self.only is None else self.only
            picture = replace(picture, marked=marked_pixels(only, picture))
        if self.transparent is not None:
            picture = picture.without(as_tensor(self.transparent, "alpha"))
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
    examination = (
        blurry.examined(_axes_of_pair(blurry, options), options)
        if sharp
        else _for_search(blurry, options)
    )
    reference, notes = None, list[str]()
    if not sharp:
        examination, notes = _progressive(examination)
    else:
        if options.only is not None:
            raise InputError("--only is for a blurry picture alone: with a pair, use --region")
        if options.blind_method != "auto" or options.changed().keys() & in_panels(IPALM):
            raise InputError(
                "points and iPALM are for a blurry picture alone: leave out the sharp one"
            )
        reference = sharp.examined(
            examination.picture.axes, replace(options, device=str(examination.picture.device))
        )
        if reference.picture.pixels.ndim != examination.picture.pixels.ndim:
            raise InputError("the sharp picture is a stack, but the blurry one is not")
    found = _find(examination, reference, options, Reporter(callback), may_be_chart=True)
    residual, moved = (
        x if x is None else like(blurry.image, x) for x in (found.residual, found.moved)
    )
    return with_blur(
        replace(found, residual=residual, moved=moved, warnings=(*notes, *found.warnings)),
        as_blur(found)[0],
        blurry.image,
    )


def _deblur(
    blurry: Source,
    kernel: object,
    callback: Callback | None,
    options: Options,
) -> ImageResult:
    assumed: list[str] = []
    if isinstance(kernel, str):
        flat = blurry.examined(2, options)
        depth = flat.picture.pixels.shape[-4:-3] if flat.metadata.spacing.steps[0] else ()
        shape = *depth, *flat.picture.shape
        kernel, assumed = named_blur(kernel, flat.metadata, shape, options.depth)
    blur, warnings = (None, []) if kernel is None else given_blur(kernel, options)
    examination = blurry.examined(blur.axes, options) if blur else _for_search(blurry, options)
    examination, notes = _progressive(examination)
    reporter = Reporter(callback)
    load = loader(examination, options)
    found = None
    if blur is None:
        # Options that do not go together are refused before the search, not after it.
        choose_method(
            examination,
            Blur.of(torch.ones((1,) * examination.picture.axes, device="cpu"), uncertainty=1),
            options,
            load,
        )
        found = _find(examination, None, options, reporter.part(0, _SEARCH), may_be_chart=False)
        blur, reporter = as_blur(found)[0], reporter.part(_SEARCH, 1)
    elif searching := sorted(options.changed().keys() & FOR_SEARCH):
        raise InputError(f"{flag(searching[0])} is for finding a kernel, but one was given")
    blur, more = blur.turned(examination.metadata.orientation).for_frame(examination.picture.shape)
    examination = with_colours_tried(examination, blur, load)
    examination = examination.without(blur.layers.overlay if blur.layers else None)
    fitting = blur.within(examination.picture.shape, examination.picture.channels)
    result = restore_picture(examination, fitting, options, load, reporter)
    result, given_back = checked(examination, fitting, result, options, load)
    if found and found.verdict == "solved" and result.settings.get("given_back") == 1:
        found = replace(found, settings=found.settings | {"verdict": "unsolved", "interval": None})
    result = replace(
        with_blur(result, blur, blurry.image),
        image=like(blurry.image, examination.picture.unarrange(result.image)),
        settings=result.settings
        | {"kernel_uncertainty": blur.uncertainty, "orientation": blur.orientation},
        warnings=(*assumed, *warnings, *notes, *more, *result.warnings),
        undone=_undone(examination, blur, given_back),
    )
    return after_search(found, result) if found else result


def _progressive(examination: Examination) -> tuple[Examination, list[str]]:
    """With the two fields of an interlaced frame brought together, and a note that says so."""
    picture = examination.picture
    if picture.marked is None and examination.is_flat_photograph and is_interlaced(picture):
        note = "the frame is interlaced, so it was restored from its two fields"
        return Examination(deinterlaced(picture), examination.metadata), [note]
    return examination, []


def _undone(
    examination: Examination, blur: Blur | None, given_back: Tensor | None = None
) -> BlurMap:
    picture = examination.picture
    untouched = picture.untouched
    everywhere = None if untouched is None else untouched.reshape(-1, *picture.shape[-2:]).all(0)
    if given_back is not None:
        given_back = enlarged(given_back.cpu(), picture.shape)
        everywhere = given_back if everywhere is None else given_back | everywhere.cpu()
    return BlurMap(blur, picture.shape[-2:], everywhere)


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
    examination = noisy.examined(2, options)
    load = loader(examination, options)
    result = restore_picture(examination, None, options, load, Reporter(callback))
    blend_(result.image, examination.picture.pixels, options.amount)
    image = like(noisy.image, examination.picture.unarrange(result.image))
    return replace(result, image=image, undone=_undone(examination, None))


def _find(
    examination: Examination,
    sharp: Examination | None,
    options: Options,
    reporter: Reporter,
    *,
    may_be_chart: bool,
) -> KernelResult:
    examination = examination if sharp else before_the_trial(examination)
    found = find_blur(
        examination,
        sharp,
        options,
        loader(examination, options),
        reporter,
        may_be_chart=may_be_chart,
    )
    spacing = examination.metadata.spacing
    layered = {"layers": len(found.layers.kernels)} if found.layers and found.layers.kernels else {}
    stated = {"spacing": spacing.steps, "unit": spacing.unit} if spacing else {}
    turned = (
        {"orientation": examination.metadata.orientation}
        if examination.metadata.orientation > 1
        else {}
    )
    return replace(found, settings=found.settings | stated | turned | layered)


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


def loader(examination: Examination, options: Options) -> ModelLoader:
    def load(kind: str | None, *, own: bool = True) -> tuple[str, Any]:
        return models.load(kind, examination.picture.device, options.model if own else None)

    return load
