"""Blind deconvolution: the blur from a blurry picture alone, and the verdict on it."""

from collections.abc import Sequence
from dataclasses import replace

from deconv.errors import InputError
from deconv.imaging.blind import kernel_steps, paths
from deconv.imaging.blind.ipalm import IpalmSettings, from_options, solve_blind_model
from deconv.imaging.blind.latent import GreyPicture, residual
from deconv.imaging.blind.layers.overlays import without_streaks
from deconv.imaging.blind.models import Models
from deconv.imaging.blind.proposal import WORTHWHILE, Proposal
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blind.selection import Search
from deconv.imaging.blind.verdict import SOFT_PARTS, blank_reason, decided
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.layers import Layers
from deconv.imaging.lens.widths import NOTICEABLE
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.tone import NO_CURVE
from deconv.imaging.picture.views import Views
from deconv.imaging.results import Candidate, KernelResult
from deconv.operators.convolution import resize_centred
from deconv.options import Options
from deconv.progress import Progress, Status
from deconv.solvers.reporter import Reporter

_SOFT = 0.15  # with this share of its detail out of focus, a picture is worth a word on --refocus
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


def _why_left(search: Search) -> str:
    """The scorer takes much that is soft for blurry, so the lens gauge has its say too."""
    scope, on_crops = search.scope, search.ranking.chance_of_blur
    if any(each.is_gauged for each in search.ranking.ranked):
        return "soft"
    # Its two stages err on different pictures.
    if on_crops + (search.finalists[0].forecast.blurry if search.finalists else on_crops) <= 1:
        return "sharp"
    if not scope.has_sharp_part or scope.mostly_moved or scope.softness > _NEARLY_SHARP:
        return "unsolved"
    return "soft" if scope.softness > NOTICEABLE else "sharp"


def _has_soft_parts(scope: Scope, best: Proposal) -> bool:
    """Whether there is something for --refocus to sharpen."""
    if not scope.has_layers or scope.hints.want_layers:
        return False
    if best.gain >= WORTHWHILE and paths.is_defocus(best.blur.central):
        return True
    return scope.has_sharp_part and scope.first_look.share_that_is("defocus") > _SOFT


def _candidates(search: Search) -> list[Candidate]:
    """The finalists, and then the other kernels, with gains as far off as the best one's was."""
    ranked, finalists = search.ranking.ranked, search.best_first()
    offset = search.finalists[0].forecast.gain - ranked[0].gain if finalists else 0.0
    each = [(x.source, x.blur, x.forecast.gain, x.forecast.deviation) for x in finalists]
    sources = {finalist.source for finalist in finalists}
    others = (x for x in ranked if x.source not in sources)
    each += [(x.source, x.blur, x.gain + offset, x.forecast.deviation) for x in others]
    return [
        Candidate(source=source, blur=blur, gain=gain, deviation=deviation)
        for source, blur, gain, deviation in each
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
    reporter: Reporter,
) -> KernelResult:
    method, ipalm, size = options.blind_method, from_options(options), max(shape) if shape else None
    if ipalm and method == "auto":
        raise InputError("iPALM's settings need the method ipalm or ipalm-single-scale")
    scope = Scope.of(examination, models, options, size)
    views = scope.views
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
        return _by_ipalm(scope, shape, ipalm or IpalmSettings(), undecided, reporter)

    search = Search.run(scope, reporter)
    best, first = search.ranking.ranked[0], next(iter(search.best_first()), None)
    if scope.overlay is not None:
        scope = replace(scope, overlay=without_streaks(scope.overlay, best.at(1)))
    candidates = [replace(x, blur=finished(x.blur, scope, shape)) for x in _candidates(search)]
    applied = first if first and search.is_worth_applying(first) else None
    left_soft = (not applied or applied.blur.is_layered) and _has_soft_parts(scope, best)
    curve = (first.kernel if first else best).curve
    result = replace(
        undecided,
        status=Status.CANCELLED if reporter.cancelled else Status.CONVERGED,
        curve=curve,
        verdict="solved" if applied else _why_left(search),
        warnings=(SOFT_PARTS,) * left_soft,
        candidates=tuple(candidates),
        history=tuple(search.history),
        residual=residual(
            GreyPicture.of(views.at(best.scale, kernel_steps.SIDE), curve), best.kernel
        ),
    )
    result = decided(result, options)
    reporter.part(1, 1, "kernel found").showing(lambda k: k)(Progress(estimate=result.kernel))
    return result


def _by_ipalm(
    scope: Scope,
    shape: Sequence[int] | None,
    ipalm: IpalmSettings,
    undecided: KernelResult,
    reporter: Reporter,
) -> KernelResult:
    """The paper's model weighs nothing against no blur, and has to be told a size."""
    views, network = scope.views, scope.models.kernel_network
    view = views.at(1, _IPALM_SIDE)
    picture, size = GreyPicture.of(view, scope.stated_curve or NO_CURVE), max(shape or [0])
    if not size:
        sizing = reporter.part(0, 0.1)
        found = Proposal("learned", *kernel_steps.follow(network, views, None, None, sizing))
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
