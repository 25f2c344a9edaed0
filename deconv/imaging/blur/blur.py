"""A blur: which kernel holds for each channel and place."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.operators.convolution import resize_centred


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

    def to(self, device: torch.device) -> Self:
        return replace(self, kernels=self.kernels.to(device))

    def require_fit(self, shape: tuple[int, ...], channels: int) -> None:
        if self.channels not in (1, channels):
            raise InputError(
                f"there are {self.channels} kernels for {channels} channel{'s' * (channels > 1)}: "
                "give one for each, or one for all"
            )
        kernels.require_fit(self.shape, shape)
