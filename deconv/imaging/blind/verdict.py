"""What to do with the scores, and what to tell the person."""

from dataclasses import replace
from statistics import NormalDist

from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blind.proposal import uncertainty_for
from deconv.imaging.picture.filters import block_mean, gaussian_blur, quantiles
from deconv.imaging.picture.views import Views
from deconv.imaging.results import Candidate, KernelResult, with_blur
from deconv.options import Options
from deconv.progress import Status

CERTAIN = 2.0
"""A kernel that gains fewer dB than this on its crop is applied gently, with a warning."""

COVERAGE = 0.9
"""The share of true gains that lie within the interval."""

DEVIATIONS = NormalDist().inv_cdf((1 + COVERAGE) / 2)
"""They span that share of the scorer's errors, on the shots that it left out."""

_LEFT = "so it is left as it is"
_REASONS = {
    "sharp": f"no blur was found: the picture looks sharp already, {_LEFT}; "
    "if a part is blurry, mark it with --only",
    "soft": f"the picture is only slightly soft, {_LEFT}: --blind-method lens sharpens it",
    "unsolved": f"the picture looks blurry, but no kernel was found that improves it, {_LEFT}: "
    "mark a part with --only, or use --force to apply the best one",
}
SOFT_PARTS = "what looks out of focus is left as it is: --refocus sharpens that too"
_INVISIBLE = 0.004  # detail under one step of 8 bits
_NOISE_FALLS_TO = 0.4  # noise keeps less than this share at a coarser scale, and a scene more
_DARK = 0.06  # a photograph with a lower mean looks black


def _detail(values: Tensor) -> float:
    """The largest step from the local mean. Vignetting curves evenly, and so does not count."""
    steps = (values - gaussian_blur(values, 1))[2:-2, 2:-2]
    return quantiles((steps - steps.median()).abs(), 0.999)[0]


def blank_reason(views: Views, photograph: bool) -> str | None:
    """Why the picture can say nothing about a blur, if it cannot."""
    values = views.at(min(1, 1024 / min(views.whole.shape)), 1024).planes[0]
    fine, coarse = (_detail(block_mean(values, min(n, min(values.shape) // 8))) for n in (2, 8))
    if coarse > _INVISIBLE and coarse > _NOISE_FALLS_TO * fine:
        return None
    if coarse < _INVISIBLE and fine > max(10 * coarse, 2 * _INVISIBLE):
        return None  # fine stripes
    what = (
        "is almost black"
        if photograph and values.mean() < _DARK
        else "is flat"
        if coarse <= _INVISIBLE
        else "shows only noise or points"
    )
    return f"the picture {what} and says nothing about a blur, {_LEFT}"


def _interval(candidate: Candidate) -> tuple[float, float]:
    reach = DEVIATIONS * (candidate.deviation or 0)
    return candidate.gain - reach, candidate.gain + reach


def decided(found: KernelResult, options: Options) -> KernelResult:
    """`found` with the candidate that the search or the caller picks."""
    rank, candidates = options.candidate or 1, found.candidates
    if candidates and rank > len(candidates):
        raise InputError(f"there is no candidate {rank}: the searches found {len(candidates)}")
    if candidates:
        chosen, stopped = candidates[rank - 1], found.status is Status.CANCELLED
        good = rank == 1 and found.verdict == "solved"
        soft = (SOFT_PARTS,) * (SOFT_PARTS in found.warnings)
        interval = _interval(chosen) if good else None
        facts = {"confidence": chosen.gain, "interval": interval, "source": chosen.source}
        found = replace(found, settings=found.settings | facts)
        insists = options.force or options.candidate or options.grid not in (None, (1, 1))
        if good or insists or stopped:
            gentle = good and chosen.blur.uncertainty > uncertainty_for(CERTAIN)
            found = replace(
                with_blur(found, chosen.blur, found.kernel),
                verdict="solved" if good else "forced",
                settings=found.settings | {"kernel_uncertainty": chosen.blur.uncertainty},
                warnings=("the kernel is uncertain, so it is applied gently",) * gentle + soft,
            )
        else:
            found = replace(found, warnings=(_REASONS[str(found.verdict)], *soft))
    return replace(
        found, settings=found.settings | {"size": max(found.kernel.shape), "verdict": found.verdict}
    )
