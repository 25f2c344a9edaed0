"""Capture sharpening: undoing a soft lens, only where its detail stands above the grain."""

import math

import torch
from torch import Tensor
from torch.nn.functional import fold

from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.soft_lens import SoftLens, fringe_shifts, gaussian_lines, outward
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import fill_holes, gaussian_blur, luminance, quantiles, sampled
from deconv.imaging.picture.tone import CAMERA_CURVE, NEARLY_CLIPPED, SRGB
from deconv.imaging.restore.method import Method, Restored, Tile
from deconv.operators.convolution import FourierGrid, extend, fast_size, power, window
from deconv.options import Options
from deconv.progress import Status

_BLOCK = 16  # detail is told from grain within blocks of this side, which overlap by half
_HOP = _BLOCK // 2
_DAMPING = 0.0005  # the weight of the gradients in the inverse filter
_WIDTH_STEP = 0.2  # in px: between filters this far apart in σ, a blend is as good as a filter
_ROUNDING = 0.003  # what 8 bits and JPEG add to the grain of any detail
_QUIET_SHARE = 0.1  # the quietest blocks show the grain,
_LOUDEST = 0.012  # unless they are louder than this, when they are texture too
_CAUTION = 2.0  # detail counts by half where it is this many times the amplified grain
_MOST_DARKENING = 0.7  # a pixel that lost more of its light would draw a black line by an edge
_GUIDED = 1.2  # the σ within which colour is made to follow brightness,
_FAINT = 0.02  # where that has more contrast than this
_COLOUR_DETAIL = 0.7  # JPEG and demosaicing leave no finer detail in colour than this σ


def suits(examination: Examination, blur: Blur | None, options: Options) -> bool:
    """Whether the blur is a soft lens's, and the caller has asked for no other method."""
    asked = options.changed().keys() & {"method", "prior", "model", "noise", "background"}
    apart = examination.is_mosaic or examination.metadata.separate_channels
    return bool(blur and not asked and not apart and SoftLens.of(blur))


def _window(device: torch.device) -> Tensor:
    """The squares of these add up to 1 over the blocks that share a pixel."""
    line = ((torch.arange(_BLOCK, device=device) + 0.5) * math.pi / _BLOCK).sin()
    return line.outer(line)


def _blocks(planes: Tensor) -> Tensor:
    return planes.unfold(-2, _BLOCK, _HOP).unfold(-2, _BLOCK, _HOP)


def _spectra(blocks: Tensor) -> Tensor:
    """Without each block's mean, and scaled so that white noise has its variance as its power."""
    detail = (blocks - blocks.mean((-2, -1), keepdim=True)).mul_(_window(blocks.device) / _HOP)
    return FourierGrid((_BLOCK, _BLOCK)).forward(detail)


def _joined(spectra: Tensor, shape: tuple[int, ...]) -> Tensor:
    blocks = FourierGrid((_BLOCK, _BLOCK)).inverse(spectra).mul_(_window(spectra.device) * _HOP)
    return fold(blocks.flatten(2).flatten(0, 1).T, shape, _BLOCK, stride=_HOP)[0]


def _grain(grey: Tensor) -> Tensor:
    """The power spectrum of the quietest blocks in (crop, row, column). Clipping hides grain."""
    if min(grey.shape[1:]) < _BLOCK:
        return grey.new_zeros(())
    blocks = _blocks(grey).flatten(0, 2)
    levels = blocks.mean((1, 2))
    blocks = blocks[(levels > 1 - NEARLY_CLIPPED) & (levels < NEARLY_CLIPPED)]
    if not len(blocks):
        return grey.new_zeros(())
    powers = power(_spectra(blocks))
    loudness = powers.mean((1, 2))
    quiet = loudness <= quantiles(loudness, _QUIET_SHARE)[0]
    return powers[quiet].mean(0).clamp_max(_LOUDEST**2)


def _transfers(sigmas: Tensor, grid: FourierGrid, reach: int) -> Tensor:
    """(..., row, column): each Gaussian's, which is real."""
    lines = gaussian_lines(sigmas, reach)
    steps = torch.arange(-reach, reach + 1, device=sigmas.device)
    down, across = (
        lines @ (2 * math.pi * steps[:, None] * f.flatten()).cos()
        for f in grid.frequencies(sigmas.device)
    )
    return down[..., None] * across[..., None, :]


def _with_guided_colours(shot: Tensor) -> Tensor:
    """A guided filter (He, Sun and Tang 2013) takes out the thin fringes that no shift can."""
    grey = luminance(shot)
    tints, mean = shot - grey, gaussian_blur(grey, _GUIDED)
    usual = gaussian_blur(tints, _GUIDED)
    variance = gaussian_blur(grey.square(), _GUIDED).sub_(mean.square()).clamp_min_(0)
    slopes = (gaussian_blur(tints * grey, _GUIDED) - usual * mean) / (variance + _FAINT**2)
    return usual.addcmul_(slopes, grey - mean).add_(grey)


class LensMethod(Method):
    """An inverse filter on brightness, of whose change each block keeps what is not grain.

    Brightness is never smoothed, so grain, skin and what is out of focus stay as they were shot.
    """

    label = "the lens method"
    uses = ("strength", "sigma")
    undoes_curve = takes_fields = True

    def prepare(self) -> None:
        lens = self.blur and SoftLens.of(self.blur)
        assert lens
        self.lens, self.range = lens, self.examination.tonal_range
        self._curve = CAMERA_CURVE if self.curve == SRGB else self.curve
        if self.options.sigma is None:
            sample = self.range.to_working(self.examination.sample)
            grain = _grain(luminance(sample.movedim(1, 0)))
        else:
            given = self.picture.noise_in_units(self.options.sigma) / self.range.span
            grain = torch.tensor(given**2, device=self.picture.device)
        self.settings["sigma"] = float(grain.mean().sqrt()) * self.range.span * self.picture.unit
        self._noise = _CAUTION * self.options.strength * (grain + _ROUNDING**2)

    def margins(self) -> list[int]:
        return [2 * (self.lens.reach + _BLOCK)] * 2

    def __call__(self, tile: Tile) -> Restored:
        shape = tile.frame.shape[1:]
        # Every tile's blocks lie on one lattice, and the margin keeps its far sides apart.
        start = [_BLOCK + at % _HOP for at in tile.corner]
        padded = [
            _HOP * fast_size(-(-(n + s + _BLOCK) // _HOP))
            for n, s in zip(shape, start, strict=True)
        ]
        shot = extend(self.range.to_working(fill_holes(tile.frame)), padded, start)
        down, across = (
            torch.arange(n, device=shot.device) + (at - s)
            for n, at, s in zip(padded, tile.corner, start, strict=True)
        )
        places = outward(down[:, None], across, self.lens.frame)
        shot = self._without_fringes(shot, places) if self.lens.fringes else shot
        shot += self._change(luminance(shot), self.lens.sigmas(places))
        shot = _with_guided_colours(shot) if self.lens.fringes else shot
        return self.range.from_working(shot[window(shape, start)]), Status.CONVERGED

    def _without_fringes(self, shot: Tensor, places: Tensor) -> Tensor:
        down, across = (torch.arange(n, device=shot.device) for n in shot.shape[1:])
        for channel, fringe in zip((0, 2), self.lens.fringes, strict=True):
            y, x = fringe_shifts(fringe, places)
            moved = sampled(shot[channel, None], y.add_(down[:, None]), x.add_(across))[0]
            shot[channel] += gaussian_blur(moved - shot[channel], _COLOUR_DETAIL)
        return shot

    def _inverted(self, grey: Tensor, sigmas: Tensor) -> Tensor:
        """Each pixel blends the two inverse filters that are nearest to its own width."""
        grid, light = FourierGrid(grey.shape), torch.zeros_like(grey)
        spectrum = grid.forward(shot := self._curve.to_light(grey))
        damping = _DAMPING * self.options.strength * grid.laplacian(grey.device)
        steps = (sigmas - self.lens.middle) / _WIDTH_STEP
        for step in range(round(float(steps.min().floor())), round(float(steps.max().ceil())) + 1):
            sigma = grey.new_tensor([self.lens.middle + step * _WIDTH_STEP])
            transfer = _transfers(sigma, grid, self.lens.reach)[0]
            inverted = grid.inverse(spectrum * (transfer / (transfer**2 + damping)))
            light.addcmul_(inverted, (1 - (steps - step).abs()).clamp_min_(0))
        return self._curve.to_values(light.clamp_min_(shot - _MOST_DARKENING * shot.abs()))

    def _change(self, grey: Tensor, sigmas: Tensor) -> Tensor:
        """Weighted at each block and frequency as by an empirical Wiener filter."""
        change = self._inverted(grey, sigmas) - grey
        passed = _transfers(
            _blocks(sigmas)[..., _HOP, _HOP], FourierGrid((_BLOCK, _BLOCK)), self.lens.reach
        )
        detail = power(_spectra(_blocks(grey))).mul_(passed.square_())
        return _joined(_spectra(_blocks(change)).mul_(detail / (detail + self._noise)), grey.shape)
