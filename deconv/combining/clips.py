"""The way of a clip: a few frames at a time, each group from its sharpest frame."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from numpy.typing import NDArray

from deconv import pipeline
from deconv.errors import InputError
from deconv.imaging.frames.burst import Shot
from deconv.imaging.frames.clip import restored_frame
from deconv.imaging.frames.sequence import Survey, grey_of
from deconv.imaging.picture.picture import Picture
from deconv.metadata import Metadata
from deconv.operators.devices import computing
from deconv.options import Options
from deconv.solvers.reporter import Reporter

Array = NDArray[Any]

GROUP = 10  # frames: a shake pauses about this often, and the scene changes little meanwhile
_NEIGHBOURS = 4  # the nearest frames, beside the group's sharpest
_AS_SHARP = 0.9  # of the sharpness of a frame that was found sharp


def groups(frames: Iterable[Array]) -> Iterator[list[Array]]:
    each = iter(frames)
    while group := list(islice(each, GROUP)):
        yield group


class ClipRestorer:
    def __init__(self, options: Options) -> None:
        self._options = replace(options, as_float=True, grid=(1, 1))
        self._sharp_from = torch.inf

    def _key(self, frame: Array, picture: Picture, sharpness: float, reporter: Reporter) -> Picture:
        """While a clip stays as sharp as it was, it is not searched again."""
        if sharpness >= self._sharp_from:
            return picture
        source = pipeline.Source(frame, metadata=Metadata(kind="photograph", tone="display"))
        result = pipeline.deblur(source, None, self._options, reporter.forward)
        self._sharp_from = _AS_SHARP * sharpness if result.verdict == "sharp" else torch.inf
        if result.verdict != "solved":
            return picture
        return replace(picture, pixels=Picture.of(result.image).pixels)

    def restored(self, frames: list[Array], reporter: Reporter) -> list[Array | None]:
        """None for a frame that stays as it is. After a cut, another frame becomes the key."""
        results: list[Array | None] = [None] * len(frames)
        pictures, survey = [Picture.of(x, device=self._options.device) for x in frames], Survey()
        with computing(), torch.no_grad():
            for picture in pictures:
                survey.add("", picture)
            sharpness = [about.sharpness for about in survey.facts]
            waiting = sorted(range(len(frames)), key=lambda n: -sharpness[n])
            while waiting and not reporter.cancelled:
                first = waiting[0]
                key = self._key(
                    frames[first], pictures[first], sharpness[first], reporter.part(0, 0.2)
                )
                if (
                    key is pictures[first]
                    and sharpness[waiting[-1]] >= _AS_SHARP * sharpness[first]
                ):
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
                    values = restored_frame(shot, near, key, self._options.strength, part)
                    if reporter.cancelled:
                        break
                    if values is not None:
                        values = shot.picture.unarrange(values.round_().clamp_(0, key.white))
                        results[number] = values.cpu().numpy().astype(frames[number].dtype, "C")
                waiting = [number for number in waiting if number not in shots]
        return results
