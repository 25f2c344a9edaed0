"""The kernel from a blurry picture alone: several searches propose, and the judge decides."""

from collections.abc import Sequence
from dataclasses import replace

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.estimate.blind import fields, learned
from deconv.imaging.estimate.blind.candidates import (
    ALIKE,
    Proposal,
    blend,
)
from deconv.imaging.estimate.blind.contest import Contest, Scored, blurriness
from deconv.imaging.estimate.blind.enlarging import enlarged_kernel
from deconv.imaging.estimate.blind.ipalm import IpalmSettings, from_options, solve_blind_model
from deconv.imaging.estimate.blind.judge import Models
from deconv.imaging.estimate.blind.sketch import Evidence, residual
from deconv.imaging.estimate.blind.verdict import blank_reason, decided, doubt_for
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.tone import NO_CURVE, ToneCurve
from deconv.imaging.picture.views import Views
from deconv.imaging.restore.curves import prior_odds, stated_curve
from deconv.imaging.results import Candidate, KernelResult
from deconv.operators.convolution import resize_centred
from deconv.options import Options
from deconv.progress import Progress, Status
from deconv.solvers.reporter import Reporter

_SMALLEST_SIDE, _IPALM_SIDE = 24, 1000


def _candidate(score: Scored, shape: Sequence[int] | None) -> Candidate:
    kernel = enlarged_kernel(score.proposal.kernel, score.proposal.scale)
    kernel = kernels.trimmed(kernels.centred(kernel))
    kernel = kernels.in_window(kernel, shape or (max(*kernel.shape, 3),) * 2)
    return Candidate(
        source=score.proposal.source, gain=score.gain, blur=Blur.of(kernel, doubt_for(score.gain))
    )


def _within(field: Candidate, shape: Sequence[int] | None) -> Candidate:
    if not shape:
        return field
    cut = resize_centred(field.blur.kernels, shape) + 1e-12
    return replace(field, blur=replace(field.blur, kernels=cut / cut.sum((3, 4), keepdim=True)))


def _checked_views(seen: Examination, size: int | None, options: Options) -> Views:
    views = Views.of(seen, options.region)
    if min(views.whole.shape) < _SMALLEST_SIDE:
        raise InputError(
            f"the {'region' if options.region else 'picture'} is too small to find a kernel in: "
            f"it needs {_SMALLEST_SIDE} pixels a side"
        )
    if size and 2 * size > min(views.whole.shape):
        raise InputError(
            f"the picture is too small for a kernel of {size} px: it needs {2 * size} pixels a side"
        )
    return views


def blind_kernel(
    seen: Examination,
    shape: Sequence[int] | None,
    options: Options,
    models: Models,
    reporter: Reporter,
) -> KernelResult:
    method, ipalm, size = options.blind_method, from_options(options), max(shape) if shape else None
    if ipalm and method == "auto":
        raise InputError("iPALM's settings need the method ipalm or ipalm-single-scale")
    views, stated = _checked_views(seen, size, options), stated_curve(seen, options.linear)
    settings = {"method": method, "region": views.whole.region}
    nothing = kernels.no_blur(views.whole.planes, 1)
    undecided = KernelResult(
        kernel=kernels.in_window(nothing, shape or (3, 3)),
        status=Status.CONVERGED,
        settings=settings,
    )
    if reason := blank_reason(views, seen.kind == "photograph"):
        return decided(replace(undecided, verdict="blank", warnings=(reason,)), options)
    if method != "auto":
        return _by_ipalm(
            views, stated or NO_CURVE, shape, ipalm or IpalmSettings(), undecided, models, reporter
        )

    whole_frame = options.region is None and options.grid != (1, 1)
    contest = Contest(
        models, views, size, stated, prior_odds(seen), reporter.part(0, 0.7 if whole_frame else 1)
    )
    ranked = contest.run()
    if not reporter.cancelled and blend(ranked[0].proposal, contest.proposals[0])[1] < ALIKE:
        contest.curve = contest.curve_for(ranked[0].proposal)
    candidates, best, blurry = (
        [_candidate(score, shape) for score in ranked],
        ranked[0],
        blurriness(ranked),
    )
    if blurry > 0.5 and not reporter.cancelled and contest.is_sharp_after_all(best):
        blurry = 0.0
    if (
        whole_frame
        and not reporter.cancelled
        and fields.worth_trying(views, best.gain, blurry, options.grid)
    ):
        part = reporter.part(0.7, 1)
        varying = fields.best_field(
            models, views, contest.curve, best.proposal, best.gain, options.grid, part
        )
        if varying:
            leads = options.grid or varying[1]
            candidates.insert(0 if leads else len(candidates), _within(varying[0], shape))
    view = views.at(best.proposal.scale, learned.SIDE)
    result = replace(
        undecided,
        status=Status.CANCELLED if reporter.cancelled else Status.CONVERGED,
        settings=settings | {"tone_curve": contest.curve.name},
        verdict="unsolved" if blurry > 0.5 else "sharp",
        candidates=tuple(candidates),
        history=tuple(contest.history),
        residual=residual(Evidence.of(view, contest.curve), best.proposal.kernel),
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
    evidence, size = Evidence.of(view, curve), max(shape or [0])
    if not size:
        found = Proposal(
            "learned", *learned.follow(models.finder, views, None, None, reporter.part(0, 0.1))[:2]
        )
        size = kernels.odd(min(found.width + 6, min(view.shape) / 2))
    single_scale = undecided.settings["method"] == "ipalm-single-scale"
    solution = solve_blind_model(
        evidence.grey, size, ipalm, reporter.part(0.1, 1, "iPALM"), single_scale=single_scale
    )
    kernel = kernels.normalised(resize_centred(solution.estimate[1], shape or (size, size)))
    return replace(
        undecided,
        kernel=kernel,
        status=Status.CANCELLED if reporter.cancelled else solution.status,
        settings=undecided.settings | {"size": size, "region": view.region},
        history=tuple(solution.history.objective),
        residual=residual(evidence, kernel),
    )
