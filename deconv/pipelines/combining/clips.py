"""The way of a clip: a few frames at a time, each group from its sharpest frame."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import torch
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.imaging.frames.burst import Shot
from deconv.imaging.frames.clip import restored_frame
from deconv.imaging.frames.sequence import Survey, grey_of
from deconv.imaging.picture.metadata import Metadata
from deconv.imaging.picture.picture import Picture
from deconv.imaging.restore.check import blend_
from deconv.options import Options
from deconv.pipelines import one_picture
from deconv.pipelines.fallback import Fallback
from deconv.solvers.reporter import Reporter

Array = NDArray[Any]

GROUP = 10  # frames: a shake pauses about this often, and the scene changes little meanwhile
_NEIGHBOURS = 4  # the nearest frames, beside the group's sharpest
_AS_SHARP = 0.9  # of the sharpness of a frame that was found sharp


def groups(frames: Iterable[Any]) -> Iterator[list[Any]]:
    each = iter(frames)
    while group := list(islice(each, GROUP)):
        yield group


class ClipRestorer:
    def __init__(self, options: Options) -> None:
        self.fallback = Fallback(replace(options, as_float=True, grid=(1, 1)))
        self._sharp_from = torch.inf

    def restored(self, frames: list[Array], reporter: Reporter) -> list[Array | None]:
        """None for a frame that stays as it is. After a cut, another frame becomes the key."""
        return self.fallback(partial(self._restored, frames, reporter))

    def restored_by_fields(self, frames: list[Array], reporter: Reporter) -> list[Array | None]:
        """The even and the odd rows of an interlaced frame are two moments, which stay apart."""
        results: list[Array | None] = [None] * len(frames)
        for odd in (0, 1):
            fields = self.restored([x[odd::2].copy() for x in frames], reporter.nth(odd, 2))
            for number, (field, so_far) in enumerate(zip(fields, results, strict=True)):
                if field is not None:
                    results[number] = woven = frames[number].copy() if so_far is None else so_far
                    woven[odd::2] = field
        return results

    def _key(self, frame: Array, sharpness: float, options: Options, reporter: Reporter) -> Any:
        """The frame restored, or None. A clip that stays as sharp is not searched again."""
        if sharpness >= self._sharp_from:
            return None
        source = one_picture.Source(frame, metadata=Metadata(kind="photograph", tone="display"))
        try:
            result = one_picture.deblur(source, None, options.without(["amount"]), reporter.forward)
        except InputError:  # such as a line of text on black, which is too small to search
            return None
        self._sharp_from = _AS_SHARP * sharpness if result.verdict == "sharp" else torch.inf
        return result.image if result.verdict == "solved" else None

    def _restored(
        self, frames: list[Array], reporter: Reporter, options: Options
    ) -> list[Array | None]:
        results: list[Array | None] = [None] * len(frames)
        pictures, survey = [Picture.of(x, device=options.device) for x in frames], Survey()
        for picture in pictures:
            survey.add("", picture)
        sharpness = [about.sharpness for about in survey.facts]
        waiting = sorted(range(len(frames)), key=lambda n: -sharpness[n])
        while waiting and not reporter.cancelled:
            first, key = waiting[0], pictures[waiting[0]]
            image = self._key(frames[first], sharpness[first], options, reporter.part(0, 0.2))
            if image is not None:
                key = replace(key, pixels=Picture.of(image, device=options.device).pixels)
            elif sharpness[waiting[-1]] >= _AS_SHARP * sharpness[first]:
                break
            grey, shots = grey_of(key), {first: Shot.in_place(pictures[first])}
            for number in waiting:
                with suppress(InputError):
                    shots[number] = Shot.of(pictures[number], key, grey)
            for done, (number, shot) in enumerate(shots.items()):
                others = sorted(
                    shots.keys() - {number}, key=lambda n: abs(n - number) * (n != first)
                )
                near = [shots[n] for n in others[: _NEIGHBOURS + 1]]
                part = reporter.part(0.2, 1, "restoring frames").nth(done, len(shots))
                values = restored_frame(shot, near, key, options.strength, part)
                if reporter.cancelled:
                    break
                if values is not None:
                    blend_(values, shot.picture.pixels, options.amount)
                    values = shot.picture.unarrange(values.round_().clamp_(0, key.white))
                    results[number] = values.cpu().numpy().astype(frames[number].dtype, "C")
            waiting = [number for number in waiting if number not in shots]
        return results
