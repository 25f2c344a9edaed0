"""Restoring an array that is larger than memory, one block at a time.

Each channel's method is set up once, on a sample of the whole, so all blocks are treated alike.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.local import LocalBlur
from deconv.imaging.blur.named import named_blur
from deconv.imaging.given import given_blur
from deconv.imaging.picture.arrays import as_tensor, clear_of
from deconv.imaging.picture.axes import find_channel_axis
from deconv.imaging.picture.blocks import Box, ByParts, Layout, block_shape, boxes
from deconv.imaging.picture.empty import empty_border
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.metadata import Metadata
from deconv.imaging.picture.picture import Picture
from deconv.imaging.restore.check import blend_
from deconv.imaging.restore.choice import choose_method
from deconv.imaging.restore.method import Method, Tile
from deconv.imaging.restore.run import DIVERGED, settings_of
from deconv.imaging.results import ImageResult, joined_settings, with_blur
from deconv.options import FOR_SEARCH, Options, flag
from deconv.pipelines import one_picture
from deconv.pipelines.fallback import Fallback
from deconv.progress import Callback, Status, worst
from deconv.solvers.reporter import Reporter

_BYTES = {2: 0.3e9, 3: 0.65e9}  # for a block's work, by its axes: a volume spends more on margins
NEEDS_A_KERNEL = (
    "a picture that is restored by parts needs a kernel: find one in a crop, or name the optics"
)


@dataclass(frozen=True)
class Blockwise:
    """The work on one array. It gives the same blocks in every process that sets it up."""

    array: ByParts
    layout: Layout
    blur: Blur
    options: Options
    metadata: Metadata

    def __post_init__(self) -> None:
        if refused := sorted(self.options.changed().keys() & {*FOR_SEARCH, "only", "mask"}):
            raise InputError(f"{flag(refused[0])} cannot be used on a picture restored by parts")
        if self.blur.layers:
            raise InputError("layers cannot be used on a picture restored by parts")

    @cached_property
    def _fallback(self) -> Fallback:
        return Fallback(self.options)

    @cached_property
    def _by_device(self) -> dict[str, list[tuple[Method, list[str]]]]:
        return {}

    def _methods(self, options: Options) -> list[tuple[Method, list[str]]]:
        """Each channel's method on this device, with its warnings."""
        if options.device not in self._by_device:
            channels = range(self.layout.channels)
            self._by_device[options.device] = [self._method(c, options) for c in channels]
        return self._by_device[options.device]

    def _method(self, channel: int, options: Options) -> tuple[Method, list[str]]:
        blur = self.blur.within(self.layout.extent, self.layout.channels).channel(channel)
        sample = self.layout.sample(self.array, channel)
        picture = Picture.of(
            sample,
            axes=blur.axes,
            channel_axis=None,
            device=options.device,
            no_data=self.metadata.no_data,
        )
        metadata = replace(self.metadata, kind="measurement", mosaic=False)
        examination = replace(Examination.of(picture, metadata), whole=self.layout.extent)
        models = one_picture.loader(examination, options)
        return choose_method(examination, blur.to(picture.device), options, models)

    @cached_property
    def _chosen(self) -> list[tuple[Method, list[str]]]:
        return self._fallback(self._methods)

    @cached_property
    def _margins(self) -> tuple[int, ...]:
        each = (method.margins() for method, _ in self._chosen)
        return tuple(map(max, zip(*each, strict=True)))

    @cached_property
    def blocks(self) -> list[Box]:
        """The parts of the result, without their margins."""
        cost = max(method.bytes_per_pixel for method, _ in self._chosen)
        # Each block has one kernel, so where the blur varies a block spans one node.
        depths = 1 if self.blur.by_depth is None else len(self.blur.by_depth)
        nodes = (depths, *self.blur.grid)[-self.blur.axes :]
        longest = [n // count for n, count in zip(self.layout.extent, nodes, strict=True)]
        budget = int(_BYTES[self.blur.axes] / cost)
        return list(
            boxes(self.layout.shape, block_shape(self.layout, self._margins, budget, longest))
        )

    def restored(self, core: Box, reporter: Reporter) -> tuple[NDArray[np.float32], Status]:
        """One of the `blocks`, with the array's axes."""
        layout = self.layout
        sides = zip(core, layout.along_space(self._margins, 0), layout.shape, strict=True)
        box = tuple(slice(max(0, s.start - m), min(n, s.stop + m)) for s, m, n in sides)
        channel = 0 if layout.channel is None else core[layout.channel].start
        stored = as_tensor(layout.read(self.array, box), "picture")[None]
        places = [(core[a].start + core[a].stop) / 2 / layout.shape[a] for a in layout.space]
        corner = [box[a].start for a in layout.space]
        values, status = self._fallback(
            lambda options: _restored(
                self._methods(options)[channel][0], stored, places, corner, reporter
            )
        )
        inside = (
            slice(s.start - b.start, s.stop - b.start) for s, b in zip(core, box, strict=True)
        )
        return values.reshape([b.stop - b.start for b in box])[*inside].copy(), status

    def result(self, image: object, statuses: list[Status]) -> ImageResult:
        each = [settings_of(method, len(self.blocks)) for method, _ in self._chosen]
        warnings = [warning for _, some in self._chosen for warning in some]
        warnings += [DIVERGED] * (Status.DIVERGED in statuses)
        result = ImageResult(
            image=image,
            kernel=None,
            status=worst(statuses),
            settings=each[0] if len(each) == 1 else joined_settings(each),
            warnings=(*self._fallback.warnings, *dict.fromkeys(warnings)),
        )
        return with_blur(result, self.blur, None)


def _restored(
    method: Method, stored: torch.Tensor, places: list[float], corner: list[int], reporter: Reporter
) -> tuple[NDArray[np.float32], Status]:
    assert method.blur
    picture = method.picture.holding(stored)
    picture = picture.without(empty_border(picture))
    frame, plain = picture.read(), stored.float()
    blur = LocalBlur.of(method.blur.at_depth(places[0]), places[-2:], corner[-2:], frame.shape[-2:])
    known = ~frame.isnan()
    # Much of a light sheet's or a tiled stack's box was never recorded.
    if blur is None or not known.any() or frame[known].min() == frame[known].max():
        return plain.numpy(), Status.CONVERGED
    image, status = method(Tile(frame, blur, corner, reporter))
    if not image.sum().isfinite():
        return plain.numpy(), Status.DIVERGED
    values = clear_of(picture.encode(image).float().cpu(), picture.no_data)
    blend_(values, plain, method.options.amount)
    return torch.where(known.cpu(), values, plain).numpy(), status


def deblur_into(
    out: Any, array: Any, kernel: object, options: Options, callback: Callback | None
) -> ImageResult:
    """For a caller's arrays. A cancel leaves the blocks that were not reached unset."""
    shape = tuple(array.shape)
    if tuple(out.shape) != shape or np.dtype(out.dtype).kind != "f" or out is array:
        raise InputError(f"out must be another array, of floats, with the shape {shape}")
    if kernel is None:
        raise InputError(NEEDS_A_KERNEL)
    channel = find_channel_axis(shape, options.channel_axis)
    space = [axis for axis in range(len(shape)) if axis != channel]
    metadata, notes = Metadata().with_voxel_size(options.voxel_size), list[str]()
    if isinstance(kernel, str):
        extent = [shape[axis] for axis in space[-3 if metadata.spacing.steps[0] else -2 :]]
        kernel, notes = named_blur(kernel, metadata, extent, options.depth)
    blur, more = given_blur(kernel, options)
    if blur.axes > len(space):
        raise InputError(f"the kernel has {blur.axes} axes, more than the picture {shape}")
    work = Blockwise(
        array, Layout(shape, tuple(space[-blur.axes :]), channel), blur, options, metadata
    )
    reporter, statuses = Reporter(callback, "restoring"), []
    for index, block in enumerate(work.blocks):
        values, status = work.restored(block, reporter.nth(index, len(work.blocks)))
        statuses.append(Status.CANCELLED if reporter.cancelled else status)
        if reporter.cancelled:
            break
        out[block] = values
    result = work.result(out, statuses)
    return replace(result, warnings=(*notes, *more, *result.warnings))
