"""Which part of a picture is on screen, and how large."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

from deconv.files.display import Rgb
from deconv.options import Region

_CLOSEST = 0.25


@dataclass
class Viewport:
    """`step` is picture pixels for each screen pixel; None shows the whole picture."""

    picture: tuple[int, int] = (1, 1)
    screen: tuple[int, int] = (1, 1)
    centre: tuple[float, float] = (0.0, 0.0)
    step: float | None = None

    @property
    def _whole_step(self) -> float:
        return max(n / max(room, 1) for n, room in zip(self.picture, self.screen, strict=True))

    @property
    def pixel_step(self) -> float:
        return self.step or self._whole_step

    @property
    def region(self) -> Region:
        width, height = (
            max(1, min(n, round(room * self.pixel_step)))
            for n, room in zip(self.picture, self.screen, strict=True)
        )
        left, top = (
            min(max(0, round(middle - side / 2)), n - side)
            for middle, side, n in zip(self.centre, (width, height), self.picture, strict=True)
        )
        return left, top, width, height

    def pan(self, across: float, down: float) -> None:
        """Move by screen pixels."""
        left, top, width, height = self.region
        step = self.pixel_step
        self.centre = left + width / 2 + across * step, top + height / 2 + down * step

    def zoom(self, closer: bool) -> None:
        """Go to the next power of two, so that single pixels come out square and even."""
        self.pan(0, 0)
        power = np.log2(self.pixel_step)
        step = float(2 ** (np.ceil(power) - 1 if closer else np.floor(power) + 1))
        self.step = None if max(step, _CLOSEST) >= self._whole_step else max(step, _CLOSEST)

    def render(self, image: Image.Image, covers: Region) -> Rgb | None:
        """The visible part of `image`, which shows the region `covers`; None if it has gaps."""
        left, top, width, height = self.region
        ratio = image.width / covers[2]
        x, y = (left - covers[0]) * ratio, (top - covers[1]) * ratio
        right, bottom = x + width * ratio, y + height * ratio
        if min(x, y) < 0 or right > image.width + 1 or bottom > image.height + 1:
            return None
        across, down = (max(1, round(side / self.pixel_step)) for side in (width, height))
        box = x, y, min(right, image.width), min(bottom, image.height)
        return np.asarray(image.resize((across, down), Image.Resampling.BOX, box, reducing_gap=2))
