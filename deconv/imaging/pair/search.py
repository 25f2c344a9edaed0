"""The kernel from a sharp and a blurry picture: lining up, fitting, and testing the fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import LEAST_BLIND, Blur
from deconv.imaging.blur.grids import require_room
from deconv.imaging.pair.agreement import agreement
from deconv.imaging.pair.curves import shows_curve
from deconv.imaging.pair.evidence import Evidence, require_all_directions
from deconv.imaging.pair.field import fit_field
from deconv.imaging.pair.guesses import best_shift
from deconv.imaging.pair.lining_up import Grey, Patch
from deconv.imaging.pair.measuring import Measurement, rough_kernel, window_for
from deconv.imaging.pair.registration import UNRELATED, Registration
from deconv.imaging.pair.view import View
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import block_mean
from deconv.imaging.picture.tone import NO_CURVE, SRGB, ToneCurve
from deconv.imaging.results import FinePsf, KernelResult, PairFit, with_blur
from deconv.operators.convolution import frame_within, resize_centred
from deconv.options import Options, Region
from deconv.progress import Status
from deconv.solvers.reporter import Reporter

_REACH_IN_A_VOLUME = 24
_LEAST_AGREEMENT_OF_VOLUMES = 0.3
_MOST_UNCERTAIN = 1.5  # a kernel that is further off than a blind one is no measurement
_SWAPPED = "the sharp picture is blurrier than the blurry one: swap the two"
_BOTH_BLURRY = (
    "both pictures are blurry, since each has detail that the other lacks: "
    "shoot a sharp one, in focus and from a tripod"
)
_TOO_FAINT = (
    "the scene has too little detail above its noise to measure the blur: "
    "shoot a busier one in more light, or the target that deconv chart makes"
)


class NoBlurBetween(InputError):
    """No kernel turns the sharp picture into the blurry one."""


@dataclass(frozen=True)
class Fitted:
    """One kernel, and the whole pixels by which it lay off the middle of the lined-up pictures."""

    measured: Measurement
    middle: list[int]
    is_cut_off: bool

    @classmethod
    def of(
        cls, patch: Patch, rough: Tensor, size: Sequence[int] | None, reporter: Reporter
    ) -> "Fitted":
        shape = size or window_for(rough, patch.sharp.values.shape)
        middle = kernels.window_centre(rough, shape)
        start = kernels.cut_out(rough, middle, shape)
        measured = Measurement.of(
            patch.shifted([-at for at in middle]), start, reporter, tidy=not size
        )
        return cls(measured, middle, bool(start.sum() < 0.9 * rough.sum()))

    def result(
        self, shift: Sequence[float], rotation: float = 0.0, zoom: float = 1.0
    ) -> KernelResult:
        measured, fit, patch = self.measured, self.measured.fit, self.measured.patch
        units, known = patch.blurry.scale, fit.known.sum().clamp_min(1)
        pair = PairFit(
            shift=tuple(round(at - step) for at, step in zip(self.middle, shift, strict=True)),
            rotation=rotation,
            zoom=zoom,
            gain=units / patch.sharp.scale * float(fit.kernel.sum()),
            offset=units * fit.offset,
            outlier_share=1 - float(measured.inliers.sum() / known),
            explained=measured.explained,
            moved_share=float(fit.moved.sum() / (known + fit.moved.sum())),
        )
        warnings = [
            "the blur is larger than the kernel: give a larger size, or none"
        ] * self.is_cut_off
        if measured.kernel.numel() * 4 > known:
            warnings.append("the pictures are small for a kernel of this size, so it may be noisy")
        fine = FinePsf(
            kernels=measured.psf.values[None, None, None], oversampling=patch.oversampling
        )
        return KernelResult(
            kernel=measured.kernel,
            status=fit.status,
            settings={
                "method": "sabrina",
                "size": max(measured.kernel.shape),
                "region": None,
                "huber_threshold": units * fit.threshold,
            },
            warnings=tuple(warnings),
            history=tuple(units**2 * value for value in fit.history),
            residual=units * fit.residual * fit.known,
            moved=fit.moved,
            pair=pair,
            fine=fine if patch.oversampling > 1 else None,
            uncertainty=0.0,
        )


@dataclass(frozen=True)
class Rough:
    """The part of a `whole` view that one kernel is fitted in, and its rough kernel."""

    whole: View
    view: View
    patch: Patch
    kernel: Tensor

    @classmethod
    def of(cls, whole: View, size: Sequence[int] | None, region: Region | None) -> "Rough":
        view = whole.within(region or whole.best_box())
        return cls(
            whole, view, patch := view.patch(), rough_kernel(patch, view.found.blur_reach, size)
        )


def one_kernel(
    first: Rough, size: Sequence[int] | None, reporter: Reporter
) -> tuple[KernelResult, Measurement]:
    """With its error bars. Raises if the pictures cannot vouch for it."""
    whole, view, patch, rough = first.whole, first.view, first.patch, first.kernel
    shape = size or window_for(rough, patch.sharp.values.shape)
    times = min(map(view.oversampling, shape))
    if view.is_resampled:
        patch = view.centred_on(rough).patch(times)
        rough = kernels.moved(rough, [-at for at in kernels.centroid(rough)])
    fitted = Fitted.of(patch, rough, size, reporter.part(stage="fitting the kernel"))
    measured, warp = fitted.measured, whole.found.warp
    result = fitted.result(warp.offset.round().tolist(), *warp.rotation_and_zoom(whole.found.box))
    result = replace(result, settings=result.settings | {"region": view.found.box})
    if reporter.cancelled:
        return result, measured
    scene = frame_within(measured.patch.sharp.values, measured.kernel.shape)
    evidence = Evidence.of(
        scene,
        measured.fit,
        measured.fit.kernel if times == 1 else measured.kernel,
        measured.sharp_noise,
    )
    if evidence.raises_detail and not view.sharp.is_drawn:
        raise NoBlurBetween(_BOTH_BLURRY)
    by_noise, uncertainty = evidence.uncertainties(measured.kernel)
    if by_noise > _MOST_UNCERTAIN and not fitted.is_cut_off:
        raise InputError(_TOO_FAINT)
    return replace(
        result,
        uncertainty=min(uncertainty, math.nextafter(LEAST_BLIND, 0)),
        mtf50_error=evidence.mtf50_errors(measured.psf, measured.kernel),
    ), measured


def varies(options: Options) -> bool:
    return options.per_channel or options.grid not in (None, (1, 1))


def with_field(
    found: KernelResult,
    view: View,
    colour: Callable[[int], tuple[Grey, Grey]],
    channels: int,
    options: Options,
    reporter: Reporter,
) -> KernelResult:
    """With a kernel for each node, and for each of the `channels` that `colour` gives."""
    assert found.pair
    frame, grid = view.blurry.values.shape, options.grid or (1, 1)
    core = max(
        kernels.extent(kernels.without_specks(found.kernel, 0.05 * float(found.kernel.max()), 0.05))
    )
    require_room(frame, grid, core)
    # Away from the middle the blur may be wider.
    cell = min(n / count for n, count in zip(frame, grid, strict=True))
    side = found.settings["size"] if options.size else kernels.odd(min(1.4 * core + 8, cell))
    start = resize_centred(found.kernel, (side, side))
    count = channels if options.per_channel else 1
    colours = map(colour, range(count)) if options.per_channel else [(view.sharp, view.blurry)]
    field = fit_field(
        view, colours, grid, start, reporter.part(stage="fitting the field").split(count)
    )
    blur = Blur(field.kernels, (frame[0], frame[1]) if grid != (1, 1) else None, found.uncertainty)
    unseen = f"{field.unseen} cells lie outside the sharp picture, and got the nearest kernel"
    return replace(
        with_blur(found, blur, start),
        status=Status.CANCELLED if reporter.cancelled else found.status,
        settings=found.settings | {"size": side},
        warnings=(*found.warnings, *[unseen] * (field.unseen > 0)),
        residual=field.residual,
        moved=field.moved,
        pair=replace(found.pair, explained=field.explained),
        fine=None
        if field.fine is None
        else FinePsf(kernels=field.fine, oversampling=field.oversampling),
    )


def _of_volumes(
    sharp: Grey, blurry: Grey, size: Sequence[int] | None, reporter: Reporter
) -> KernelResult:
    offset = best_shift(sharp.values[None], blurry.values)[1]
    patch = Patch(sharp, blurry).shifted(offset)
    fitted = Fitted.of(patch, rough_kernel(patch, _REACH_IN_A_VOLUME, size), size, reporter)
    fit = fitted.measured.fit
    coarse = [
        block_mean(x, min(2, *x.shape[-2:])) for x in (fit.observed - fit.residual, fit.observed)
    ]
    if agreement(coarse[0], coarse[1], coarse[0].isfinite()) < _LEAST_AGREEMENT_OF_VOLUMES:
        raise NoBlurBetween(UNRELATED)
    return fitted.result(offset)


def _greys(sharp: Examination, blurry: Examination, curve: ToneCurve) -> tuple[Grey, Grey]:
    return Grey.of(sharp.in_light(curve), "sharp"), Grey.of(blurry.in_light(curve), "blurry")


def _in_this_order(
    sharp: Examination,
    blurry: Examination,
    size: Sequence[int] | None,
    stated: ToneCurve | None,
    options: Options,
    reporter: Reporter,
) -> KernelResult:
    greys = _greys(sharp, blurry, curve := stated or NO_CURVE)
    first = reporter.part(0, 0.5) if varies(options) else reporter
    if blurry.picture.axes > 2:
        return replace(
            _of_volumes(*greys, size, first.part(stage="fitting the kernel")), curve=curve
        )
    require_all_directions(greys[0].values)
    try:
        found = Registration(greys[0].values, greys[1].values).of_any_view(
            first.part(0, 0.3, "lining up")
        )
    except InputError as error:
        raise NoBlurBetween(UNRELATED) from error
    rough = Rough.of(view := View.of(*greys, found), size, options.region)
    if stated is None and shows_curve(rough.patch, rough.kernel) and blurry.kind == "photograph":
        view = View.of(*_greys(sharp, blurry, curve := SRGB), found)
        rough = Rough.of(view, size, options.region)
    result = replace(one_kernel(rough, size, first.part(0.3, 1))[0], curve=curve)
    if not varies(options) or reporter.cancelled:
        return result

    def colour(index: int) -> tuple[Grey, Grey]:
        return _greys(sharp.channel(index % sharp.picture.channels), blurry.channel(index), curve)

    return with_field(result, view, colour, blurry.picture.channels, options, reporter.part(0.5, 1))


def kernel_from_pair(
    sharp: Examination,
    blurry: Examination,
    size: Sequence[int] | None,
    curve: ToneCurve | None,
    options: Options,
    reporter: Reporter,
) -> KernelResult:
    """With no `curve` stated, it is chosen from the pixels."""
    if blurry.picture.axes > 2 and (varies(options) or options.region):
        raise InputError(
            "a region, a grid or a kernel for each channel needs two-dimensional pictures"
        )
    if options.per_channel and sharp.picture.channels not in (1, blurry.picture.channels):
        raise InputError("--per-channel needs a sharp picture with the same colours, or a grey one")
    try:
        return _in_this_order(sharp, blurry, size, curve, options, reporter)
    except NoBlurBetween as error:
        try:
            _in_this_order(blurry, sharp, None, curve, Options(), Reporter())
        except InputError as reverse:
            raise (reverse if str(reverse) == _BOTH_BLURRY else error) from None
        raise InputError(_SWAPPED) from None
