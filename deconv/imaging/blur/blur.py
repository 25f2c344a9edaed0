"""A blur: which kernel holds for each channel and place."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.blur.layers import Layers
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture.arrays import describe
from deconv.imaging.picture.metadata import Spacing
from deconv.operators.convolution import resize_centred
from deconv.options import Region

LEAST_BLIND = 0.4
"""The uncertainty from which a kernel counts as a guess, and under which as a measurement."""
_SAME_SIZE = 0.01  # pixel sizes closer than this share differ only by their files' rounding
_LARGEST_ZOOM = 40  # and ones further apart than this are a mistake of units


def is_same_shape(frame: Sequence[int], other: Sequence[int]) -> bool:
    """Whether one could be the other at another resolution, rounded to whole pixels."""
    return abs(frame[0] * other[1] - frame[1] * other[0]) <= max(*frame, *other) * 1.5


def _interpolated(nodes: Tensor, places: Sequence[float]) -> Tensor:
    """Linearly along the first axes, and on beyond their ends."""
    for place in places:
        first = max(0, min(int(place), len(nodes) - 2))
        nodes = nodes[first].lerp(nodes[min(first + 1, len(nodes) - 1)], place - first)
    return nodes


@dataclass(frozen=True)
class Blur:
    """Kernels with the axes (row of nodes, column of nodes, channel, space...), each summing to 1.

    Attributes
    ----------
    frame : the rows and columns of the picture that several nodes are spread over.
    uncertainty : how wrong the kernels may be: near 0 if measured, about 1 if blind, and up to 2.
    curved : whether the kernels were found with the sRGB curve undone, if that is known.
    orientation : the EXIF code by which the picture that a field was found in had been turned.
    layers : the parts of the picture, if the blur changes at their edges. `kernels` are then the
        main layer's.
    by_depth : (node, channel, space...) from a volume's first plane to its last, if its PSF changes
        on the way. `kernels` are then those of the first plane.
    """

    kernels: Tensor
    frame: tuple[int, int] | None = None
    uncertainty: float = 0.0
    spacing: Spacing = field(default_factory=Spacing)
    orientation: int = 1
    curved: bool | None = None
    layers: Layers | None = None
    by_depth: Tensor | None = None

    @classmethod
    def of(cls, kernel: Tensor, uncertainty: float = 0.0) -> Self:
        """The same kernel everywhere."""
        return cls(kernel[None, None, None], uncertainty=uncertainty)

    @classmethod
    def of_channels(cls, blurs: Sequence[Self]) -> Self:
        """One blur from those of each channel."""
        finest = max(blurs, key=lambda blur: blur.grid)
        if any(
            blur.axes != finest.axes or blur.grid not in (finest.grid, (1, 1)) for blur in blurs
        ):
            raise InputError("the channels' kernels must be all flat or all deep, on the same grid")
        shape = [max(sides) for sides in zip(*(blur.shape for blur in blurs), strict=True)]
        joined = torch.cat(
            [
                resize_centred(blur.kernels, shape).expand(*finest.grid, *[-1] * (1 + finest.axes))
                for blur in blurs
            ],
            2,
        )
        by_depth = None
        if count := max(0 if blur.by_depth is None else len(blur.by_depth) for blur in blurs):
            deeper = (
                cls.of_channels([x.at_depth(n / (count - 1)) for x in blurs]) for n in range(count)
            )
            by_depth = torch.stack([blur.kernels[0, 0] for blur in deeper])
        return replace(
            finest,
            kernels=joined,
            by_depth=by_depth,
            uncertainty=max(blur.uncertainty for blur in blurs),
        )

    @property
    def is_measured(self) -> bool:
        return self.uncertainty < LEAST_BLIND

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.kernels.shape[3:])

    @property
    def axes(self) -> int:
        """2 for a blur within each plane, and 3 for one along depth too."""
        return len(self.shape)

    @property
    def grid(self) -> tuple[int, int]:
        return self.kernels.shape[0], self.kernels.shape[1]

    @property
    def channels(self) -> int:
        return self.kernels.shape[2]

    @property
    def is_one_kernel(self) -> bool:
        return self.kernels.shape[:3].numel() == 1 and self.by_depth is None

    @property
    def is_layered(self) -> bool:
        return bool(self.layers and self.layers.kernels)

    @property
    def is_none(self) -> bool:
        """Whether no part of the picture has any blur."""
        return not self.is_layered and self.trimmed().kernels.shape[3:].numel() == 1

    def each_layer(self) -> list[Self]:
        """The blurred layers without their masks, or this blur as the only one."""
        each = self.layers.kernels if self.layers and self.is_layered else [self.kernels]
        return [replace(self, kernels=nodes, layers=None) for nodes in each]

    @property
    def central(self) -> Tensor:
        """The kernel in the middle of the frame, averaged over the channels."""
        return self.at(0.5, 0.5)

    def drawable(self) -> Any:
        """As a NumPy array: the kernel, or a field or the layers as (row, column, kernel...)."""
        if self.is_layered:
            return kernels.side_by_side([each.central for each in self.each_layer()]).cpu().numpy()
        if self.grid == (1, 1):
            return self.central.cpu().numpy()
        return self.kernels.flatten(2, -3).sum(2).cpu().numpy()

    def widths(self) -> list[list[float]]:
        """At each node, the full width at half maximum of a Gaussian with the same spread."""
        flat = self.kernels.flatten(2, -3).sum(2)
        return [
            [2.355 * math.hypot(*kernels.spread(kernel)) / 2**0.5 for kernel in row] for row in flat
        ]

    def at(self, down: float, across: float) -> Tensor:
        """The kernel at these shares of the frame. Nodes lie in the middles of equal cells.

        A lens gets worse right into its corners, so beyond the outer nodes a measured kernel
        keeps widening as it did between them.
        """
        nodes = self.kernels.mean(2)
        places = [share * n - 0.5 for share, n in zip((down, across), self.grid, strict=True)]
        within = [min(max(place, 0), n - 1) for place, n in zip(places, self.grid, strict=True)]
        kernel = _interpolated(nodes, within)
        if (
            not self.is_measured
            or self.axes == 3
            or min(self.grid) < 3
            or math.dist(places, within) < 0.05
        ):
            return kernel
        spreads = [kernels.spread(node) for node in nodes.flatten(0, 1)]
        widths = nodes.new_tensor(spreads).sum(1).view(self.grid) + 0.1
        zoom = float(_interpolated(widths, places) / _interpolated(widths, within))
        return kernels.in_window(resampled(kernel, min(max(zoom, 0.8), 1.3)), kernel.shape)

    def over_frame(self, region: Region, frame: tuple[int, int]) -> Self:
        """A field that spans only a `region` of this frame, with nodes as dense over all of it."""
        left, top, width, height = region
        if (height, width) == frame:
            return self
        down, across = (
            [((index + 0.5) * n / count - start) / part for index in range(count)]
            for n, start, part, nodes in zip(
                frame, (top, left), (height, width), self.grid, strict=True
            )
            for count in [round(nodes * n / part)]
        )
        each = torch.stack([torch.stack([self.at(y, x) for x in across]) for y in down])
        return replace(self, kernels=each[:, :, None], frame=frame)

    def channel(self, index: int) -> Self:
        if self.channels == 1:
            return self
        by_depth = None if self.by_depth is None else self.by_depth[:, [index]]
        return replace(self, kernels=self.kernels[:, :, [index]], by_depth=by_depth)

    def at_depth(self, share: float) -> Self:
        """At this share of the way through a volume."""
        if self.by_depth is None:
            return self
        each = _interpolated(self.by_depth, [share * (len(self.by_depth) - 1)])
        return replace(self, kernels=each[None, None].to(self.kernels), by_depth=None)

    def trimmed(self) -> Self:
        """Without the margin that is empty in every kernel."""
        shape = kernels.trimmed(self.kernels.sum((0, 1, 2))).shape
        return replace(self, kernels=resize_centred(self.kernels, shape))

    def at_spacing(self, spacing: Spacing) -> tuple[Self, list[str]]:
        """For a picture with these pixels, and a note if the kernels had to be resampled."""
        pairs = list(zip(self.spacing.steps, spacing.steps, strict=True))[-self.axes :]
        alike = self.spacing.unit == spacing.unit
        zooms = [own / other if own and other and alike else 1 for own, other in pairs]
        zooms = [1 if abs(zoom - 1) < _SAME_SIZE else zoom for zoom in zooms]
        if zooms == [1] * self.axes:
            return self, []
        sizes = (
            " × ".join(f"{n:.3g}" if n else "?" for n in side) for side in zip(*pairs, strict=True)
        )
        change = "pixels of {} to the picture's {} {}".format(*sizes, spacing.unit)
        if max(zooms) > _LARGEST_ZOOM:
            raise InputError(f"it is too far from {change}: check both, or give --voxel-size")
        note = f"the kernel was resampled from {change}"
        return replace(self._zoomed(zooms), spacing=spacing), [note]

    def _zoomed(self, zooms: Sequence[float]) -> Self:
        each = torch.stack([resampled(kernel, zooms) for kernel in self.kernels.flatten(0, 2)])
        by_depth = self.by_depth
        if by_depth is not None:
            deeper = torch.stack([resampled(kernel, zooms) for kernel in by_depth.flatten(0, 1)])
            by_depth = deeper.unflatten(0, by_depth.shape[:2])
        each = each.unflatten(0, self.kernels.shape[:3])
        return replace(self, kernels=each, by_depth=by_depth)

    def on_lattice(self) -> Self:
        """For one colour of a Bayer mosaic, whose pixels are twice as far apart."""
        return replace(self, spacing=Spacing((None, 1, 1))).at_spacing(Spacing((None, 2, 2)))[0]

    def turned(self, orientation: int) -> Self:
        """A field stays with the sensor, so it is turned as the picture was."""
        if self.frame is None or self.layers or orientation == self.orientation:
            return self
        nodes, frame = self.kernels, self.frame
        nodes = resize_centred(nodes, [n | 1 for n in self.shape])
        for code, undo in ((self.orientation, True), (orientation, False)):
            flips = [*[0, -2] * (code in (3, 4, 7, 8)), *[1, -1] * (code in (2, 3, 6, 7))]
            nodes = nodes.flip(flips) if undo else nodes
            if code >= 5:
                nodes, frame = nodes.transpose(0, 1).mT, (frame[1], frame[0])
            nodes = nodes if undo else nodes.flip(flips)
        return replace(self, kernels=nodes, frame=frame, orientation=orientation)

    def for_frame(self, shape: tuple[int, ...]) -> tuple[Self, list[str]]:
        """With a note if it had to change.

        A lens's kernels are scaled to another resolution of their frame. Layers belong to one
        picture, and another gets the main one everywhere.
        """
        frame = shape[-2], shape[-1]
        if (
            not self.layers
            and self.frame
            and self.frame != frame
            and is_same_shape(self.frame, frame)
        ):
            zoom = max(frame) / max(self.frame)
            scaled = self._zoomed([1, zoom, zoom][-self.axes :])
            note = (
                f"the kernel was scaled from a frame of {describe(self.frame)} to {describe(frame)}"
            )
            return replace(scaled, frame=frame), [note]
        if self.layers is None or self.layers.frame == frame:
            return self, []
        own = describe(self.layers.frame)
        note = f"the layers are those of a picture of {own}, so only the main kernel is used"
        return replace(self, layers=None), [note]

    def within(self, shape: tuple[int, ...], channels: int) -> Self:
        """No larger than can matter to a picture of `shape`. Raises if it cannot fit."""
        if self.channels not in (1, channels):
            raise InputError(
                f"there are {self.channels} kernels for {channels} channel{'s' * (channels > 1)}: "
                "give one for each, or one for all"
            )
        if self.grid != (1, 1) and self.frame and self.frame != shape[-2:]:
            cause = (
                f"the field is for a frame of {describe(self.frame)}, not of {describe(shape[-2:])}"
            )
            turned = self.frame == shape[:-3:-1]
            raise InputError(
                cause + ", and no EXIF orientation says which way that was turned" * turned
            )
        blur = self.trimmed()
        # Depth beyond twice the stack's joins no two of its planes, and faint wings may go too.
        needed = [2 * r + 1 for r in kernels.reach(blur.kernels.sum((0, 1, 2)), 0.99)[-2:]]
        if any(n > side for n, side in zip(needed, shape[-2:], strict=True)):
            kernels.require_fit(blur.shape[-2:], shape[-2:])
        room = (2 * shape[0] - 1, *shape[-2:])[-blur.axes :]
        if (fitting := tuple(map(min, room, blur.shape))) == blur.shape:
            return blur
        cut = resize_centred(blur.kernels, fitting)
        return replace(
            blur, kernels=cut / cut.sum(tuple(range(3, cut.ndim)), keepdim=True).clamp_min(1e-30)
        )

    def to(self, device: torch.device) -> Self:
        layers = self.layers and self.layers.to(device)
        return replace(self, kernels=self.kernels.to(device), layers=layers)
