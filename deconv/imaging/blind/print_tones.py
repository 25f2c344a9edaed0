"""The paper and the ink of a picture, if it were print."""

from dataclasses import dataclass

from torch import Tensor

from deconv.imaging.picture.filters import dilate, quantiles

GLANCE = 128  # at this side,
_REACH = 6  # paper shows within this reach of any pixel


def _range(tones: Tensor) -> float:
    low, high = quantiles(tones, 0.1, 0.9)
    return high - low


@dataclass(frozen=True)
class PrintTones:
    """How much the brightest and the darkest tone near a pixel vary, and how far apart they are."""

    paper_range: float
    ink_range: float
    contrast: float

    @classmethod
    def of(cls, glance: Tensor) -> "PrintTones":
        paper, ink = dilate(glance, _REACH), -dilate(-glance, _REACH)
        return cls(_range(paper), _range(ink), quantiles(paper - ink, 0.8)[0])
