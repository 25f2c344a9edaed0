"""The picture as the blind searches see it: in grey, at any scale, and never too large."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import block_mean, fill_holes, luminance, resize
from deconv.imaging.picture.noise import noise_level, without_impulses
from deconv.imaging.picture.regions import most_informative, region_window
from deconv.imaging.picture.tone import SRGB
from deconv.options import Region

_NEARLY_CLIPPED = 0.97


@dataclass(frozen=True)
class View:
    """`planes` holds the stored values, their light under sRGB, and the share that is clipped.

    Attributes
    ----------
    known : 1 where the picture has data, and 0 in its holes.
    region : the part of the whole picture that this shows.
    """

    planes: Tensor
    known: Tensor
    region: Region

    @property
    def shape(self) -> tuple[int, int]:
        return self.planes.shape[1], self.planes.shape[2]

    @cached_property
    def sigma(self) -> float:
        return noise_level(self.planes[0])


@dataclass(frozen=True)
class Views:
    """Cuts views out of `whole`, and remembers them."""

    whole: View
    _made: dict[tuple[float, int], View] = field(default_factory=dict)

    @classmethod
    def of(cls, seen: Examination, region: Region | None = None) -> "Views":
        """From the middle plane of a stack."""
        picture, planes = seen.picture, list(seen.picture.planes())
        left, top, width, height = region = region or (0, 0, *picture.shape[:-3:-1])
        part = picture.part(region_window(region, picture.shape))
        stack, row = torch.empty(3, height, width, device=picture.device), 0
        for band in part.bands(planes[len(planes) // 2]):
            rows = stack[:, row : (row := row + band.shape[1])]
            values = seen.tonal_range.to_working(band)
            ceiling = (seen.tonal_ceiling - seen.tonal_range.black) / seen.tonal_range.span
            rows[2] = (values >= _NEARLY_CLIPPED * ceiling).float().mean(0)
            rows[0], rows[1] = luminance(values), luminance(SRGB.to_light(values.clamp_(-0.1, 2)))
        known = stack[0].isfinite()
        return cls(View(fill_holes(stack), known, (left, top, width, height)))

    def at(self, scale: float, side: int) -> View:
        """Shrunk by `scale`, and cut to the most telling part of at most `side` pixels a side."""
        if (key := (round(scale, 4), side)) not in self._made:
            whole = self.whole
            inner = most_informative(whole.planes[0], ~whole.known, round(side / scale))
            box, factor = region_window(inner, whole.shape), max(1, int(0.5 / scale))
            shape = [max(2, round(n * scale)) for n in inner[:1:-1]]
            planes = resize(block_mean(whole.planes[box], factor), shape, "bicubic")
            if scale > 0.6:
                planes = without_impulses(planes, 0.02, 4.0)
            known = resize(block_mean(whole.known[box].float(), factor), shape) > 0.99
            place = whole.region[0] + inner[0], whole.region[1] + inner[1], *inner[2:]
            self._made[key] = View(planes, known, place)
        return self._made[key]
