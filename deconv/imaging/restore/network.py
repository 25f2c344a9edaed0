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
from deconv.imaging.blur.layers import MANY_LAYERS
from deconv.imaging.blur.local import LocalBlur
from deconv.imaging.picture.filters import as_batch, block_mean, fill_holes, resize
from deconv.imaging.picture.noise import impulse_tolerance, is_white
from deconv.imaging.picture.tiles import USUAL_BYTES_PER_PIXEL
from deconv.imaging.priors.network.deconvolutions import Conditions, Deconvolutions
from deconv.imaging.priors.network.restorer import STRIDE, Restorer, stride_grid
from deconv.imaging.restore.colours import with_white_highlights, without_new_hues
from deconv.imaging.restore.curves import prior_odds
from deconv.imaging.restore.method import Method, Restored, Tile
from deconv.operators.convolution import FourierGrid, extend, power, window
from deconv.progress import Status
from deconv.solvers.driver import State, minimise

# Up to each number of pixels: the steps of the first estimate, and the network's passes.
_EFFORT = ((600_000, 12, 4), (math.inf, 5, 2))
_FIELD_EFFORT = (5, 3)  # the same for a field, whose tiles overlap much
_LAYERED_EFFORT = (1, 2)  # and for many layers, whose errors more of either would only sharpen
_FEW_UNCERTAINTY = 0.2  # much detail bears out each kernel of a few layers,
_MANY_UNCERTAINTY = 0.7  # but many stand for a blur that changes throughout
LAYERED_TOLERANCE = 12.0  # leaves room for the thin lines of a sharp layer
_FEW_PASSES = 2  # enough for denoising, and beside a second prior
_LAYERS_PER_DOUBLING = 12  # so many layers take as much memory as all the rest
_LEAST_WIDTH = 40  # a picture is shrunk only while any blur stays this wide,
_LEAST_BLIND_WIDTH = 16  # or a blind one this wide,
_LEAST_BLIND_SIDE = 900  # in a picture whose side stays this long
_NOTHING_LEFT = 2e-4  # the kernel's mean power at the frequencies that shrinking would lose
_UNCERTAIN = 0.3  # from this uncertainty on, a kernel rings in colour
_CAUTION = 0.7  # each unit of uncertainty raises a camera's noise by this share
_LOUDEST = 0.5  # the network has learned nothing about more noise than this
_INVISIBLE = 0.01  # a last pass that changes less than this has converged


@dataclass(frozen=True)
class _PassState(State[Tensor]):
    first: bool = False


@dataclass(frozen=True)
class _Passes:
    network: Restorer

    def init(self, deconvolutions: Deconvolutions, start: Tensor) -> _PassState:
        return _PassState(start, start.new_tensor(torch.inf), first=True)

    def step(self, deconvolutions: Deconvolutions, state: _PassState) -> _PassState:
        """The objective is only shown: the squared size of the step."""
        scene = self.network.improve(deconvolutions, state.estimate, first=state.first)
        return _PassState(scene, (scene[..., ::7, :] - state.estimate[..., ::7, :]).square().mean())


def layered_uncertainty(layers: int) -> float:
    """On layers the network is trained with these two alone."""
    return _MANY_UNCERTAINTY if layers >= MANY_LAYERS else _FEW_UNCERTAINTY


def _shrink_for(blur: Blur, side: int) -> int:
    """A very wide, smooth blur leaves no fine detail, and is undone better in a smaller picture.

    So is a narrower one that was found blind in a large picture: it includes the lens's softness,
    and undoing that at full size turns noise into worms.
    """
    kernel = blur.central
    width = max(kernels.extent(kernel))
    most = max(
        width // _LEAST_WIDTH,
        1 if blur.is_measured else min(width // _LEAST_BLIND_WIDTH, side // _LEAST_BLIND_SIDE),
    )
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
    undoes_curve = takes_layers = True
    prior: Restorer

    def prepare(self) -> None:
        self.range, given = self.examination.tonal_range, self.options.sigma
        self.uncertainty = 0.0
        layered = bool(self.blur and self.blur.is_layered)
        each = self.blur.each_layer() if self.blur else []
        if layered:
            self.uncertainty = layered_uncertainty(len(each))
        elif self.blur and self.blur.central.numel() > 1:
            # Even a given kernel may be an estimate, or be right for only a part of the picture.
            measured = self.setup.pilot_crop().uncertainty(self.curve)
            self.uncertainty = max(self.blur.uncertainty, measured)
        span = self.range.span
        sigma = self._total_noise if given is None else self.picture.noise_in_units(given) / span
        self.settings["sigma"] = sigma * self.range.span * self.picture.unit
        # A wrong kernel turns a camera's blotchy noise into grain, sooner than white noise.
        caution = 1 + _CAUTION * self.uncertainty * (
            given is None and prior_odds(self.examination) > 0
        )
        self.sigma = min((1 if layered else caution) * sigma * self.options.strength**0.5, _LOUDEST)
        self.shrink = min((_shrink_for(x, min(self.picture.shape)) for x in each), default=1)
        self.bytes_per_pixel = USUAL_BYTES_PER_PIXEL / min(self.shrink, 2.5) ** 2
        pixels = math.prod(self.picture.shape) / self.shrink**2
        self.steps, passes = next(effort for limit, *effort in _EFFORT if pixels <= limit)
        if self.blur and self.blur.grid != (1, 1):
            self.steps, passes = min(self.steps, _FIELD_EFFORT[0]), min(passes, _FIELD_EFFORT[1])
        if layered:
            if len(each) >= MANY_LAYERS:
                self.steps, passes = _LAYERED_EFFORT
            self.bytes_per_pixel *= 1 + len(each) / _LAYERS_PER_DOUBLING
        self.passes = self.options.iterations or (passes if self.blur else _FEW_PASSES)

    def briefly(self) -> Self:
        """The same in few passes, unless their number was given."""
        brief = copy(self)
        brief.passes = self.options.iterations or _FEW_PASSES
        return brief

    @property
    def noise_is_white(self) -> bool:
        return is_white(self._total_noise, self.examination.white_noise / self.range.span)

    @cached_property
    def _total_noise(self) -> float:
        kernel = self.blur.central if self.blur else kernels.no_blur(self.examination.sample)
        return self.examination.total_noise(self.prior.gauge, kernel)

    def __call__(self, tile: Tile) -> Restored:
        if self.shrink == 1 or tile.blur is None:
            return self._restore(tile)
        shape, shrink = tile.frame.shape[1:], self.shrink
        start = [at % shrink for at in tile.corner]
        whole = [n + at + -(n + at) % shrink for n, at in zip(shape, start, strict=True)]
        small = block_mean(extend(tile.frame, whole, start), shrink)
        corner = [at // shrink for at in tile.corner]
        blur = tile.blur.shrunk(shrink, whole, start)
        image, status = self._restore(Tile(small, blur, corner, tile.reporter))
        return resize(fill_holes(image), whole, "bicubic")[window(shape, start)], status

    def _restore(self, tile: Tile) -> Restored:
        deconvolutions = self._deconvolutions(tile)
        model = deconvolutions.model

        def settled(earlier: Tensor, later: Tensor) -> bool:
            change = later[model.frame].clamp(0, 1) - earlier[model.frame].clamp(0, 1)
            return bool(change.square().mean().sqrt() < max(3 * self.sigma, _INVISIBLE))

        start = deconvolutions.start(self.steps if self.blur else 1, tile.reporter.part(0, 0.25))
        if tile.reporter.cancelled:
            return tile.frame, Status.CANCELLED
        solution = minimise(
            deconvolutions,
            start,
            _Passes(self.prior),
            iterations=self.passes,
            settled=settled,
            callback=tile.reporter.part(0.25, 1),
        )
        # How far a saturated highlight is above white is only a guess.
        scene = solution.estimate[model.frame].clamp_max(model.ceiling)
        shot = model.data[model.frame]
        if self.uncertainty > _UNCERTAIN:
            scene = without_new_hues(scene, shot, max(tile.kernel.shape))
        scene = with_white_highlights(scene, shot / model.ceiling)
        return self.range.from_working(scene.reshape(tile.frame.shape)), solution.status

    def _deconvolutions(self, tile: Tile) -> Deconvolutions:
        """Of the tile in the middle of a grid, on the same lattice of strides as every other."""
        frames = as_batch(self.range.to_working(tile.frame).clamp_(-2, 12))
        shape, blur = frames.shape[-2:], tile.blur or LocalBlur([tile.kernel])
        grid = stride_grid([n + m + STRIDE for n, m in zip(shape, blur.shape, strict=True)])
        top, left = (
            (total - n) // 2 - ((total - n) // 2 - at + STRIDE // 2) % STRIDE + STRIDE // 2
            for total, n, at in zip(grid.shape, shape, tile.corner, strict=True)
        )
        ceiling = (self.examination.tonal_ceiling - self.range.black) / self.range.span
        tolerance = impulse_tolerance(tile.kernel) if blur.masks is None else LAYERED_TOLERANCE
        sigma = self.sigma / self.shrink**0.5
        conditions = Conditions.of(frames, self.curve, sigma, self.uncertainty, ceiling, tolerance)
        return Deconvolutions(frames, blur.on_grid(grid, (top, left)), (top, left), conditions)
