"""A sharp picture and a blurry one that are lined up, and the patches that are cut from them."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.pair.lining_up import Grey, Patch
from deconv.imaging.pair.registration import Alignment, Registration
from deconv.imaging.pair.warp import points_over
from deconv.imaging.picture.filters import enlarged
from deconv.imaging.picture.regions import most_informative, region_window
from deconv.options import Region

# Four million pixels settle even the largest kernel; more would only cost time.
_LARGEST_SIDE = 2048
# A smaller kernel needs fewer: a patch's side is so many pixels of its grid, or so many kernels.
_PLAIN_SIDES, _FINE_SIDES = (820, 24), (1200, 8)
_MOST_OVERSAMPLING = 4
_FINER = 1.7  # a sharp picture with fewer pixels to each of the shot's adds little to them
_WIDEST_FINE_KERNEL = 100  # on the fine grid: a wider blur has nothing finer than a pixel
_REFINED_SIDE = 512  # a patch is lined up anew at no larger size than this


@dataclass(frozen=True)
class View:
    sharp: Grey
    blurry: Grey
    found: Alignment

    @classmethod
    def of(cls, sharp: Grey, blurry: Grey, found: Alignment) -> "View":
        """A finer picture in only two tones is the file that a target was printed from."""
        if found.warp.fineness(found.box) > _FINER:
            least, most = sharp.values.aminmax()
            if ((sharp.values == least) | (sharp.values == most)).all():
                sharp = replace(sharp, unusable=torch.zeros_like(sharp.unusable), is_drawn=True)
        return cls(sharp, blurry, found.snapped())

    @property
    def is_resampled(self) -> bool:
        return self.found.warp.distortion > 1e-6

    def oversampling(self, side: int) -> int:
        """For a kernel of this side: as fine as the sharp picture allows, and the blur needs."""
        fineness = self.found.warp.fineness(self.found.box)
        allowed = math.ceil(fineness - 0.1) if fineness > _FINER else 1
        most = _MOST_OVERSAMPLING if self.sharp.is_drawn else min(allowed, _MOST_OVERSAMPLING)
        return (
            min(most, max(2, _WIDEST_FINE_KERNEL // (2 * side)))
            if most > 1 and side % 2 and self.is_resampled
            else 1
        )

    def best_box(self) -> Region:
        """The part of the overlap that one kernel is fitted in."""
        side, (left, top, _, _) = 2 * self.found.blur_reach + 1, self.found.box
        times = self.oversampling(side)
        least, in_kernels = _PLAIN_SIDES if times == 1 else _FINE_SIDES
        largest = min(_LARGEST_SIDE, max(least // times, in_kernels * side))
        whole = region_window(self.found.box, self.blurry.values.shape)
        unusable = self.blurry.unusable[whole]
        if max(unusable.shape) > largest and self.found.trust is not None:
            unusable = unusable | enlarged(self.found.trust < 0.5, unusable.shape)
        x, y, width, height = most_informative(self.blurry.values[whole], unusable, largest)
        return left + x, top + y, width, height

    def within(self, box: Region) -> "View":
        """A warp that has to suit the whole frame can be made more exact for a part of it."""
        region_window(box, self.blurry.values.shape)
        found = self.found.within(box)
        if self.is_resampled and box != self.found.box:
            registration = Registration(
                self.sharp.values, self.blurry.values, is_drawn=self.sharp.is_drawn
            )
            with suppress(InputError):  # such a part has too little detail to improve on it
                found = registration.refined(found, max(1, round(max(box[2:]) / _REFINED_SIDE)), 3)
        return replace(self, found=found)

    def centred_on(self, kernel: Tensor) -> "View":
        """Moved so that this kernel would have its centre of mass in the middle."""
        warp, points = self.found.warp, points_over(self.found.box, 9)
        warp = warp.through(points, warp(points - kernels.centroid(kernel)), bent=bool(warp.bend))
        return replace(self, found=replace(self.found, warp=warp))

    def patch(self, oversampling: int = 1) -> Patch:
        return Patch.of(self.sharp, self.blurry, self.found, oversampling)
