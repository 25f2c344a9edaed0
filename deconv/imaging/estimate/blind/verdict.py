"""What to do with the judge's opinion, and what to tell the person."""

from dataclasses import replace

from deconv.errors import InputError
from deconv.imaging.picture.filters import block_mean, gaussian_blur, quantiles
from deconv.imaging.picture.views import Views
from deconv.imaging.results import KernelResult, with_blur
from deconv.options import Options
from deconv.progress import Status

WORTHWHILE = 1.0
"""The predicted gain, in dB, from which a kernel is applied."""

CERTAIN = 2.0
"""Below this gain, a kernel has to be borne out by the picture, and gets a warning."""

_LEFT = "so it is left as it is"
_REASONS = {
    "sharp": f"no blur was found: the picture looks sharp already, {_LEFT}; "
    "if only a part is blurry, try a --region or --grid 3,4",
    "unsolved": f"the picture looks blurry, but no kernel was found that improves it, {_LEFT}: "
    "try a --region, or --force to apply the best one",
}
# Detail under this share of the range is invisible. Noise has under this share at coarser scales.
_INVISIBLE, _NOISE_FALLS_TO, _DARK = 0.004, 0.4, 0.06


def doubt_for(gain: float) -> float:
    """The less the judge expects of a kernel, the more gently the picture is restored."""
    return min(max(1.3 - gain / 5, 0.4), 1.3)


def blank_reason(views: Views, photograph: bool) -> str | None:
    """Why the picture can say nothing about a blur, if it cannot."""
    values = views.at(min(1, 1024 / min(views.whole.shape)), 1024).planes[0]
    sizes = (block_mean(values, min(n, min(values.shape) // 8)) for n in (2, 8))
    fine, coarse = (quantiles((x - gaussian_blur(x, 1))[1:-1, 1:-1].abs(), 0.999)[0] for x in sizes)
    if coarse > _INVISIBLE and coarse > _NOISE_FALLS_TO * fine:
        return None
    if coarse < _INVISIBLE and fine > 10 * coarse:
        return None  # fine stripes
    what = (
        "is almost black"
        if photograph and values.mean() < _DARK
        else "is flat"
        if coarse <= _INVISIBLE
        else "shows only noise"
    )
    return f"the picture {what} and says nothing about a blur, {_LEFT}"


def decided(found: KernelResult, options: Options) -> KernelResult:
    """`found`, which holds no blur yet, with the candidate that the judge or the caller picks."""
    rank, candidates = options.candidate or 1, found.candidates
    if candidates and rank > len(candidates):
        raise InputError(f"there is no candidate {rank}: the searches found {len(candidates)}")
    if candidates:
        chosen, stopped = candidates[rank - 1], found.status is Status.CANCELLED
        good = rank == 1 and chosen.gain >= WORTHWHILE and found.verdict != "sharp"
        facts = {"confidence": chosen.gain, "source": chosen.source}
        found = replace(found, settings=found.settings | facts)
        insists = options.force or options.candidate or options.grid not in (None, (1, 1))
        if good or insists or stopped:
            gentle = good and chosen.gain < CERTAIN
            found = replace(
                with_blur(found, chosen.blur, found.kernel),
                verdict="solved" if good else "forced",
                settings=found.settings | {"doubt": chosen.blur.doubt},
                warnings=("the kernel is uncertain, so it is applied gently",) * gentle,
            )
        else:
            found = replace(found, warnings=(_REASONS[str(found.verdict)],))
    return replace(
        found, settings=found.settings | {"size": max(found.kernel.shape), "verdict": found.verdict}
    )
