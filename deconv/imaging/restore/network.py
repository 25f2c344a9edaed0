"""Restoring a photograph with the network, in passes that each start from a fit to the data."""

import math
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import block_mean, fill_holes, resize
from deconv.imaging.picture.noise import impulse_tolerance, is_white, without_impulses
from deconv.imaging.picture.tiles import USUAL_BYTES_PER_PIXEL
from deconv.imaging.picture.tone import ToneCurve
from deconv.imaging.priors.network.capture import Capture, Conditions
from deconv.imaging.priors.network.restorer import STRIDE, Restorer, stride_grid
from deconv.imaging.restore.colours import with_white_lamps, without_new_hues
from deconv.imaging.restore.curves import prior_odds
from deconv.imaging.restore.method import Method, Restored, Tile
from deconv.operators.convolution import FourierGrid, Window, extend, power, window
from deconv.options import Options
from deconv.progress import Status
from deconv.solvers.driver import State, minimise

# Up to each number of pixels: the steps of the first estimate, and the network's passes.
_EFFORT = ((600_000, 12, 4), (math.inf, 5, 2))
# The tiles of a field overlap much.
_FIELD_EFFORT = (5, 3)
# The pixels that must remain: of any blur, and of a blind one and its picture's side.
_WIDE, _SOFT, _LARGE = 40, 16, 900
_NOTHING_LEFT = 2e-4
_FEW_PASSES = 2
_GAUGED_SIDE, _LEAST_GAUGED_SIDE, _MOST_GAUGED = 96, 12, 40
_DOUBTFUL, _CAUTION = 0.3, 0.7
_LOUDEST, _INVISIBLE = 0.5, 0.01


@dataclass(frozen=True)
class _PassState(State[Tensor]):
    first: bool = False


@dataclass(frozen=True)
class _Passes:
    network: Restorer

    def init(self, capture: Capture, start: Tensor) -> _PassState:
        return _PassState(start, start.new_tensor(torch.inf), first=True)

    def step(self, capture: Capture, state: _PassState) -> _PassState:
        """The objective is only shown: the squared size of the step."""
        scene = self.network.improve(capture, state.estimate, first=state.first)
        return _PassState(scene, (scene[..., ::7, :] - state.estimate[..., ::7, :]).square().mean())


def _as_batch(frames: Tensor) -> Tensor:
    """(..., channel, row, column) for a network that knows only grey and three colours."""
    return frames.reshape(-1, 3 if frames.shape[-3] == 3 else 1, *frames.shape[-2:])


def _shrink_for(blur: Blur, side: int) -> int:
    """A very wide, smooth blur leaves no fine detail, and is undone better in a smaller picture.

    So is a narrower one that was found blind in a large picture: it includes the lens's softness,
    and undoing that at full size turns noise into worms.
    """
    kernel = blur.central
    width = max(kernels.extent(kernel))
    most = max(width // _WIDE, min(width // _SOFT, side // _LARGE) if blur.doubt else 1)
    grid = FourierGrid(kernel.shape)
    passed, (down, across) = power(grid.transfer(kernel)), grid.frequencies(kernel.device)
    for shrink in range(most, 1, -1):
        beyond = down.abs().maximum(across) > 0.5 / shrink
        if (passed * beyond).sum() < _NOTHING_LEFT * beyond.sum():
            return shrink
    return 1


class NetworkMethod(Method):
    label = "the network"
    uses = ("strength", "sigma", "iterations")
    undoes_curve = True
    prior: Restorer

    def __init__(
        self,
        seen: Examination,
        blur: Blur | None,
        curve: ToneCurve,
        options: Options,
        prior: Restorer,
        doubt: float = 0.0,
    ) -> None:
        self.doubt = doubt
        super().__init__(seen, blur, curve, options, prior)

    def prepare(self) -> None:
        self.range, given = self.seen.tonal_range, self.options.sigma
        sigma = (
            self._gauged if given is None else self.picture.noise_in_units(given) / self.range.span
        )
        self.settings["sigma"] = sigma * self.range.span * self.picture.unit
        # A wrong kernel turns a camera's blotchy noise into grain, sooner than white noise.
        caution = 1 + _CAUTION * self.doubt * (given is None and prior_odds(self.seen) > 0)
        self.sigma = min(caution * sigma * self.options.strength**0.5, _LOUDEST)
        self.shrink = _shrink_for(self.blur, min(self.picture.shape)) if self.blur else 1
        self.bytes_per_pixel = USUAL_BYTES_PER_PIXEL / min(self.shrink, 2.5) ** 2
        pixels = math.prod(self.picture.shape) / self.shrink**2
        self.steps, passes = next(effort for limit, *effort in _EFFORT if pixels <= limit)
        if self.blur and self.blur.grid != (1, 1):
            self.steps, passes = min(self.steps, _FIELD_EFFORT[0]), min(passes, _FIELD_EFFORT[1])
        self.passes = self.options.iterations or (passes if self.blur else _FEW_PASSES)

    def briefly(self) -> Self:
        """The same in few passes, unless their number was given."""
        brief = copy(self)
        brief.passes = self.options.iterations or _FEW_PASSES
        return brief

    @property
    def noise_is_white(self) -> bool:
        return is_white(self._gauged, self.seen.white_noise / self.range.span)

    @cached_property
    def _gauged(self) -> float:
        """The noise's deviation in the working range, with what JPEG and demosaicing added."""
        sample = self.range.to_working(fill_holes(self.seen.sample))
        side = min(_GAUGED_SIDE, *sample.shape[-2:])
        if side < _LEAST_GAUGED_SIDE:
            return self.seen.white_noise / self.range.span
        crops = sample.unfold(2, side, side).unfold(3, side, side).movedim(1, 3).flatten(0, 2)
        crops = _as_batch(crops[:: -(-len(crops) // _MOST_GAUGED)])
        tolerance = impulse_tolerance(self.blur.central if self.blur else crops.new_ones(1, 1))
        rough = self.seen.white_noise / self.range.span
        gauged = self.prior.gauge(without_impulses(crops, rough, tolerance))
        return float(gauged.exp().mean())

    def __call__(self, tile: Tile, kernel: Tensor | None) -> Restored:
        if self.shrink == 1 or kernel is None:
            return self._restore(tile, kernel)
        shape, shrink = tile.frame.shape[1:], self.shrink
        start = [at % shrink for at in tile.corner]
        whole = [n + at + -(n + at) % shrink for n, at in zip(shape, start, strict=True)]
        small = block_mean(extend(tile.frame, whole, start), shrink)
        corner = [at // shrink for at in tile.corner]
        image, status = self._restore(
            Tile(small, corner, tile.reporter), resampled(kernel, 1 / shrink)
        )
        return resize(fill_holes(image), whole, "bicubic")[window(shape, start)], status

    def _restore(self, tile: Tile, kernel: Tensor | None) -> Restored:
        frames = _as_batch(self.range.to_working(tile.frame).clamp_(-2, 12))
        capture, inside = self._capture(
            frames, tile, frames.new_ones(1, 1) if kernel is None else kernel
        )

        def settled(earlier: Tensor, later: Tensor) -> bool:
            change = later[inside].clamp(0, 1) - earlier[inside].clamp(0, 1)
            return bool(change.square().mean().sqrt() < max(3 * self.sigma, _INVISIBLE))

        start = capture.start(self.steps if self.blur else 1, tile.reporter.part(0, 0.25))
        if tile.reporter.cancelled:
            return tile.frame, Status.CANCELLED
        solution = minimise(
            capture,
            start,
            _Passes(self.prior),
            iterations=self.passes,
            settled=settled,
            callback=tile.reporter.part(0.25, 1),
        )
        # How far a lamp is above white is only a guess.
        ceiling = capture.conditions.ceiling
        scene = solution.estimate[inside].clamp_max(ceiling)
        if self.doubt > _DOUBTFUL and kernel is not None:
            scene = without_new_hues(scene, capture.values[inside], max(kernel.shape))
        scene = with_white_lamps(scene, capture.values[inside] / ceiling)
        return self.range.from_working(scene.reshape(tile.frame.shape)), solution.status

    def _capture(self, frames: Tensor, tile: Tile, kernel: Tensor) -> tuple[Capture, Window]:
        """The frames in the middle of a grid, on the same lattice of strides in every tile."""
        shape = frames.shape[-2:]
        grid = stride_grid([n + m + STRIDE for n, m in zip(shape, kernel.shape, strict=True)])
        top, left = (
            (total - n) // 2 - ((total - n) // 2 - at + STRIDE // 2) % STRIDE + STRIDE // 2
            for total, n, at in zip(grid.shape, shape, tile.corner, strict=True)
        )
        ceiling = (self.seen.tonal_ceiling - self.range.black) / self.range.span
        facts = (
            self.sigma / self.shrink**0.5,
            self.doubt,
            ceiling,
            impulse_tolerance(kernel),
        )
        sigma, doubt, white, tolerance = (frames.new_full((len(frames), 1, 1, 1), x) for x in facts)
        conditions = Conditions(self.curve, sigma, doubt, white, tolerance)
        transfer = grid.transfer(kernel).expand(len(frames), 1, -1, -1)
        capture = Capture(frames, grid, (top, left), transfer, conditions)
        return capture, window(shape, (top, left))
