"""The method `lens`: a slight softness and colour fringes, from the picture alone."""

from dataclasses import replace

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.blur.soft_lens import CRISP, SoftLens
from deconv.imaging.lens.crops import Crops
from deconv.imaging.lens.fringes import fit_fringes
from deconv.imaging.lens.gauge import SMALLEST_SIDE, LensGauge
from deconv.imaging.lens.widths import BLURRY, lens_widths
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import gaussian_blur, luminance
from deconv.imaging.picture.tone import NO_CURVE, SRGB
from deconv.imaging.restore.curves import prior_odds, stated_curve
from deconv.imaging.results import KernelResult, with_blur
from deconv.options import Options
from deconv.progress import Progress, Status
from deconv.solvers.reporter import Reporter

_INVISIBLE = 0.004  # detail under one step of 8 bits

_REASONS = {
    "blank": "the picture has no detail that shows a lens's blur, so it is left as it is",
    "sharp": "the picture is crisp and has no colour fringes, so it is left as it is",
    "unsolved": "the picture is blurrier than a soft lens makes it, so it is left as it is: "
    "try --blind-method auto",
}


def _has_detail(crops: Crops) -> bool:
    return bool((crops.values - gaussian_blur(crops.values, 1)).abs().max() > _INVISIBLE)


def _verdict(lens: SoftLens) -> str:
    if lens.middle >= BLURRY:
        return "unsolved"
    return "solved" if lens.corners > CRISP or lens.fringes else "sharp"


def _require_photograph(examination: Examination, options: Options) -> None:
    if min(options.region[2:] if options.region else examination.picture.shape) < SMALLEST_SIDE:
        raise InputError(
            f"the {'region' if options.region else 'picture'} is too small to measure a lens in: "
            f"it needs {SMALLEST_SIDE} pixels a side"
        )
    if examination.is_mosaic:
        raise InputError("the method lens is for a developed picture, and this is a Bayer mosaic")


def kernel_from_lens(
    examination: Examination, options: Options, gauge: LensGauge, reporter: Reporter
) -> KernelResult:
    _require_photograph(examination, options)
    reporter.part(0, 0, "measuring the lens")(Progress())
    picture, crops = examination.picture, Crops.of(examination, options.region)
    guessed = SRGB if prior_odds(examination) > 0 or examination.has_eight_bits else NO_CURVE
    found = KernelResult(
        kernel=kernels.in_window(kernels.no_blur(examination.sample, 1), (3, 3)),
        status=Status.CANCELLED if reporter.cancelled else Status.CONVERGED,
        settings={"method": "lens", "region": options.region},
        curve=stated_curve(examination, options.linear) or guessed,
    )
    verdict = "blank"
    if crops and _has_detail(crops):
        grey, squares = luminance(crops.values.movedim(1, 0)), crops.places.square().sum(0)
        middle, corners = lens_widths(gauge, grey, squares)
        lens = SoftLens((picture.shape[0], picture.shape[1]), middle, corners, fit_fringes(crops))
        facts = {"lens_sigma": (middle, corners), "fringes": lens.fringe_widths or None}
        found, verdict = replace(found, settings=found.settings | facts), _verdict(lens)
        if verdict == "solved":
            found = with_blur(found, lens.blur().to(picture.device), found.kernel)
    told = {"size": len(found.kernel), "kernel_uncertainty": found.uncertainty, "verdict": verdict}
    return replace(
        found,
        verdict=verdict,
        settings=found.settings | told,
        warnings=() if verdict == "solved" else (_REASONS[verdict],),
    )
