"""Blind deconvolution: the blur from a blurry picture alone, and the verdict on it."""

from collections.abc import Sequence
from dataclasses import replace

from deconv.errors import InputError
from deconv.imaging.blind import kernel_steps
from deconv.imaging.blind.finalist import Rescored
from deconv.imaging.blind.ipalm import IpalmSettings, from_options, solve_blind_model
from deconv.imaging.blind.latent import GreyPicture, residual
from deconv.imaging.blind.layers.network import LayerNetwork
from deconv.imaging.blind.layers.overlays import without_streaks
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.rescorer import Rescorer
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blind.scorer import Models
from deconv.imaging.blind.selection import select
from deconv.imaging.blind.sharpness import has_sharp_part, has_soft_parts
from deconv.imaging.blind.state import Search
from deconv.imaging.blind.verdict import SOFT_PARTS, blank_reason, decided
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.layers import Layers
from deconv.imaging.lens.widths import NOTICEABLE
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.tone import NO_CURVE, ToneCurve
from deconv.imaging.picture.views import Views
from deconv.imaging.restore.curves import prior_odds, stated_curve
from deconv.imaging.results import Candidate, KernelResult
from deconv.operators.convolution import resize_centred
from deconv.options import Options
from deconv.progress import Progress, Status
from deconv.solvers.reporter import Reporter

_SMALLEST_SIDE = 24  # holds the smallest window twice
_NEARLY_SHARP = 1.0  # a blur of a smaller σ is slight, whatever its shape
_IPALM_SIDE = 1000  # thousands of iterations on more pixels would take hours


def finished(blur: Blur, scope: Scope, shape: Sequence[int] | None = None) -> Blur:
    """Over the whole frame, with any overlay, and in a window of the `shape` that was asked for."""

    def fitted(blur: Blur) -> Blur:
        if blur.grid != (1, 1):
            blur = blur.over_frame(scope.views.whole.region, scope.frame)
            cut = resize_centred(blur.kernels, shape or blur.shape) + 1e-12 * bool(shape)
            return replace(blur, kernels=cut / cut.sum((3, 4), keepdim=True)) if shape else blur
        window = shape or (max(*blur.shape, 3),) * 2
        return replace(
            blur, kernels=kernels.in_window(blur.kernels[0, 0, 0], window)[None, None, None]
        )

    each, layers = [fitted(layer) for layer in blur.each_layer()], blur.layers
    layers = layers and replace(layers, kernels=tuple(layer.kernels for layer in each))
    if scope.overlay is not None:
        layers = replace(layers or Layers(scope.frame), overlay=scope.overlay)
    return replace(each[0], layers=layers)


def start_search(
    examination: Examination,
    scope: Scope,
    models: Models,
    options: Options,
    reporter: Reporter,
    size: int | None = None,
) -> Search:
    return Search(
        models,
        scope.views,
        size,
        stated_curve(examination, options.linear),
        prior_odds(examination),
        reporter,
        surveys=scope.surveys,
        frame=scope.frame,
        has_layers=scope.has_layers,
        options=options,
    )


def _is_blurry(search: Search) -> bool:
    """By both scorers, which err on different pictures."""
    whole = max((each.blurry for each in search.rescored), default=search.chance_of_blur)
    return (search.chance_of_blur + whole) / 2 > 0.5


def _why_left(search: Search) -> str:
    """The scorers take much that is soft for blurry, so the lens gauge has its say too."""
    if any(each.is_gauged for each in search.proposals):
        return "soft"
    if not _is_blurry(search):
        return "sharp"
    is_in_focus = search.has_layers and has_sharp_part(search) and not search.mostly_moved
    if not is_in_focus or search.softness > _NEARLY_SHARP:
        return "unsolved"
    return "soft" if search.softness > NOTICEABLE else "sharp"


def _candidates(search: Search, ranking: list[Rescored]) -> list[Candidate]:
    """The finalists, and then the other kernels, with gains as far off as the best one's was."""
    each = [
        Candidate(
            source=x.finalist.source, gain=x.gain, deviation=x.deviation, blur=x.finalist.blur
        )
        for x in ranking
    ]
    single = [x for x in search.rescored if x.finalist.is_one_kernel]
    correction = single[0].gain - single[0].finalist.gain if single else 0.0
    return each + [
        Candidate(
            source=x.proposal.source, gain=x.gain + correction, deviation=x.deviation, blur=x.blur
        )
        for x in search.ranked
        if all(x is not rescored.finalist.kernel for rescored in single)
    ]


def _require_room(views: Views, size: int | None, options: Options) -> None:
    if min(views.whole.shape) < _SMALLEST_SIDE:
        raise InputError(
            f"the {'region' if options.region else 'picture'} is too small to find a kernel in: "
            f"it needs {_SMALLEST_SIDE} pixels a side"
        )
    if size and 2 * size > min(views.whole.shape):
        raise InputError(
            f"the picture is too small for a kernel of {size} px: it needs {2 * size} pixels a side"
        )


def blind_kernel(
    examination: Examination,
    shape: Sequence[int] | None,
    options: Options,
    models: Models,
    layer_network: LayerNetwork,
    rescorer: Rescorer,
    reporter: Reporter,
) -> KernelResult:
    method, ipalm, size = options.blind_method, from_options(options), max(shape) if shape else None
    if ipalm and method == "auto":
        raise InputError("iPALM's settings need the method ipalm or ipalm-single-scale")
    scope = Scope.of(examination, options.region, layer_network, layers=method == "auto")
    views, stated = scope.views, stated_curve(examination, options.linear)
    _require_room(views, size, options)
    settings = {"method": method, "region": views.whole.region}
    nothing = kernels.no_blur(views.whole.planes, 1)
    undecided = KernelResult(
        kernel=kernels.in_window(nothing, shape or (3, 3)),
        status=Status.CONVERGED,
        settings=settings,
    )
    if reason := blank_reason(views, examination.kind == "photograph"):
        return decided(replace(undecided, verdict="blank", warnings=(reason,)), options)
    if method != "auto":
        return _by_ipalm(
            views, stated or NO_CURVE, shape, ipalm or IpalmSettings(), undecided, models, reporter
        )

    search = start_search(examination, scope, models, options, reporter, size)
    ranking = select(search, rescorer)
    if scope.overlay is not None:
        scope = replace(scope, overlay=without_streaks(scope.overlay, search.best.proposal.at(1)))
    candidates = [
        replace(each, blur=finished(each.blur, scope, shape))
        for each in _candidates(search, ranking)
    ]
    applied = ranking[0].finalist if ranking and ranking[0].is_worth_applying else None
    curve = search.curve_of(ranking[0].finalist) if ranking else search.curve
    left_soft = (not applied or applied.blur.is_layered) and has_soft_parts(search)
    best = search.best.proposal
    view = views.at(best.scale, kernel_steps.SIDE)
    result = replace(
        undecided,
        status=Status.CANCELLED if reporter.cancelled else Status.CONVERGED,
        settings=settings,
        curve=curve,
        verdict="solved" if applied else _why_left(search),
        warnings=(SOFT_PARTS,) * left_soft,
        candidates=tuple(candidates),
        history=tuple(search.history),
        residual=residual(GreyPicture.of(view, search.curve), best.kernel),
    )
    result = decided(result, options)
    reporter.part(1, 1, "kernel found").showing(lambda k: k)(Progress(estimate=result.kernel))
    return result


def _by_ipalm(
    views: Views,
    curve: ToneCurve,
    shape: Sequence[int] | None,
    ipalm: IpalmSettings,
    undecided: KernelResult,
    models: Models,
    reporter: Reporter,
) -> KernelResult:
    """The paper's model weighs nothing against no blur, and has to be told a size."""
    view = views.at(1, _IPALM_SIDE)
    picture, size = GreyPicture.of(view, curve), max(shape or [0])
    if not size:
        sizing = reporter.part(0, 0.1)
        rough, scale, _ = kernel_steps.follow(models.kernel_network, views, None, None, sizing)
        found = Proposal("learned", rough, scale)
        size = kernels.odd(min(found.width + 6, min(view.shape) / 2))
    single_scale = undecided.settings["method"] == "ipalm-single-scale"
    solution = solve_blind_model(
        picture.grey, size, ipalm, reporter.part(0.1, 1, "iPALM"), single_scale=single_scale
    )
    kernel = kernels.normalised(resize_centred(solution.estimate[1], shape or (size, size)))
    return replace(
        undecided,
        kernel=kernel,
        status=Status.CANCELLED if reporter.cancelled else solution.status,
        settings=undecided.settings | {"size": size, "region": view.region},
        history=tuple(solution.history.objective),
        residual=residual(picture, kernel),
    )
