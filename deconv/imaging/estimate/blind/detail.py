"""Asking a picture's finest detail whether it is sharp, whatever the rest of it suggests."""

from dataclasses import dataclass

from deconv.imaging.estimate.blind.candidates import Proposal
from deconv.imaging.estimate.blind.fields import roundness
from deconv.imaging.estimate.blind.judge import Hearing, Models
from deconv.imaging.estimate.blind.learned import WIDEST
from deconv.imaging.picture.tone import ToneCurve
from deconv.imaging.picture.views import Views

# Sides in pixels: of a subject, of other detail, of the part searched, and of the largest picture.
_SUBJECT, _DETAIL, _SEARCHED, _LARGEST = 96, 160, 2048, 1400
# Few blurs span more than this share of the picture. Beyond it, the chance of blur that is needed.
_USUAL_SHARE, _SURE_PER_SHARE, _SURE_ENOUGH = 0.08, 4.0, 0.6
_LIKE_A_DEFOCUS, _SURELY_BLURRY = 0.5, 0.998


@dataclass(frozen=True)
class FinestDetail:
    models: Models
    views: Views
    curve: ToneCurve

    def belies_width(self, proposal: Proposal) -> bool:
        """A shrunk façade passes for a wide blur. The wider, the blurrier the detail must be."""
        side = min(self.views.whole.shape)
        needed = min(_SURE_PER_SHARE * (proposal.width / side - _USUAL_SHARE), _SURE_ENOUGH)
        if needed <= 0 or proposal.width <= WIDEST:
            return False
        hearing = self._hearing(min(1.0, _LARGEST / side), _DETAIL)
        return float(hearing.opinion(hearing.crops.new_full((1, 3, 3), 1 / 9)).blurry) < needed

    def is_in_focus(self, proposal: Proposal, scale: float, needed: float) -> bool:
        """Whether this is a defocus that gains the subject less than `needed`, as in a portrait."""
        if roundness([proposal.kernel]) < _LIKE_A_DEFOCUS:
            return False
        hearing = self._hearing(scale, _SUBJECT)
        opinion = hearing.opinion(hearing.framed(proposal.at(scale))[None])
        return float(opinion.gain) < needed and float(opinion.blurry) < _SURELY_BLURRY

    def _hearing(self, scale: float, side: int) -> Hearing:
        view = self.views.at(scale, _SEARCHED).finest_part(side)
        return Hearing.of(self.models, self.views, view, self.curve)
