"""The rescorer's data and loss: the finalists of whole searches, and their true gains."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, huber_loss

from deconv.imaging.blind import selection
from deconv.imaging.blind.perceptrons import MEMBERS
from deconv.imaging.blind.rescorer import Rescorer
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blind.search import finished, start_search
from deconv.imaging.blind.verdict import COVERAGE, DEVIATIONS, blank_reason
from deconv.imaging.blind.whole_features import WHOLE_FEATURES, measure
from deconv.imaging.finding import search_models
from deconv.imaging.picture.filters import luminance
from deconv.imaging.picture.tone import SRGB
from deconv.imaging.restore.method import ModelLoader
from deconv.imaging.restore.run import restore_picture
from deconv.options import Options
from deconv.solvers.reporter import Reporter
from deconv.training.scorer import aligned_error
from deconv.training.whole_shots import WholeShot

COLUMNS = WHOLE_FEATURES + 3  # the features, the true gain, 1 if blurred, and the shot's number

_RIM = 16  # the part of the side that is left out of a true gain
_INVISIBLE = 0.002  # an error under this is worth no gain
_GAINS = (-5.0, 9.0)  # beyond these, in dB, the decision is the same
_HUBER = 2.0  # in dB: a larger error counts less than its square
_HARMFUL = -1.5  # in dB: finalists that lose more need to be turned down, but not ranked,
_WEIGHT_OF_HARMFUL = 0.1  # so they count this little in the ranking
_JITTER = 0.2  # in deviations of each feature, and alike for the finalists of one shot
_WEIGHT_DECAY = 0.02  # chosen on left-out shots


def examples(shot: WholeShot, number: int, models: ModelLoader, device: torch.device) -> Tensor:
    """A row of `COLUMNS` for each finalist. A plainly sharp shot may have none."""
    examination, rows = shot.examined(device), []
    picture = examination.picture
    scope = Scope.of(examination, None, models("layer-network")[1], layers=True)
    if examination.is_star_field or blank_reason(scope.views, examination.kind == "photograph"):
        return torch.empty(0, COLUMNS)
    search = start_search(examination, scope, search_models(models), Options(), Reporter())
    search.is_exhaustive = True
    selection.rank_kernels(search)
    rim, white = len(shot.truth[0]) // _RIM, np.iinfo(shot.pixels.dtype).max
    truth = luminance(torch.from_numpy(shot.truth).float())[rim:-rim, rim:-rim].to(device)

    def error(image: Tensor) -> Tensor:
        grey = luminance(image.to(device).float() / white)[rim:-rim, rim:-rim]
        return aligned_error(grey, truth) + _INVISIBLE**2

    before, known = error(picture.pixels), examination.without(scope.overlay)
    for finalist in selection.finalists(search):
        blur = replace(finished(finalist.blur, scope), curved=search.curve_of(finalist) == SRGB)
        blur = blur.within(picture.shape, picture.channels)
        after = error(restore_picture(known, blur, Options(), models, Reporter()).image)
        gain = 10 * float((before / after).log10())
        rows.append([*measure(search, finalist).row(), gain, shot.is_blurred, number])
    return torch.tensor(rows).view(-1, COLUMNS)


class RescorerLoss:
    """The error of each gain, and again of its lead over the other finalists of the same shot."""

    def __init__(self, rescorer: Rescorer, rows: Tensor, seed: int) -> None:
        self._rescorer, self._generator = rescorer, torch.Generator().manual_seed(seed)
        self._features, (gain, self._blurred, numbers) = rows[:, :-3], rows[:, -3:].T
        self._gain, self._shots = gain.clamp(*_GAINS), numbers.unique(return_inverse=True)[1]
        # Each member learns from all but its own share of the shots, and is tested on that.
        self._left_out = self._shots % MEMBERS == torch.arange(MEMBERS)[:, None]
        rescorer.standardise_to(self._features)

    def _mean_of_its_shot(self, errors: Tensor, weights: Tensor) -> Tensor:
        count = int(self._shots.max()) + 1
        sums = errors.new_zeros(MEMBERS, count).index_add(1, self._shots, errors * weights)
        return (sums / torch.bincount(self._shots, weights))[:, self._shots]

    def __call__(self, step: int) -> Tensor:
        rescorer, learned = self._rescorer, ~self._left_out
        noise = torch.randn(self._features.shape, generator=self._generator)[self._shots]
        outputs = rescorer(self._features + _JITTER * noise * rescorer.spread)
        gains, log_deviations, odds = outputs.unbind(-1)
        errors = gains - self._gain
        weights = torch.where(self._gain > _HARMFUL, 1.0, _WEIGHT_OF_HARMFUL)
        shared = self._mean_of_its_shot(errors, weights)
        losses = (
            huber_loss(errors, torch.zeros_like(errors), reduction="none", delta=_HUBER)
            + weights * huber_loss(errors, shared, reduction="none", delta=_HUBER)
            + errors.detach().square() / 2 * (-2 * log_deviations).exp()
            + log_deviations
            + binary_cross_entropy_with_logits(
                odds, self._blurred.expand_as(odds), reduction="none"
            )
        )
        means: Tensor = (losses * learned).sum(1) / learned.sum(1).clamp_min(1)
        return means.sum() + _WEIGHT_DECAY * rescorer.squared_weights()

    def calibrate(self) -> None:
        """On the rows that each member left out, and that it expects to gain."""
        gains, log_deviations, _ = self._rescorer(self._features).unbind(-1)
        errors = ((gains - self._gain) / log_deviations.exp())[self._left_out & (gains > 0)]
        if len(errors):
            self._rescorer.calibration.fill_(errors.abs().quantile(COVERAGE) / DEVIATIONS)
