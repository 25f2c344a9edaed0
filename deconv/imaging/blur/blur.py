"""A blur: which kernel holds for each channel and place."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.blur.resampling import resampled
from deconv.metadata import Spacing
from deconv.operators.convolution import resize_centred

# Pixel sizes closer than this are the same, and further apart than this a mistake.
_SAME_SIZE, _LARGEST_ZOOM = 0.01, 40


@dataclass(frozen=True)
class Blur:
    """Kernels with the axes (row of nodes, column of nodes, channel, space...), each summing to 1.

    Attributes
    ----------
    frame : the rows and columns of the picture that several nodes are spread over.
    doubt : how far off the kernels may be: 0 if measured, about 1 if found blind, and up to 2.
    """

    kernels: Tensor
    frame: tuple[int, int] | None = None
    doubt: float = 0.0
    spacing: Spacing = field(default_factory=Spacing)

    @classmethod
    def of(cls, kernel: Tensor, doubt: float = 0.0) -> Self:
        """The same kernel everywhere."""
        return cls(kernel[None, None, None], doubt=doubt)

    @classmethod
    def of_channels(cls, blurs: Sequence[Self]) -> Self:
        """One blur from those of each channel."""
        if len({(blur.axes, blur.grid) for blur in blurs}) > 1:
            raise InputError("the channels' kernels must be all flat or all deep, on the same grid")
        shape = [max(sides) for sides in zip(*(blur.shape for blur in blurs), strict=True)]
        joined = torch.cat([resize_centred(blur.kernels, shape) for blur in blurs], 2)
        return replace(blurs[0], kernels=joined, doubt=max(blur.doubt for blur in blurs))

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
        return self.kernels.shape[:3].numel() == 1

    @property
    def central(self) -> Tensor:
        """The kernel in the middle of the frame, averaged over the channels."""
        return self.at(0.5, 0.5)

    def at(self, down: float, across: float) -> Tensor:
        """The kernel at these shares of the frame. Nodes lie in the middles of equal cells."""
        nodes = self.kernels.mean(2)
        for share in (down, across):
            place = min(max(share * len(nodes) - 0.5, 0), len(nodes) - 1)
            nodes = nodes[int(place)].lerp(nodes[min(int(place) + 1, len(nodes) - 1)], place % 1)
        return nodes

    def channel(self, index: int) -> Self:
        return self if self.channels == 1 else replace(self, kernels=self.kernels[:, :, [index]])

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
        each = torch.stack([resampled(kernel, zooms) for kernel in self.kernels.flatten(0, 2)])
        note = f"the kernel was resampled from {change}"
        return replace(self, kernels=each.unflatten(0, self.kernels.shape[:3]), spacing=spacing), [
            note
        ]

    def on_lattice(self) -> Self:
        """For one colour of a Bayer mosaic, whose pixels are twice as far apart."""
        return replace(self, spacing=Spacing((None, 1, 1))).at_spacing(Spacing((None, 2, 2)))[0]

    def within(self, shape: tuple[int, ...], channels: int) -> Self:
        """Trimmed, and no deeper than can matter to a stack of `shape`. Raises if it cannot fit."""
        if self.channels not in (1, channels):
            raise InputError(
                f"there are {self.channels} kernels for {channels} channel{'s' * (channels > 1)}: "
                "give one for each, or one for all"
            )
        blur = self.trimmed()
        kernels.require_fit(blur.shape[-2:], shape[-2:])
        if blur.axes == 2 or blur.shape[0] < 2 * shape[0]:
            return blur
        shallow = resize_centred(blur.kernels, (2 * shape[0] - 1, *blur.shape[1:]))
        return replace(
            blur, kernels=shallow / shallow.sum((3, 4, 5), keepdim=True).clamp_min(1e-30)
        )

    def to(self, device: torch.device) -> Self:
        return replace(self, kernels=self.kernels.to(device))
