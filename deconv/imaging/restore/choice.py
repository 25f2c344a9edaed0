"""The one place that chooses a restoration method."""

from functools import cache
from pkgutil import resolve_name
from typing import Any, Protocol

from deconv.errors import InputError
from deconv.imaging.blur.blur import Blur
from deconv.imaging.picture.examination import Examination
from deconv.imaging.restore.curves import choose_curve, prior_odds
from deconv.imaging.restore.method import Method
from deconv.imaging.restore.network import NetworkMethod
from deconv.imaging.restore.photon import Photons
from deconv.imaging.restore.plug_and_play import PlugAndPlay
from deconv.imaging.restore.rehearsal import Rehearsal
from deconv.imaging.restore.two_priors import TwoPriors, suits_patches
from deconv.options import COMPARING, METHODS, PRIORS, RESTORING, Options, ignored, in_panels


class Priors(Protocol):
    def __call__(self, kind: str | None, *, own: bool = True) -> tuple[str, Any]:
        """A model and its kind: the caller's `own` if there is one, and else the one that ships."""


_ALWAYS_USED = ("as_float", "method", "prior", "model")


def _named(place: str) -> type[Method]:
    kind: type[Method] = resolve_name(f"{__package__}.{place}")
    return kind


def _counts_photons(seen: Examination, blur: Blur | None, options: Options) -> bool:
    if options.noise != "auto" or blur is None:
        return options.noise == "poisson"
    asked = options.prior or options.model or options.linear or options.sigma is not None
    return options.background is not None or (not (asked or blur.doubt) and seen.counts_photons)


def _prior(seen: Examination, options: Options, priors: Priors) -> tuple[str, Any]:
    if options.prior == "tv" and options.model:
        raise InputError("total variation takes no model: leave out one of the two")
    volume = seen.picture.axes == 3
    if options.prior == "tv" or (volume and not (options.prior or options.model)):
        return "tv", None
    if volume:
        raise InputError("the learned priors are two-dimensional: use the tv prior for a volume")
    usual = "network" if seen.kind == "photograph" else "student-t"
    return priors(options.prior or (None if options.model else usual))


def choose_method(
    seen: Examination, blur: Blur | None, options: Options, priors: Priors
) -> tuple[Method, list[str]]:
    """The method, ready to run, and a warning for each option that it has no use for."""
    name = None
    prior: Any = None
    if options.method != "auto":
        kind = _named(METHODS[options.method])
    elif _counts_photons(seen, blur, options):
        kind = Photons
    else:
        name, prior = _prior(seen, options, priors)
        kind = _named(PRIORS[name])
    if not name and (options.prior or options.model):
        raise InputError("a prior is used only by the automatic method with Gaussian noise")
    if options.background is not None and "background" not in kind.uses:
        raise InputError("a background level needs Poisson noise or Richardson-Lucy")
    # Naming the noise model chooses among the automatic methods, but changes no other.
    used = {*kind.uses, *_ALWAYS_USED, *["noise"] * (options.method == "auto")}
    used |= {"noise"} if options.noise == kind.noise == "poisson" else set()
    unused = [n for n in in_panels(RESTORING, COMPARING) if n in options.changed().keys() - used]

    @cache
    def rehearsal() -> Rehearsal:
        assert blur is not None
        return Rehearsal.in_picture(priors("network", own=False)[1], seen, blur)

    curve = choose_curve(seen, blur, options.linear, rehearsal)
    task = seen, blur, curve, options.without(unused), prior
    method: Method
    if kind is NetworkMethod and blur and blur.central.numel() > 1:
        # Even a given kernel may be an estimate, or be right for only a part of the picture.
        method = NetworkMethod(*task, doubt=max(blur.doubt, rehearsal().doubt(curve)))
    else:
        method = kind(*task)
    if isinstance(method, NetworkMethod) and not (options.prior or options.model):
        processed = seen.has_eight_bits or prior_odds(seen) > 0
        if blur is None and (method.noise_is_white or not processed):
            name, prior = priors("student-t")
            method = PlugAndPlay(seen, blur, curve, method.options, prior)
        elif suits_patches(method):
            method = TwoPriors(method, priors("student-t")[1])
    method.settings |= {"prior": name} if name else {}
    return method, ignored(unused, f"with {kind.label}")
