"""Measuring a finalist again: over the whole picture, and on the crops that could expose it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from torch.nn.functional import avg_pool2d

from deconv.imaging.blind import paths
from deconv.imaging.blind.features import CropFeatures, WholeFeatures
from deconv.imaging.blind.finalist import Finalist, overall
from deconv.imaging.blind.kernel_steps import SMALLEST_SIDE
from deconv.imaging.blind.layers.maps import STEP
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.ranking import Ranking
from deconv.imaging.blind.trial import Crop
from deconv.imaging.blur.soft_lens import WIDEST
from deconv.imaging.picture.filters import resize
from deconv.imaging.picture.views import View
from deconv.operators.convolution import window

_SEARCHED_SIDE = 2048  # the finest detail is looked for within this many pixels a side
_DOUBTFUL_SIDE = 144  # holds the widest blur of a survey with its ringing
_STRIDE = 4  # in map pixels, between the crops that are considered

Measurement = tuple[WholeFeatures, tuple[CropFeatures, ...]]


@dataclass(frozen=True)
class Rescoring:
    ranking: Ranking
    _on_finest: dict[str, CropFeatures] = field(default_factory=dict)
    _doubtful: dict[str, CropFeatures] = field(default_factory=dict)

    def measure(self, finalist: Finalist, finalists: Sequence[Finalist]) -> Measurement:
        """The first of all the `finalists` is the best kernel."""
        if finalist.source not in self._doubtful:
            self._doubtful[finalist.source] = self._where_doubtful(finalist)
        detail = self.ranking.trials[finalist.kernel.source].features
        crops = detail, self._on_finest_detail(finalist.kernel), self._doubtful[finalist.source]
        return self._over_the_whole(finalist, finalists), crops

    def _on_finest_detail(self, kernel: Proposal) -> CropFeatures:
        """A subject in focus speaks against the blur of its background."""
        if kernel.source not in self._on_finest:
            scope, scale = self.ranking.scope, self.ranking.scale_for(kernel)
            view = scope.views.at(scale, _SEARCHED_SIDE).finest_part(SMALLEST_SIDE)
            crop = Crop(scope, view, scale, kernel.curve)
            self._on_finest[kernel.source] = crop.trial(kernel).features
        return self._on_finest[kernel.source]

    def _where_doubtful(self, finalist: Finalist) -> CropFeatures:
        """A kernel or a field where it should do most harm, and layers where the main one lies."""
        survey, layers = finalist.survey, finalist.blur.layers
        where = (
            (-finalist.gains).sigmoid() if not layers or layers.masks is None else layers.masks[0]
        )
        view, side = survey.view, min(_DOUBTFUL_SIDE, *survey.view.shape)
        sums = avg_pool2d((survey.weights * where)[None], side // STEP, _STRIDE)[0]
        corner = [STEP * _STRIDE * at for at in divmod(int(sums.argmax()), sums.shape[1])]
        box = window((side, side), corner)
        middle = ((at + side / 2) / n for at, n in zip(corner, view.shape, strict=True))
        there = Proposal(finalist.source, finalist.blur.at(*middle))
        if finalist.is_one_kernel:
            there = replace(finalist.kernel, kernel=there.kernel, scale=1.0)
        part = View(view.planes[box], view.known[box], view.region)
        crop = Crop(self.ranking.scope, part, survey.scale, finalist.kernel.curve)
        return crop.trial(there).features

    def _over_the_whole(self, finalist: Finalist, finalists: Sequence[Finalist]) -> WholeFeatures:
        scope, blur, survey = self.ranking.scope, finalist.blur, finalist.survey
        kernel, cover, lit = finalist.kernel, finalist.cover, survey.near_highlights
        width = max(paths.width_of(blur.kernels[0, 0, 0]), paths.width_of(blur.central))
        others = [kernel.likeness(x) for x in self.ranking.ranked if x.source != kernel.source]
        rivals = [x.maps for x in finalists if x is not finalist and x.survey is survey]

        def restored_share_of(kind: str) -> float:
            return survey.mean_within(cover, resize(scope.first_look.chance_of(kind), cover.shape))

        return WholeFeatures(
            is_field=blur.grid != (1, 1),
            is_layered=blur.is_layered,
            is_steady_motion=blur.grid != (1, 1) and finalist.certainty > 0,
            is_gauged=finalist.is_one_kernel and kernel.is_gauged,
            by_network=finalist.is_one_kernel and kernel.origin == "network",
            log_layers=math.log(len(blur.each_layer())),
            log_width=math.log(width * survey.scale + 1),
            width_over_scene=width / scope.scene_side,
            roundness=paths.roundness([blur.central]),
            is_curved=paths.is_curved(blur.central),
            agreement=sum(others) / max(1, len(others)),
            layers_lead=finalist.lead,
            outdone_share=finalist.share_beaten_by(rivals),
            motion_certainty=finalist.certainty,
            mean_gain=finalist.mean_gain,
            overall_gain=overall(cover * finalist.gains, survey.detail),
            gain_where_restored=finalist.gain_where_restored,
            restored_share=survey.share_of(cover),
            harmed_share=survey.share_of(finalist.harmed),
            harmed_share_away_from_highlights=survey.share_of(finalist.harmed * ~lit),
            restored_sharp_share=restored_share_of("sharp"),
            restored_defocused_share=restored_share_of("defocus"),
            best_kernel_mean_gain=finalists[0].mean_gain,
            sharp_share=scope.first_look.share_that_is("sharp"),
            defocused_share=scope.first_look.share_that_is("defocus"),
            highlight_share=survey.share_of(lit),
            lone_object=scope.scene_side / min(scope.views.whole.shape),
            is_photograph=scope.has_layers,
            log_softness=math.log(min(scope.softness, WIDEST)),
        )
