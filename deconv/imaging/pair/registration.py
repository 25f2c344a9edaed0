"""Lining up a sharp picture with a blurry one: a guess, refined from coarse to fine."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from operator import attrgetter

import numpy as np
import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur.kernels import centroid, odd, reach
from deconv.imaging.pair import guesses
from deconv.imaging.pair.agreement import Agreement, agreement
from deconv.imaging.pair.gauss_newton import warp_steps
from deconv.imaging.pair.misfit import Misfit, despeckled
from deconv.imaging.pair.rough import smallest_kernel, without_haze
from deconv.imaging.pair.warp import Matrix, Warp, points_over, shrinking
from deconv.imaging.picture.filters import (
    block_mean,
    dilate,
    fill_holes,
    gaussian_blur,
    resize,
    sampled,
)
from deconv.imaging.picture.regions import region_window
from deconv.operators.convolution import convolve_same, pad_to
from deconv.options import Region
from deconv.solvers.reporter import Reporter

_COARSEST = 112  # the side from which a guess is refined
_FINEST = 700  # a longer side gives the warp no more exactly
_ALIASING = 1.4  # a sharp picture that is this much finer has to be averaged with care
_SMALLEST_OVERLAP = 12
# Resampling softens the sharp picture, so a smaller distortion than this is left alone.
_NEGLIGIBLE_PIXELS = 0.4
_DOUBTFUL_WARP = 0.05  # of the blur's reach, and a pixel: less has to predict better than a shift
_LEAST_LIKENESS = 0.6
_PLAIN_MATCH = 0.9
_SMALLEST_SEARCHED = 40  # a smaller picture would match somewhere at some turn, whatever it shows
_ALL_IN_PLACE = 0.85  # with a lower mean trust, another guess may line up more of the picture
_LEAST_WEIGHT = 0.05  # a part that does not fit yet still pulls, or it would never come into line
_SMOOTHINGS = 0.8, 2.0  # the finest detail tells most, unless noise is all that a blur left of it
UNRELATED = (
    "the two pictures do not show the same scene, or too little of it: "
    "shoot both from one place, with detail all over"
)


@dataclass(frozen=True)
class Alignment:
    """The warp over a `box` of the blurry picture.

    Attributes
    ----------
    blur_reach : a bound, in pixels.
    agreement : how well a kernel that was fitted to half of the box predicts the other half.
    trust : a map of any size over the box, as in `Misfit`.
    """

    warp: Warp
    box: Region
    blur_reach: int = 0
    agreement: Agreement = field(default_factory=Agreement)
    trust: Tensor | None = None

    @property
    def is_a_shift(self) -> bool:
        """The larger the blur, the less exactly a warp can be measured."""
        return self.warp.distortion < max(_NEGLIGIBLE_PIXELS, 0.015 * self.blur_reach)

    def snapped(self) -> "Alignment":
        """A shift by whole pixels if that will do, since resampling softens a picture."""
        return replace(self, warp=self.warp.as_shift()) if self.is_a_shift else self

    @property
    def is_settled(self) -> bool:
        """Whether no other guess needs to be tried."""
        whole = self.trust is not None and float(self.trust.mean()) > _ALL_IN_PLACE
        return self._is_a_plain_match or (self.agreement.is_clear and (whole or self.is_a_shift))

    @property
    def _is_a_plain_match(self) -> bool:
        """A small picture has few cells, but among so few shifts a close match is no chance."""
        covers = self.box[2] * self.box[3] > self.warp.shape[0] * self.warp.shape[1] / 2
        return covers and self.is_a_shift and self.agreement.median > _PLAIN_MATCH

    @property
    def holds(self) -> bool:
        return self.agreement.is_enough or self._is_a_plain_match

    @property
    def agreeing_area(self) -> float:
        return self.holds * self.agreement.share * self.box[2] * self.box[3]

    def within(self, box: Region) -> "Alignment":
        if self.trust is None:
            return replace(self, box=box)
        down, across = (
            (torch.linspace(0, box[i + 2], 128, device=self.trust.device) + box[i] - self.box[i])
            * (n / self.box[i + 2])
            - 0.5
            for i, n in zip((1, 0), self.trust.shape, strict=True)
        )
        return replace(
            self, box=box, trust=sampled(self.trust[None], down[:, None], across, "bilinear")[0]
        )


def _shrunk(shot: Tensor, factor: int) -> Tensor:
    """Until enough pixels are averaged, outliers would drown the edges."""
    return block_mean(despeckled(shot) if factor < 4 else shot, factor)


def _factors(shape: tuple[int, ...]) -> list[int]:
    factors = [1]
    while max(shape) > 1.5 * _COARSEST * factors[0] and min(shape) >= 96 * factors[0]:
        factors.insert(0, 2 * factors[0])
    return factors


@dataclass(frozen=True)
class Registration:
    """Of two grey pictures. Unless it `may_bend` with a lens, the warp is a homography.

    The sharp one `is_drawn` if it consists of flat squares, as a chart does.
    """

    sharp: Tensor
    blurry: Tensor
    may_bend: bool = True
    is_drawn: bool = False

    def _shot(self, found: Alignment, factor: int) -> Tensor:
        return _shrunk(self.blurry[region_window(found.box, self.blurry.shape)], factor)

    def _scene(self, found: Alignment, factor: int) -> tuple[Tensor, Tensor]:
        """The sharp picture as the shrunk box would show it, and 1 where it has pixels."""
        exact = found.warp.fineness(found.box) > _ALIASING
        scene = found.warp.view(self.sharp, found.box, factor, exact=exact, drawn=self.is_drawn)
        return fill_holes(scene), pad_to(scene.isfinite().float()[1:-1, 1:-1], scene.shape, [1, 1])

    def _pass(self, found: Alignment, shot: Tensor, factor: int, size: int) -> Alignment:
        """Fit a kernel, then the warp between the blurred sharp picture and the blurry one."""
        scene, inside = self._scene(found, factor)
        trust = found.trust
        if trust is None:
            calm = gaussian_blur(torch.stack([shot, scene]), 1.5)
            trust = Misfit.of(calm[0], calm[1], inside, None, degree=1).trust
        kernel = smallest_kernel(scene, shot, inside * resize(trust, shot.shape), (size, size))
        kernel = without_haze(kernel, least=0.02, most=0.2)
        if not kernel.any():
            raise InputError(UNRELATED)
        predicted = convolve_same(scene, kernel)
        known = 1 - dilate(1 - inside, min(max(reach(kernel, 0.95)) + 1, min(shot.shape) // 5))
        misfit = Misfit.of(shot, predicted, known, trust, degree=2)
        bent = self.may_bend and (bool(found.warp.bend) or None)
        weights = known * resize(misfit.trust, shot.shape).clamp_min(_LEAST_WEIGHT)
        steps, bent = warp_steps(predicted, misfit.evened(shot), weights, bent)
        left, top, width, height = found.box
        points = points_over((left, top, width // factor * factor, height // factor * factor), 9)
        lines = (torch.linspace(0, n - 1, 9, device=shot.device) for n in steps.shape[1:])
        moves = sampled(steps, next(lines)[:, None], next(lines), "bilinear").flatten(1).T.cpu()
        targets = found.warp(points + factor * (moves.numpy() - centroid(kernel)))
        if not np.isfinite(targets).all():
            raise InputError(UNRELATED)
        return replace(
            found,
            warp=found.warp.through(points, targets, bent=bent),
            blur_reach=(max(reach(kernel, 0.99)) + 2) * factor,
            trust=misfit.trust,
        )

    def _size(self, found: Alignment, factor: int) -> int:
        shortest = min(found.box[2:])
        if not found.blur_reach:
            return odd(min(shortest / 3, 180) / factor + 2)
        return odd(min(2.2 * found.blur_reach, shortest / 2) / factor)

    def refined(self, found: Alignment, factor: int, passes: int) -> Alignment:
        shot = self._shot(found, factor)
        size, points = self._size(found, factor), points_over(found.box, 3)
        for _ in range(passes):
            before, found = found.warp, self._pass(found, shot, factor, size)
            steps = (found.warp(points) - before(points)) / before.fineness(found.box)
            change = np.hypot(*(steps - steps[4]).T).max()
            if not change < min(found.box[2:]) / 4:
                raise InputError(UNRELATED)
            if change < 0.15 * factor:
                break
        return found

    def _tested(self, found: Alignment, factor: int) -> Alignment:
        shot = self._shot(found, factor)
        (scene, inside), size = self._scene(found, factor), self._size(found, factor)
        blocks = 4 if 6 * size < min(shot.shape) else 2  # of a chessboard, each wider than the blur
        rows, columns = (torch.arange(n, device=shot.device) * blocks // n for n in shot.shape)
        half = (rows[:, None] + columns) % 2
        trust = 1 if found.trust is None else resize(found.trust, shot.shape)
        kernel = smallest_kernel(scene, shot, inside * trust * half, (size, size))
        unseen = (1 - dilate(1 - inside, min(size // 3, min(shot.shape) // 5))) * (1 - half)
        predicted = convolve_same(scene, kernel)
        each = (Agreement.of(predicted, shot, unseen, sigma) for sigma in _SMOOTHINGS)
        best = next(each)
        return replace(
            found, agreement=best if best.is_clear else max(best, *each, key=attrgetter("cells"))
        )

    def checked(self, guess: Matrix) -> Alignment:
        """Refined at the two coarsest scales, and tested. A hopeless guess agrees to 0."""
        warp = Warp(guess, tuple(self.blurry.shape))
        box = warp.overlap(self.sharp.shape)
        found = Alignment(warp, box or warp.whole)
        if not box or min(box[2:]) < _SMALLEST_OVERLAP:
            return found
        factors = _factors(box[2:])[:2]
        try:
            found = self.refined(found, factors[0], 8)
            found = self._tested(self.refined(found, factors[-1], 6), factors[-1])
        except InputError:
            return found
        if found.is_a_shift or found.warp.distortion > 1 + _DOUBTFUL_WARP * found.blur_reach:
            return found
        shifted = self._tested(replace(found, warp=found.warp.as_shift()), factors[-1])
        return max(shifted, found, key=lambda each: each.agreement.median)

    def finished(self, found: Alignment, reporter: Reporter) -> Alignment:
        """From the third scale on, as far as the warp needs."""
        if not found.holds:
            raise InputError(UNRELATED)
        for factor in (factors := _factors(found.box[2:]))[2:]:
            settled = found.is_a_shift and factor <= 2
            if (
                settled
                or max(found.box[2:]) > 2 * factor * _FINEST
                or reporter.nth(factors.index(factor), len(factors))()
            ):
                break
            found = self.refined(found, factor, 3)
        return found

    def likeness(self, found: Alignment) -> float:
        """The correlation of the two pictures' coarse edges."""
        factor = _factors(found.box[2:])[0]
        scene, inside = self._scene(found, factor)
        calm = gaussian_blur(torch.stack([scene, self._shot(found, factor)]), 2)
        return agreement(calm[0], calm[1], inside > 0)

    def near_guess(self) -> Matrix:
        factor = _factors((max(self.blurry.shape), min(*self.sharp.shape, *self.blurry.shape)))[0]
        guess = guesses.nearby(block_mean(self.sharp, factor), _shrunk(self.blurry, factor))
        return np.asarray(shrinking(factor) @ guess @ np.linalg.inv(shrinking(factor)))

    def _guesses(self) -> Iterator[Matrix]:
        yield self.near_guess()
        if min(*self.sharp.shape, *self.blurry.shape) < _SMALLEST_SEARCHED:
            return
        if (guess := guesses.by_features(self.sharp, self.blurry)) is not None:
            yield guess
        yield from guesses.by_correlation(self.sharp, self.blurry)

    def of_any_view(self, reporter: Reporter) -> Alignment:
        tried = []
        for guess in self._guesses():
            tried.append(self.checked(guess))
            if tried[-1].is_settled or reporter():
                break
        return self.finished(max(tried, key=lambda found: found.agreeing_area), reporter)


def register(sharp: Tensor, blurry: Tensor, reporter: Reporter) -> tuple[Warp, int]:
    """The homography between shots that nearly line up, and a bound on the blur's reach."""
    registration = Registration(sharp, blurry, may_bend=False)
    found = registration.checked(registration.near_guess())
    # A frame that hot air has rippled still shows the scene, though no kernel explains it.
    if found.holds or registration.likeness(found) < _LEAST_LIKENESS:
        found = registration.finished(found, reporter)
    return found.snapped().warp, found.blur_reach
