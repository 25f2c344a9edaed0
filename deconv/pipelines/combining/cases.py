"""The four kinds of frames: telling them apart, and the way of each to one picture.

Each gives floats as (channel, row, column), in the units that the reference is read in.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, takewhile

import numpy as np
import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blind.layers.maps import Surveys
from deconv.imaging.blind.models import Models
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blind.seeing import seeing_kernel
from deconv.imaging.blur import kernels
from deconv.imaging.frames import focus, turbulence
from deconv.imaging.frames.burst import MOST_SHOTS, Burst, Shot
from deconv.imaging.frames.exposures import Exposures, Stars
from deconv.imaging.frames.sequence import ANOTHER_SCENE, grey_of, surveyed
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import fill_holes, luminance
from deconv.imaging.picture.metadata import Metadata
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.tone import CAMERA_CURVE, MILD_CURVE, NO_CURVE, ToneCurve
from deconv.imaging.picture.views import Views
from deconv.imaging.restore.curves import declared_curve, prior_odds
from deconv.imaging.results import ImageResult, as_blur
from deconv.options import FOR_FRAMES, Options
from deconv.pipelines import one_picture
from deconv.pipelines.combining.frames import Surveyed
from deconv.pipelines.one_picture import Source
from deconv.progress import Progress, Status
from deconv.solvers.reporter import Reporter

_LEAST_LUCKY = 16  # fewer frames are a burst, unless they are a measurement's
_SHAKEN = 0.4  # a shake changes the direction of a frame's detail by more, and the air by less
_LEFT_BY_DENOISING = 0.35  # the share of a frame's noise
_CLEAR = 0.8  # the frame at this quantile of stars was under a clear sky, even on a cloudy night
_COMPARED = 6  # frames from first to last are enough to see the focus move
_CALMED = 0.4  # a bracket is sharp, and denoising all the way would take its faintest texture
_MERGING = 0.7  # of the progress bar, where a restoration follows


def _in_whites(picture: Picture, frames: Surveyed) -> Tensor:
    tones = frames.examination.tonal_range
    return (fill_holes(picture.read()) - tones.black) / tones.span


def _outwards(frames: Surveyed, numbers: Sequence[int]) -> list[Iterator[tuple[int, Picture]]]:
    """The frames after the reference, and those before it, each from the nearest on."""
    own = frames.reference.number
    earlier = sorted((number for number in numbers if number < own), reverse=True)
    later = frames.read([number for number in numbers if number > own])
    return [later, chain.from_iterable(frames.read([number]) for number in earlier)]


def _is_bracket(frames: Surveyed) -> bool:
    def grey(picture: Picture) -> Tensor:
        return surveyed(luminance(_in_whites(picture, frames)))[None]

    own, numbers = frames.reference.number, sorted(frames.ranked)
    chosen = {numbers[round(at)] for at in np.linspace(0, len(numbers) - 1, _COMPARED)}
    greys = {number: grey(picture) for number, picture in frames.read(chosen | {own})}
    stack, lined_up = focus.FocusStack(greys[own], focus.ROUGH_SIDE), {own: greys[own]}
    for side in sorted(n for n in greys if n > own), sorted(n for n in greys if n < own)[::-1]:
        lined_up |= {n: moved for n, moved, _ in stack.added((n, greys[n]) for n in side)}
    order = sorted(lined_up)
    many = len(numbers) >= _LEAST_LUCKY
    return focus.is_bracket([lined_up[n][0] for n in order], order.index(own), in_order=many)


def case_of(frames: Surveyed) -> str:
    if frames.options.case != "auto":
        return frames.options.case
    examination = frames.examination
    if Examination.of(examination.picture, examination.metadata).is_star_field:
        return "stars"
    if _is_bracket(frames):
        return "focus"
    signs = (
        examination.kind == "photograph",
        len(frames.ranked) < _LEAST_LUCKY,
        frames.change_of_direction > _SHAKEN,
    )
    return "burst" if sum(signs) >= 2 else "turbulence"


def _result(pixels: Tensor, kernel: Tensor, **settings: object) -> ImageResult:
    return ImageResult(image=pixels, kernel=kernel, status=Status.CONVERGED, settings=settings)


def _as_measurement(merged: Tensor, frames: Surveyed) -> tuple[Source, Options]:
    """A mean of many frames is cleaner than any photograph that the network has seen."""
    metadata = replace(frames.examination.metadata, kind="measurement", saturation=None)
    options = replace(frames.options.without(FOR_FRAMES), channel_axis=0)
    return Source(merged, metadata=metadata), options


def _shots(frames: Surveyed, scene: Picture, reporter: Reporter) -> dict[int, Shot]:
    """Those that can be lined up with the `scene`, by their numbers, the reference first."""
    own, grey = frames.reference.number, grey_of(scene)
    in_place = Shot.in_place(replace(frames.examination.picture, white=scene.white))
    shots = {own: in_place}
    chosen = frames.kept([own, *(n for n in frames.ranked if n != own)], most=MOST_SHOTS)
    for done, (number, picture) in enumerate(frames.read(chosen)):
        if reporter(Progress(fraction=done / len(chosen))):
            break
        try:
            shots[number] = Shot.of(replace(picture, white=scene.white), scene, grey)
        except InputError:
            frames.facts[number].left_out = "" if number == own else ANOTHER_SCENE
    shots[own] = replace(shots[own], warp=in_place.warp)  # the scene was made in its framing
    return shots


def _curve(examination: Examination, first: ImageResult) -> ToneCurve:
    """A camera's lies between none and sRGB, and nearer to the one that the first frame showed."""
    if examination.kind != "photograph" or prior_odds(examination) <= 0:
        return NO_CURVE
    return MILD_CURVE if first.curve == NO_CURVE else CAMERA_CURVE


def _burst(frames: Surveyed, reporter: Reporter) -> ImageResult:
    examination, options = frames.examination, frames.options
    reference, tones = examination.picture, examination.tonal_range
    source = Source(reference.unarrange(reference.pixels), metadata=examination.metadata)
    alone = replace(options.without(FOR_FRAMES), as_float=True, grid=(1, 1))
    first = one_picture.deblur(source, None, alone, reporter.part(0, 0.5).forward)
    if is_sharp := first.verdict == "sharp":  # it was left as it is, with all of its noise
        calm = one_picture.denoise(
            source, alone.only_for("denoise"), reporter.part(0.5, 0.5).forward
        )
        first = replace(first, image=calm.image)
    white = tones.black + tones.span
    scene = replace(
        reference, pixels=Picture.of(first.image, device=options.device).pixels, white=white
    )
    shots = _shots(frames, scene, reporter.part(0.5, 0.6, "lining up"))
    if reporter.cancelled or len(shots) < 2:
        frames.facts[frames.reference.number].weight = 1
        pixels = (scene if options.restore else reference).read()
        return _result(pixels, torch.as_tensor(first.kernel), **first.settings)

    if is_sharp and options.restore:
        noise = shots[own := frames.reference.number].noise * _LEFT_BY_DENOISING
        shots[own] = replace(Shot.in_place(scene), noise=noise)
    curve = declared_curve(examination, options.linear) or _curve(examination, first)
    burst = Burst([*shots.values()], scene, curve, options.strength, options.restore, is_sharp)
    for number, kernel, share in zip(shots, burst.kernels, burst.shares, strict=True):
        about, (down, across) = frames.facts[number], shots[number].warp.offset.tolist()
        about.shift, about.weight, about.kernel = (down, across), share, kernel.cpu().numpy()
    pixels = burst.combined(reporter.part(0.6, 1, "combining")).to(scene.device) / scene.unit
    return _result(pixels, burst.merged_kernel, tone_curve=curve.name)


def _focus(frames: Surveyed, reporter: Reporter) -> ImageResult:
    examination, own = frames.examination, frames.reference.number
    stack, used = focus.FocusStack(_in_whites(examination.picture, frames)), [own]
    chosen, stacking = frames.kept(frames.ranked), reporter.part(0, _MERGING, "stacking")
    for side in _outwards(frames, chosen):
        each = takewhile(lambda _: not stacking(Progress(fraction=len(used) / len(chosen))), side)
        for number, _, warp in stack.added((n, _in_whites(x, frames)) for n, x in each):
            frames.facts[number].shift = float(warp.offset[0]), float(warp.offset[1])
            used.append(number)
    for number in () if reporter.cancelled else set(chosen) - set(used):
        frames.facts[number].left_out = ANOTHER_SCENE
    for number, share in zip(used, stack.shares, strict=True):
        frames.facts[number].weight = share
    merged, tones = stack.picture, examination.tonal_range
    if frames.options.restore and not reporter.cancelled:
        metadata = replace(examination.metadata, kind=examination.kind, saturation=None)
        options = replace(frames.options.only_for("denoise"), as_float=True, channel_axis=0)
        rest = reporter.part(_MERGING, 1).forward
        calm = one_picture.denoise(Source(merged, metadata=metadata), options, rest).image
        merged = merged.lerp(calm, _CALMED)
    return _result(merged * tones.span + tones.black, kernels.no_blur(merged))


def _turbulence(frames: Surveyed, reporter: Reporter) -> ImageResult:
    chosen = frames.kept(frames.ranked, turbulence.USUAL_SHARE, turbulence.MOST_FRAMES)
    first = fill_holes(frames.examination.picture.read())
    merged = turbulence.merged(frames.read, frames.facts, chosen, first, reporter.part(0, _MERGING))
    source, options = _as_measurement(merged, frames)
    grey = Picture.of(merged.mean(0) / merged.abs().max().clamp_min(1e-30))
    examination = Examination(grey, Metadata(kind="photograph"))
    models, views = Models.of(one_picture.loader(examination, options)), Views.of(examination)
    surveys = Surveys(models.layer_network, views)
    kernel = seeing_kernel(Scope(models, views, surveys, views.whole.shape))
    if reporter.cancelled or not frames.options.restore:
        return _result(merged, kernel)
    options = replace(options, noise="gaussian")
    return one_picture.deblur(
        source, as_blur(kernel)[0], options, reporter.part(_MERGING, 1).forward
    )


def _stars(frames: Surveyed, reporter: Reporter) -> ImageResult:
    stars, finding = {}, reporter.part(0, 0.3, "finding the stars")
    for done, (number, picture) in enumerate(frames.read(None)):
        stars[number] = Stars.of(picture)
        if finding(Progress(fraction=done / len(frames.ranked))):
            reference = frames.examination.picture.read()
            return _result(reference, kernels.no_blur(reference))
    if frames.options.reference is None:
        # A frame with hardly any stars has no true width.
        enough = np.quantile([len(each.places) for each in stars.values()], _CLEAR) / 2
        alike = (number for number in stars if not frames.is_flipped(number))
        frames.refer_to(min(alike, key=lambda n: (len(stars[n].places) < enough, stars[n].width)))
    exposures = Exposures(frames.read, frames.facts, stars, frames.reference.number)
    chosen = frames.kept(ranked := exposures.ranked())
    for number in ranked[len(chosen) :]:
        frames.facts[number].weight = 0
    merged = exposures.merged(chosen, reporter.part(0.3, _MERGING))
    if reporter.cancelled:
        return _result(merged, kernels.no_blur(merged))
    source, options = _as_measurement(merged, frames)
    options, rest = replace(options, blind_method="points"), reporter.part(_MERGING, 1).forward
    if frames.options.restore:
        return one_picture.deblur(source, None, options, rest)
    found = one_picture.estimate_kernel(source, None, options.only_for("kernel"), rest)
    return replace(_result(merged, found.kernel), field=found.field)


CASES: dict[str, Callable[[Surveyed, Reporter], ImageResult]] = {
    "burst": _burst,
    "focus": _focus,
    "turbulence": _turbulence,
    "stars": _stars,
}
