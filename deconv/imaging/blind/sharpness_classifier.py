"""The chance that a photograph is blurry, from one pass of the layer network and no kernel."""

import math
from dataclasses import astuple, dataclass, fields

from torch import Tensor
from torch.nn.functional import avg_pool2d

from deconv.imaging.blind.layers.maps import STEP, Survey
from deconv.imaging.blind.layers.network import KINDS
from deconv.imaging.blind.perceptrons import Ensemble, log_odds, perceptron
from deconv.imaging.blind.print_tones import GLANCE, PrintTones
from deconv.imaging.picture.filters import block_mean, resize

_PARTS = 4  # along the shorter side: one is about as large as a small subject
_PLAIN_PART = 0.2  # of the mean detail: a part with less says little


@dataclass(frozen=True, kw_only=True)
class SharpnessFeatures:
    """In the order that the classifier was trained on. Shares are given as log odds."""

    # Shares of the detail, of the area, and of the detail in the part that has most.
    sharp_detail: float
    defocused_detail: float
    moved_detail: float
    sharp_area: float
    moved_area: float
    sharpest_part: float
    most_moved_part: float
    # The log odds of sharp against each blur, which still differ where the shares are near 1.
    lead_over_defocus: float
    lead_over_motion: float
    spread_of_lead_over_motion: float
    least_lead_over_motion: float
    # Scenes that pass for sharp: streaks of light, a smooth scene, and shaken print.
    highlight_share: float
    log_detail: float
    median_value: float
    log_contrast: float
    log_paper_unevenness: float
    log_ink_unevenness: float

    @classmethod
    def of(cls, survey: Survey) -> "SharpnessFeatures":
        chances = {kind: survey.chance_of(kind) for kind in KINDS}
        logits = dict(zip(KINDS, block_mean(survey.unblurred.kinds, STEP), strict=True))
        lead = logits["sharp"] - logits["motion"]
        values = survey.view.planes[0]
        shrink = min(1, GLANCE / min(values.shape))
        glance = resize(values, [round(n * shrink) for n in values.shape])
        tones = PrintTones.of(glance)
        return cls(
            sharp_detail=log_odds(survey.share_that_is("sharp")),
            defocused_detail=log_odds(survey.share_that_is("defocus")),
            moved_detail=log_odds(survey.share_that_is("motion")),
            sharp_area=log_odds(float(chances["sharp"].mean())),
            moved_area=log_odds(float(chances["motion"].mean())),
            sharpest_part=log_odds(float(_in_parts(survey, chances["sharp"]).max())),
            most_moved_part=log_odds(float(_in_parts(survey, chances["motion"]).max())),
            lead_over_defocus=survey.share_of(logits["sharp"] - logits["defocus"]),
            lead_over_motion=(mean_lead := survey.share_of(lead)),
            spread_of_lead_over_motion=math.sqrt(survey.share_of((lead - mean_lead).square())),
            least_lead_over_motion=float(_in_parts(survey, lead).min()),
            highlight_share=survey.share_of(survey.near_highlights),
            log_detail=math.log(float(survey.weights.mean()) + 1e-4),
            median_value=float(glance.median()),
            log_contrast=(log_contrast := math.log(tones.contrast + 0.01)),
            log_paper_unevenness=math.log(tones.paper_range + 0.01) - log_contrast,
            log_ink_unevenness=math.log(tones.ink_range + 0.01) - log_contrast,
        )

    def row(self) -> list[float]:
        return list(astuple(self))


SHARPNESS_FEATURES = len(fields(SharpnessFeatures))


def _in_parts(survey: Survey, values: Tensor) -> Tensor:
    """The mean over the detail in each of some overlapping squares, drawn to 0 in plain ones."""
    side = max(2, min(values.shape) // _PARTS)
    sums, weights = (
        avg_pool2d(x[None], side, side // 2) for x in (survey.weights * values, survey.weights)
    )
    return sums / (weights + _PLAIN_PART * weights.mean()).clamp_min(1e-9)


class SharpnessClassifier(Ensemble):
    """Each member gives the log odds of blur."""

    def __init__(self) -> None:
        super().__init__(SHARPNESS_FEATURES, lambda: perceptron(SHARPNESS_FEATURES, 1))

    def chance_of_blur(self, survey: Survey) -> float:
        features = self.centre.new_tensor([SharpnessFeatures.of(survey).row()])
        return float(self(features).sigmoid().mean())
