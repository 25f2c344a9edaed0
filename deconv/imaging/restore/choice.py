"""The one place that chooses a restoration method, from the tables in `deconv.options`."""

from functools import cache
from pkgutil import resolve_name
from typing import Any

from deconv.errors import InputError
from deconv.imaging.blur.blur import Blur
from deconv.imaging.picture.examination import Examination
from deconv.imaging.priors.custom import CustomPrior
from deconv.imaging.restore import lens
from deconv.imaging.restore.curves import choose_curve
from deconv.imaging.restore.method import Method, ModelLoader, Setup
from deconv.imaging.restore.pilot_crop import PilotCrop
from deconv.options import (
    COMPARING,
    DEFAULT_METHODS,
    METHODS,
    PRIORS,
    RESTORING,
    Options,
    ignored,
    in_panels,
)

_ALWAYS_USED = ("amount", "as_float", "method", "prior", "model")


def _counts_photons(examination: Examination, blur: Blur | None, options: Options) -> bool:
    if options.noise != "auto" or blur is None:
        return options.noise == "poisson"
    asked = options.prior or options.model or options.linear or options.sigma is not None
    unasked = not asked and blur.is_measured and examination.counts_photons
    return options.background is not None or unasked


def _prior(examination: Examination, options: Options, models: ModelLoader) -> tuple[str, Any]:
    if options.prior == "tv" and options.model:
        raise InputError("total variation takes no model: leave out one of the two")
    volume = examination.picture.axes == 3
    if options.prior == "tv" or (volume and not (options.prior or options.model)):
        return "tv", None
    if volume:
        raise InputError("the learned priors are two-dimensional: use the tv prior for a volume")
    if callable(options.prior):
        if options.model:
            raise InputError("a denoiser of your own takes no model: leave out one of the two")
        return "custom", CustomPrior(options.prior)
    usual = "network" if examination.kind == "photograph" else "student-t"
    return models(options.prior or (None if options.model else usual))


def _entry(
    examination: Examination, blur: Blur | None, options: Options, models: ModelLoader
) -> tuple[str, str | None, Any]:
    """The method's line in its table, and the name and the model of its prior, if it has one."""
    if options.method != "auto":
        return METHODS[options.method], None, None
    if lens.suits(examination, blur, options):
        return DEFAULT_METHODS["soft lens"], None, None
    if _counts_photons(examination, blur, options):
        return DEFAULT_METHODS["photon counts"], None, None
    name, prior = _prior(examination, options, models)
    unasked = name == "network" and not (options.prior or options.model)
    return (
        DEFAULT_METHODS["photograph"] if unasked else (PRIORS | DEFAULT_METHODS)[name],
        name,
        prior,
    )


def _unused(kind: type[Method], options: Options) -> list[str]:
    # Naming the noise model chooses among the automatic methods, but changes no other.
    used = {*kind.uses, *_ALWAYS_USED, *["noise"] * (options.method == "auto")}
    used |= {"noise"} if options.noise == kind.noise == "poisson" else set()
    return [
        name for name in in_panels(RESTORING, COMPARING) if name in options.changed().keys() - used
    ]


def choose_method(
    examination: Examination, blur: Blur | None, options: Options, models: ModelLoader
) -> tuple[Method, list[str]]:
    """The method, ready to run, and a warning for each option that it has no use for."""
    entry, prior_name, prior = _entry(examination, blur, options, models)
    kind: type[Method] = resolve_name(f"{__package__}.{entry}")
    if not prior_name and (options.prior or options.model):
        raise InputError("a prior is used only by the automatic method with Gaussian noise")
    if options.background is not None and "background" not in kind.uses:
        raise InputError("a background level needs Poisson noise or Richardson-Lucy")

    @cache
    def pilot_crop() -> PilotCrop:
        assert blur is not None
        return PilotCrop.in_picture(models("network", own=False)[1], examination, blur)

    unused = _unused(kind, options)
    curve = choose_curve(examination, blur, options.linear, pilot_crop)
    setup = Setup(examination, blur, curve, options.without(unused), prior, models, pilot_crop)
    method = kind.for_setup(setup)
    if prior_name:
        method.settings.setdefault("prior", prior_name)
    return method, ignored(unused, f"with {kind.label}")
