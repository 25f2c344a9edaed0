"""The frames that a caller gives, after one look at each of them."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace

from deconv.errors import InputError, one_line
from deconv.imaging.frames.sequence import Survey, conformed
from deconv.imaging.picture.arrays import describe
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import fill_holes
from deconv.imaging.picture.metadata import Metadata
from deconv.imaging.picture.mosaic import demosaiced, likeliest_pattern
from deconv.imaging.picture.picture import Picture
from deconv.options import Options
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

_LEAST_SIDE = 32  # a smaller frame cannot be lined up


@dataclass(frozen=True)
class Frame:
    """A caller's array, or the reason why a file gave none."""

    number: int
    name: str
    image: object = None
    metadata: Metadata = field(default_factory=Metadata)
    fault: str = ""


Frames = Callable[[Collection[int] | None], Iterator[Frame]]
"""Gives the frames of these numbers in order, or all of them. It is called several times."""


class Surveyed:
    """The frames' `facts`, the usable ones `ranked` with the best first, and the `reference`.

    Attributes
    ----------
    examination : of the reference, in colour if it is a mosaic.
    """

    def __init__(self, frames: Frames, count: int, options: Options, reporter: Reporter) -> None:
        self._frames, self.options, self.notes = frames, options, list[str]()
        self._pattern: str | None = None
        self._bottom_up: bool | None = None
        self._row_orders, survey = dict[int, bool | None](), Survey()
        for frame in frames(None):
            if self._bottom_up is None:
                self._bottom_up = frame.metadata.bottom_up
            try:
                survey.add(frame.name, self._picture(frame))
            except InputError as error:
                survey.leave_out(frame.name, one_line(error))
            if reporter(Progress(iteration=frame.number, fraction=frame.number / max(1, count))):
                break
        self.facts, self.ranked = survey.facts, survey.ranked()
        self.change_of_direction = survey.change_of_direction
        if not self.ranked:
            why = f": {self.facts[0].name}: {self.facts[0].left_out}" if self.facts else ""
            raise InputError(f"there are no frames to combine{why}")
        given = None if reporter.cancelled else options.reference
        if given is not None and given not in self.ranked:
            why = self.facts[given].left_out if given < len(self.facts) else ""
            cause = why or f"choose from 0 to {len(self.facts) - 1}"
            raise InputError(f"frame {given} cannot be the reference: {cause}")
        self.refer_to(self.ranked[0] if given is None else given)

    def refer_to(self, number: int) -> None:
        self.reference = next(self._frames([number]))
        self._bottom_up = self.reference.metadata.bottom_up
        metadata = replace(self.reference.metadata, mosaic=False, bayer=None)
        self.examination = Examination(self._picture(self.reference), metadata)

    def _picture(self, frame: Frame) -> Picture:
        if frame.fault:
            raise InputError(frame.fault)
        picture = Picture.of(frame.image, device=self.options.device)
        if picture.pixels.ndim > 3 or min(picture.shape) < _LEAST_SIDE:
            shape = describe(picture.unarrange(picture.pixels).shape)
            raise InputError(f"a frame is one picture, of {_LEAST_SIDE} px or more, not {shape}")
        if picture.channels == 1 and (pattern := self._pattern_of(picture, frame.metadata)):
            colours = demosaiced(fill_holes(picture.read())[0], pattern).cpu()
            picture = replace(picture, pixels=colours * picture.unit, channel_axis=2)
        self._row_orders[frame.number] = frame.metadata.bottom_up
        if self.is_flipped(frame.number):
            return replace(picture, pixels=picture.read().flip(-2).cpu() * picture.unit)
        return picture

    def is_flipped(self, number: int) -> bool:
        """Whether this frame and the reference state opposite orders of their rows."""
        return {self._row_orders[number], self._bottom_up} == {True, False}

    def _pattern_of(self, picture: Picture, metadata: Metadata) -> str:
        """A frame's own. For those that state none, the first grey frame settles it."""
        if self._pattern is None:
            examination, self._pattern = Examination(picture, metadata), metadata.bayer or ""
            if not self._pattern and examination.is_mosaic:
                self._pattern = likeliest_pattern(examination.sample)
                self.notes.append(f"the mosaic has no stated colours: {self._pattern} is assumed")
        return metadata.bayer or self._pattern

    def read(self, numbers: Collection[int] | None) -> Iterator[tuple[int, Picture]]:
        for frame in self._frames(self.ranked if numbers is None else numbers):
            yield frame.number, conformed(self._picture(frame), self.examination.picture)

    def kept(self, ranked: list[int], usual: float = 1.0, most: float = math.inf) -> list[int]:
        """The best of these: the share that was asked for, or else the `usual` one."""
        share = self.options.keep
        count = share * len(ranked) if share else min(usual * len(ranked), most)
        return ranked[: max(2, round(count))]
