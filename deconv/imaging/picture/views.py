"""The picture as searches and pilot restorations see it: in grey, at any scale, never too large."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import block_mean, fill_holes, gaussian_blur, luminance, resize
from deconv.imaging.picture.noise import without_impulses
from deconv.imaging.picture.regions import most_informative, region_window, scoring_step
from deconv.imaging.picture.tone import NEARLY_CLIPPED, SRGB
from deconv.options import Region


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

    def finest_part(self, side: int) -> "View":
        """The part with the most fine detail, to be scored. Its region stays that of the whole."""
        calm = gaussian_blur(self.planes[0], 0.7)
        unusable = ~self.known | (self.planes[2] > 0.5)
        inner = most_informative(calm - gaussian_blur(calm, 1), unusable, side)
        box = region_window(inner, self.shape)
        return View(self.planes[box], self.known[box], self.region)


@dataclass(frozen=True)
class Views:
    """Cuts views out of `whole`, and remembers them. `ceiling` is where its values clip."""

    whole: View
    ceiling: float
    _made: dict[tuple[float, int], View] = field(default_factory=dict)

    @classmethod
    def of(cls, examination: Examination, region: Region | None = None) -> "Views":
        """From the middle plane of a stack."""
        picture, planes = examination.picture, list(examination.picture.planes())
        left, top, width, height = region = region or (0, 0, picture.shape[1], picture.shape[0])
        part = picture.part(region_window(region, picture.shape))
        stack, row = torch.empty(3, height, width, device=picture.device), 0
        ceiling = (
            examination.tonal_ceiling - examination.tonal_range.black
        ) / examination.tonal_range.span
        for band in part.bands(planes[len(planes) // 2]):
            rows = stack[:, row : (row := row + band.shape[1])]
            values = examination.tonal_range.to_working(band)
            rows[2] = (values >= NEARLY_CLIPPED * ceiling).float().mean(0)
            rows[0], rows[1] = luminance(values), luminance(SRGB.to_light(values.clamp_(-0.1, 2)))
        known = stack[0].isfinite()
        return cls(View(fill_holes(stack), known, (left, top, width, height)), ceiling)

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


def informative_region(examination: Examination, side: float) -> Region:
    """A good part to look at, chosen from every few pixels, so that little has to be read."""
    picture, planes = examination.picture, list(examination.picture.planes())
    step = scoring_step(picture.shape, side)
    sparse = picture.read(planes[len(planes) // 2], (..., *[slice(None, None, step)] * 2))
    grey, clipped = luminance(sparse), sparse.amax(0) >= NEARLY_CLIPPED * examination.tonal_ceiling
    left, top, _, _ = most_informative(grey, clipped | grey.isnan(), math.ceil(side / step))
    height, width = (min(n, math.ceil(side)) for n in picture.shape)
    return (
        min(left * step, picture.shape[1] - width),
        min(top * step, picture.shape[0] - height),
        width,
        height,
    )
