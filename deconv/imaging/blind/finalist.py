"""A blur for the whole picture that is worth rescoring: one kernel, a field, or layers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.blind.layers.competitors import Competitor
from deconv.imaging.blind.layers.maps import Survey
from deconv.imaging.blind.proposal import Scored
from deconv.imaging.blind.scorer import overall
from deconv.imaging.blur.blur import Blur

CAUTION = 0.45  # in deviations: more would spare few pictures harm, and leave night scenes blurry


@dataclass(frozen=True, eq=False)
class Finalist:
    """`blur` is at full size, and `gain` is what its proposer expects of it, in dB.

    Attributes
    ----------
    cover : the share of each pixel in which the blur shows, on the maps of `survey`.
    gains : what the layer network expects there.
    kernel : the single kernel that it is or that it grew from, if any.
    competitor : a kernel or a field, ready to compete with layers for each pixel.
    lead : the share of the detail in which its layers clearly beat the best blur before them.
    certainty : of the surest straight motion among its layers.
    supersedes : its layers show that blur to be only a blend of many motions.
    holds_at_any_depth : it is a roll, which has no parallax for layers to mend.
    is_asked_for : the caller's options call for it, whatever its score.
    """

    source: str
    blur: Blur
    gain: float
    survey: Survey
    cover: Tensor
    gains: Tensor
    kernel: Scored | None = None
    competitor: Competitor | None = None
    lead: float = 0.0
    certainty: float = 0.0
    supersedes: bool = False
    holds_at_any_depth: bool = False
    is_asked_for: bool = False

    @classmethod
    def everywhere(
        cls, source: str, blur: Blur, gain: float, survey: Survey, kernel: Scored | None
    ) -> "Finalist":
        """For a kernel or a field. Near lamps it is credited with at least the scorer's `gain`."""
        competitor = Competitor.of(blur, survey)
        gains = competitor.maps.gain.clamp_min(gain).where(survey.near_lamps, competitor.maps.gain)
        return cls(source, blur, gain, survey, torch.ones_like(gains), gains, kernel, competitor)

    @property
    def is_one_kernel(self) -> bool:
        return self.blur.is_one_kernel and not self.blur.is_layered

    @property
    def share_at_stake(self) -> float:
        """Of the detail. A sharp part that is left alone cannot be harmed."""
        return 1 - self.survey.share_of((1 - self.cover) * self.survey.chance_of("sharp"))

    @property
    def harmed_share(self) -> float:
        return self.survey.share_of(self.cover * (self.gains < 0))

    @property
    def mean_gain(self) -> float:
        return self.survey.share_of(self.cover * self.gains)

    @property
    def overall_gain(self) -> float:
        """Of the squared error, in which a part that rings outweighs the rest."""
        return overall(self.cover * self.gains, self.survey.detail + 1e-12)


@dataclass(frozen=True)
class Rescored:
    """A finalist's gain over the whole picture in dB, its deviation, and the chance of blur."""

    finalist: Finalist
    gain: float
    deviation: float
    blurry: float

    @property
    def bound(self) -> float:
        return self.gain - CAUTION * self.deviation * self.finalist.share_at_stake

    @property
    def is_worth_applying(self) -> bool:
        return self.bound > 0 or (self.finalist.is_asked_for and self.finalist.blur.is_layered)
