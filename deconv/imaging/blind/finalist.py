"""A blur for the whole picture that is worth rescoring: one kernel, a field, or layers."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from deconv.imaging.blind.layers.maps import WIDEST, Maps, Survey
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blind.scorer import Forecast
from deconv.imaging.blur.blur import Blur

SUBJECT = "a moving subject"
"""The source of layers for something that is proven to have moved before a still scene."""

_MUCH_HARM = 0.3  # of the detail, or of the area


@dataclass(frozen=True, eq=False)
class Finalist:
    """`blur` is at full size. Rescoring adds the `forecast`.

    Attributes
    ----------
    kernel : the single kernel that it is, or else the best one. It holds the tone curve.
    maps : what the layer network makes of the blur, in the `survey`.
    cover : the share of each pixel of the maps in which the blur shows.
    lead : the share of the detail in which its layers beat that kernel.
    certainty : of the surest straight motion in it.
    """

    source: str
    blur: Blur
    kernel: Proposal
    survey: Survey
    maps: Maps
    cover: Tensor
    lead: float = 0.0
    certainty: float = 0.0
    forecast: Forecast = field(default_factory=Forecast)

    @classmethod
    def everywhere(
        cls, source: str, blur: Blur, kernel: Proposal, survey: Survey, certainty: float = 0.0
    ) -> "Finalist":
        """For a kernel or a field."""
        maps = survey.maps_at_full_size(blur)
        return cls(source, blur, kernel, survey, maps, torch.ones_like(maps.gain), 0, certainty)

    @classmethod
    def of_kernel(cls, scope: Scope, kernel: Proposal) -> "Finalist":
        survey = scope.surveys.at(WIDEST / kernel.width)
        return cls.everywhere(kernel.source, kernel.blur, kernel, survey)

    @property
    def is_one_kernel(self) -> bool:
        return self.blur.is_one_kernel and not self.blur.is_layered

    @property
    def gains(self) -> Tensor:
        """Near lamps the layer network expects harm even of the right kernel, so a crop decides."""
        gains = self.maps.gain
        if self.blur.is_layered:
            return gains
        return gains.clamp_min(self.kernel.gain).where(self.survey.near_lamps, gains)

    @property
    def share_at_stake(self) -> float:
        """Of the detail. A sharp part that is left alone cannot be harmed."""
        return 1 - self.survey.share_of((1 - self.cover) * self.survey.chance_of("sharp"))

    @property
    def harmed(self) -> Tensor:
        return self.cover * (self.gains < 0)

    @property
    def holds(self) -> bool:
        """Whether it suits most of the picture. A faint scene has little detail, but much area."""
        area = (self.harmed * self.survey.allowed).sum() / self.survey.allowed.sum()
        return max(self.survey.share_of(self.harmed), float(area)) <= _MUCH_HARM

    @property
    def mean_gain(self) -> float:
        return self.survey.share_of(self.cover * self.gains)

    def share_beaten_by(self, rivals: Sequence[Maps]) -> float:
        """Of the detail: where another blur suits better than this one, and than none."""
        if not rivals:
            return 0.0
        ours = self.maps.preference.maximum(self.survey.no_blur.preference)
        return self.survey.share_of(torch.stack([x.preference for x in rivals]).amax(0) > ours)

    @property
    def gain_where_restored(self) -> float:
        return overall(self.gains, self.survey.detail * self.cover)


def overall(gains: Tensor, errors: Tensor) -> float:
    """The gain of the whole, from those of parts with these squared errors."""
    errors = errors + 1e-12
    return float(-10 * ((errors * 10 ** (-gains / 10)).sum() / errors.sum()).log10())
