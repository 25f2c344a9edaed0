"""The way of several frames: look at each, tell which case they are, and make one picture."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from deconv.imaging.picture.arrays import like
from deconv.imaging.picture.tiles import Canvas, Span
from deconv.imaging.results import FrameFacts, ImageResult, as_blur, with_blur
from deconv.options import FOR_FRAMES, Options
from deconv.pipelines import one_picture
from deconv.pipelines.combining.cases import CASES, case_of
from deconv.pipelines.combining.frames import Frames, Surveyed
from deconv.pipelines.fallback import on_any_device
from deconv.progress import Callback, Status
from deconv.solvers.reporter import Reporter

_SURVEY = 0.1  # of the progress bar
_MOST_NAMED = 5  # of the frames that are left out for one cause


def _like_the_reference(result: ImageResult, frames: Surveyed, widen: bool) -> ImageResult:
    """In its units and kind of array. A mosaic's colours are floats already."""
    picture, given = frames.examination.picture, frames.reference.image
    canvas = Canvas(picture, as_float=frames.options.as_float, widen=widen)
    values = result.image if canvas.pixels.is_floating_point() else result.image.nan_to_num(0)
    canvas.paste((), [Span(0, 0, n, n) for n in picture.shape], values, (0, 0))
    image = like(given, picture.unarrange(canvas.pixels))
    return replace(with_blur(result, as_blur(result)[0], given), image=image, undone=None)


def _left_out(facts: Sequence[FrameFacts]) -> Iterator[str]:
    for cause in dict.fromkeys(about.left_out for about in facts if about.left_out):
        names = [about.name for about in facts if about.left_out == cause]
        if len(names) > _MOST_NAMED:
            names = [f"{names[0]}, like {len(names) - 1} more,"]
        yield from (f"{name} is left out: {cause}" for name in names)


def combine(
    given: Frames, count: int, options: Options, callback: Callback | None, source: object = None
) -> ImageResult:
    """`count` is only for the progress, and may be a guess. `source` is a frame's array."""
    return on_any_device(partial(_combine, given, count, callback), options, source)


def _combine(given: Frames, count: int, callback: Callback | None, options: Options) -> ImageResult:
    reporter = Reporter(callback)
    frames = Surveyed(given, count, options, reporter.part(0, _SURVEY, "looking at the frames"))
    rest = reporter.part(_SURVEY, 1)
    if len(frames.ranked) == 1 and options.restore:
        source = one_picture.Source(frames.reference.image, metadata=frames.reference.metadata)
        frames.facts[frames.reference.number].weight, case = 1, "single"
        result = one_picture.deblur(source, None, options.without(FOR_FRAMES), rest.forward)
    else:
        result = CASES[case := case_of(frames)](frames, rest)
        result = _like_the_reference(result, frames, widen=case == "stars")
    total = sum(about.weight for about in frames.facts) or 1
    facts = tuple(replace(about, weight=about.weight / total) for about in frames.facts)
    settings = {"case": case, "reference": frames.reference.number}
    return replace(
        result,
        status=Status.CANCELLED if reporter.cancelled else result.status,
        settings=result.settings | settings | {"frames": sum(x.weight > 0 for x in facts)},
        warnings=(*frames.notes, *_left_out(facts), *result.warnings),
        frames=facts,
    )
