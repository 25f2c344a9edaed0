"""What the rescorer is told of a finalist: how it fares over the whole picture, and on crops."""

import math
from dataclasses import astuple, dataclass, fields

from torch import Tensor
from torch.nn.functional import avg_pool2d

from deconv.imaging.blind import paths
from deconv.imaging.blind.finalist import Finalist
from deconv.imaging.blind.layers.maps import STEP
from deconv.imaging.blind.perceptrons import log_odds
from deconv.imaging.blind.proposal import Scored, likeness
from deconv.imaging.blind.state import Search
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture.filters import resize
from deconv.imaging.picture.views import View
from deconv.operators.convolution import window

_DOUBTFUL_SIDE = 144  # holds the widest blur of a survey with its ringing
_SMALL_SIDE = 256  # the crop that a kernel was scored on is most of such a picture
_STRIDE = 4  # in map pixels, between the crops that are considered


@dataclass(frozen=True, kw_only=True)
class WholeFeatures:
    """In the order that the rescorer was trained on. Gains are in dB, and shares of the detail."""

    # What kind of blur it is.
    is_field: float
    is_layered: float
    is_steady_motion: float
    log_layers: float
    grew_from_a_kernel: float
    by_network: float
    log_width: float
    width_over_scene: float
    roundness: float
    is_curved: float
    # What its proposer found.
    expected_gain: float
    layers_lead: float
    motion_certainty: float
    # What the layer network expects of it.
    mean_gain: float
    overall_gain: float
    restored_share: float
    harmed_share: float
    harmed_share_away_from_highlights: float
    restored_sharp_share: float
    restored_defocused_share: float
    # What the scorer expects of it where that is most in doubt.
    gain_where_doubtful: float
    blur_odds_where_doubtful: float
    change_over_misfit_where_doubtful: float
    # What the scorer made of its kernel, or else of the best one.
    kernel_gain: float
    kernel_deviation: float
    kernel_blur_odds: float
    change_over_misfit: float
    agreement: float
    gain_on_finest_detail: float
    blur_odds_on_finest_detail: float
    # The picture.
    best_kernel_gain: float
    best_kernel_mean_gain: float
    sharp_share: float
    defocused_share: float
    highlight_share: float
    lone_object: float
    is_photograph: float

    def row(self) -> list[float]:
        return [float(value) for value in astuple(self)]


WHOLE_FEATURES = len(fields(WholeFeatures))


def _score_where_doubtful(search: Search, finalist: Finalist, kernel: Scored) -> Scored:
    """A kernel or a field where it should do most harm, and layers where the main one lies."""
    if finalist.is_one_kernel and max(search.first_look.view.shape) <= _SMALL_SIDE:
        return kernel
    survey, layers = finalist.survey, finalist.blur.layers
    where = (-finalist.gains).sigmoid() if not layers or layers.masks is None else layers.masks[0]
    view, side = survey.view, min(_DOUBTFUL_SIDE, *survey.view.shape)
    sums = avg_pool2d((survey.weights * where)[None], side // STEP, _STRIDE)[0]
    corner = [STEP * _STRIDE * at for at in divmod(int(sums.argmax()), sums.shape[1])]
    box = window((side, side), corner)
    crops = search.crops_of(View(view.planes[box], view.known[box], view.region))
    middle = ((at + side / 2) / n for at, n in zip(corner, view.shape, strict=True))
    there = crops.framed(resampled(finalist.blur.at(*middle), survey.scale))
    return Scored.of(kernel.proposal, search.models.score(crops, there[None]))


def _agreement(search: Search, kernel: Scored) -> float:
    """The mean cosine with the other searches' kernels."""
    others = [likeness(x, kernel.proposal) for x in search.proposals if x is not kernel.proposal]
    return sum(others) / max(1, len(others))


def measure(search: Search, finalist: Finalist) -> WholeFeatures:
    blur, survey, kernel = finalist.blur, finalist.survey, finalist.kernel or search.best
    first_look, leader, cover = search.first_look, search.finalists[0], finalist.cover
    doubtful = _score_where_doubtful(search, finalist, kernel)
    finest = search.score_on_finest_detail(kernel.proposal)
    nodes = blur.kernels.flatten(0, 2)
    width = max(paths.width_of(nodes[0]), paths.width_of(blur.central))
    lit = survey.near_highlights

    def restored_share_of(kind: str) -> float:
        chance: Tensor = resize(first_look.chance_of(kind), cover.shape)
        return survey.share_of(cover * chance) / max(survey.share_of(cover), 1e-6)

    return WholeFeatures(
        is_field=blur.grid != (1, 1),
        is_layered=blur.is_layered,
        is_steady_motion=not blur.is_layered and finalist.kernel is None,
        log_layers=math.log(len(blur.each_layer())),
        grew_from_a_kernel=finalist.kernel is not None,
        by_network=finalist.kernel is not None and kernel.proposal.by_network,
        log_width=math.log(width * survey.scale + 1),
        width_over_scene=width / search.scene_side,
        roundness=paths.roundness([blur.central]),
        is_curved=paths.is_curved(blur.central),
        expected_gain=finalist.gain,
        layers_lead=finalist.lead,
        motion_certainty=finalist.certainty,
        mean_gain=finalist.mean_gain,
        overall_gain=finalist.overall_gain,
        restored_share=survey.share_of(cover),
        harmed_share=finalist.harmed_share,
        harmed_share_away_from_highlights=survey.share_of(cover * (finalist.gains < 0) * ~lit),
        restored_sharp_share=restored_share_of("sharp"),
        restored_defocused_share=restored_share_of("defocus"),
        gain_where_doubtful=doubtful.gain,
        blur_odds_where_doubtful=log_odds(doubtful.blurry),
        change_over_misfit_where_doubtful=doubtful.change_over_misfit,
        kernel_gain=kernel.gain,
        kernel_deviation=kernel.deviation,
        kernel_blur_odds=log_odds(kernel.blurry),
        change_over_misfit=kernel.change_over_misfit,
        agreement=_agreement(search, kernel),
        gain_on_finest_detail=finest.gain,
        blur_odds_on_finest_detail=log_odds(finest.blurry),
        best_kernel_gain=search.best.gain,
        best_kernel_mean_gain=leader.mean_gain if leader.is_one_kernel else 0,
        sharp_share=first_look.share_that_is("sharp"),
        defocused_share=first_look.share_that_is("defocus"),
        highlight_share=survey.share_of(lit),
        lone_object=search.scene_side / min(search.views.whole.shape),
        is_photograph=search.has_layers,
    )
