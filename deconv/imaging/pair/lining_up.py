"""Two shots of a scene, as grey pictures that lie on top of each other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.pair.registration import UNRELATED, Alignment
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import block_mean, fill_holes, resize
from deconv.imaging.picture.regions import read_grey
from deconv.operators.convolution import window

_SMALLEST_SIDE = 12


@dataclass(frozen=True)
class Grey:
    """A picture's luminance with its holes filled, and a 0/1 map of where it cannot be trusted.

    `values` times `scale` has white at 1. The scale keeps any units within reach of float32.
    `corner` is where this part lies in the whole picture.
    """

    values: Tensor
    unusable: Tensor
    scale: float = 1.0
    corner: tuple[int, ...] = (0, 0, 0)
    is_drawn: bool = False

    @classmethod
    def of(cls, examination: Examination, name: str) -> "Grey":
        grey, clipped = read_grey(examination)
        if min(grey.shape[-2:]) < _SMALLEST_SIDE or min(grey.shape) < 5:
            raise InputError(f"the {name} picture is too small to find a kernel from")
        values = fill_holes(grey) / examination.picture.white
        least, most = (float(x) for x in values.aminmax())
        scale = 2.0 ** round(math.log2(max(-least, most) or 1))
        if not most - least > 1e-6 * max(-least, most):
            raise InputError(f"the {name} picture is flat, so it says nothing about the blur")
        return cls(values.div_(scale), clipped | grey.isnan(), scale * examination.picture.unit)

    def box(self, shape: Sequence[int], corner: Sequence[int]) -> "Grey":
        box, place = window(shape, corner), tuple(map(sum, zip(self.corner, corner, strict=False)))
        return replace(self, values=self.values[box], unusable=self.unusable[box], corner=place)


@dataclass(frozen=True)
class Patch:
    """The same part of both pictures, in the blurry one's pixels.

    Attributes
    ----------
    trust : as in `Misfit`, at the same size.
    fine : the sharp picture again on a grid several times as fine, if it has that much detail.
    """

    sharp: Grey
    blurry: Grey
    trust: Tensor | None = None
    fine: Tensor | None = None

    @classmethod
    def of(cls, sharp: Grey, blurry: Grey, found: Alignment, oversampling: int = 1) -> "Patch":
        """Over the alignment's box."""
        (left, top, width, height), warp = found.box, found.warp
        shot = blurry.box((height, width), (top, left))
        trust = None if found.trust is None else resize(found.trust, (height, width))
        if warp.distortion < 1e-6:
            down, across = warp.offset.round().astype(int).tolist()
            return cls(sharp, shot, trust).shifted((top + down, left + across))
        fine = warp.view(
            sharp.values, found.box, 1 / oversampling, exact=True, drawn=sharp.is_drawn
        )
        outside = block_mean(fine, oversampling).isnan()
        if outside.all():
            raise InputError(UNRELATED)
        fine, unusable = fill_holes(fine), outside
        if sharp.unusable.any():
            unusable = outside | (
                warp.view(sharp.unusable.float(), found.box, 1, exact=False) > 0.5
            )
        scene = replace(sharp, values=block_mean(fine, oversampling), unusable=unusable)
        shot = replace(shot, unusable=shot.unusable | outside)
        return cls(scene, shot, trust, fine if oversampling > 1 else None)

    @property
    def oversampling(self) -> int:
        return 1 if self.fine is None else len(self.fine) // len(self.sharp.values)

    def shifted(self, offset: Sequence[int]) -> "Patch":
        """The parts that show the same scene, if blurry[p] shows sharp[p + offset]."""
        sides = zip(self.sharp.values.shape, self.blurry.values.shape, offset, strict=True)
        shape = [min(m, n - step) - max(0, -step) for n, m, step in sides]
        if min(shape) < 3:
            raise InputError(UNRELATED)
        ours, theirs = ([max(0, sign * step) for step in offset] for sign in (1, -1))
        finer = window(*([n * self.oversampling for n in x] for x in (shape, ours)))
        return Patch(
            self.sharp.box(shape, ours),
            self.blurry.box(shape, theirs),
            None if self.trust is None else self.trust[window(shape, theirs)],
            None if self.fine is None else self.fine[finer],
        )

    @property
    def weights(self) -> Tensor:
        """1 for the pixels of the shot that are usable and fit."""
        usable = (~self.blurry.unusable).to(torch.float32)
        return usable if self.trust is None else usable * self.trust
