"""One scene from a hand-held burst, whose frames each lost different detail.

A first scene comes from the sharpest frame alone. Then, tile by tile and by turns, each frame's
kernel is fitted to the scene, and the scene to all frames. A tile's kernels take up what one warp
for the whole frame leaves of roll and parallax.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.forward.kernel_fit import KernelFit, taper
from deconv.imaging.forward.model import ForwardModel
from deconv.imaging.frames.sequence import grey_of
from deconv.imaging.pair.registration import register
from deconv.imaging.pair.warp import Warp
from deconv.imaging.picture.filters import block_mean, dilate, fill_holes, gaussian_blur, luminance
from deconv.imaging.picture.noise import Noise
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.tiles import USUAL_BYTES_PER_PIXEL, Canvas, Span, restore_in_tiles
from deconv.imaging.picture.tone import NEARLY_CLIPPED, SRGB, ToneCurve
from deconv.operators.convolution import (
    FourierGrid,
    close_periodically,
    pad_to,
    power,
    resize_centred,
    window,
)
from deconv.operators.periodic import PeriodicConvolution
from deconv.progress import Progress
from deconv.solvers.conjugate import conjugate_gradients
from deconv.solvers.reporter import Reporter

Model = ForwardModel[PeriodicConvolution]

MOST_SHOTS = 16  # more add little, and each costs its own FFTs

_ROUNDS = 4  # of kernels and scene by turns
_FIRST_KERNEL_STEPS = 200  # from nothing, and in a wide window, a kernel narrows slowly
_KERNEL_STEPS = 50  # each round starts from the whole frame's kernels
_SPECK = 0.02  # of a kernel's peak: less is noise
_USUAL_TRUST = 0.05  # the whole frame's kernel counts as this share of a usual tile's detail
_TILE_SIDE = 220  # shows enough detail for a kernel, and little change of it
_TILE_MARGIN = 20  # beyond the kernel's reach
_LEAST_NOISE = 0.004  # what compression and resampling add
_SCENE_ERROR = 2.0  # times the reference's: such a misfit may be detail that the scene lacks
_DISTRUST = 4.0  # a larger one does not average out as noise does
_SCENE_STEPS = (2, 3)  # of conjugate gradients, between rounds and at the end
_SMOOTHING = 6.0  # against the noise, of how far the slopes may leave the first scene's
_KERNEL_ERROR = 0.05  # of one frame's weight: the same against the kernels' errors,
_KNEE = 0.02  # from this value of the Laplacian's spectrum on
_FREEDOM = 0.3  # between rounds the scene is held less, so that the kernels can move
_FIRST_SHARE = 0.25  # the first scene errs in other places, so some of it is kept
_WHOLE_SIDE = 900  # a frame's own kernel is fitted to this much of its middle
_DARK = 0.02  # keeps the ratio of two black pixels at 1
_THUMBNAIL_SIDE = 16  # in so small a copy, two frames differ in exposure but not in blur
_MOVED = 5.0  # in deviations of the misfit: beyond this, a frame shows something else,
_MOVED_CONTRAST = 0.25  # unless it is this share of the local contrast, since no kernel is exact


@dataclass(frozen=True)
class Shot:
    """A frame, and how it relates to the scene.

    Attributes
    ----------
    warp : from the scene's pixels to the frame's.
    gain : for each channel, what brings its values to the scene's.
    reach : a bound on its blur's, in pixels.
    """

    picture: Picture
    warp: Warp
    reach: int
    gain: Tensor | float = 1.0
    noise: float = 0.0

    @classmethod
    def of(cls, picture: Picture, scene: Picture, grey: Tensor) -> "Shot":
        """`grey` is the scene's. Raises an InputError if the frame shows another one."""
        own = grey_of(picture)
        warp, reach = register(grey, own * (grey.mean() / own.mean()), Reporter())
        shot = cls(picture, Warp(np.asarray(np.linalg.inv(warp.matrix), float), scene.shape), reach)
        factor = max(1, min(scene.shape) // _THUMBNAIL_SIDE)
        ours, theirs = (_thumbnail(x, factor) for x in (picture, scene))
        small = Warp(shot.warp.rescaled(factor), theirs.shape[1:])
        ours = torch.stack([small.apply(plane, small.shape) for plane in ours])
        # Blur keeps the mean of the light, and a change of exposure scales the values too.
        ours, theirs = (SRGB.to_values(x).flatten(1) + _DARK for x in (ours, theirs))
        gain = (theirs / ours).nanmedian(1).values.nan_to_num(1)[:, None, None]
        noise = Noise(own[window([512] * 2, [max(0, n // 2 - 256) for n in own.shape])][None]).white
        return replace(shot, gain=gain, noise=noise * float(gain.mean()))

    @classmethod
    def in_place(cls, picture: Picture) -> "Shot":
        return cls(picture, Warp(np.eye(3), picture.shape), 0)

    def part(self, corner: Sequence[int], shape: Sequence[int]) -> Tensor:
        """A box of the scene as this frame shows it, and NaN where it does not."""
        box, warp = self.warp.source_of(corner, shape, self.picture.shape)
        values = self.picture.read((), box) / self.picture.white
        values = torch.stack([warp.apply(plane, shape, corner) for plane in values])
        # A highlight that is clipped only here is still known in the other frames.
        clipped = (values >= NEARLY_CLIPPED) & (torch.as_tensor(self.gain) < 0.8)
        return ((values + _DARK) * self.gain - _DARK).masked_fill_(clipped, torch.nan)


def _thumbnail(picture: Picture, factor: int) -> Tensor:
    channels = (picture.read((), picture.channel_window(c)) for c in range(picture.channels))
    return torch.cat([block_mean(SRGB.to_light(x.div_(picture.white)), factor) for x in channels])


def fit_kernels(
    scene: Tensor, frames: Tensor, size: int, usual: Tensor | None = None, trust: float = 0.0
) -> Tensor:
    """For a grey scene and its frames. Where it is bare, they keep to the `usual` ones."""
    grid = FourierGrid([n + size // 2 for n in scene.shape])
    fade = taper(scene.shape, [max(8, size / 2)] * 2, scene.device)
    laplacian = grid.laplacian(scene.device)

    def spectrum(x: Tensor) -> Tensor:
        return grid.forward((x - (x * fade).sum((-2, -1), keepdim=True) / fade.sum()) * fade)

    sharp = spectrum(scene)
    auto, cross = power(sharp) * laplacian, sharp.conj() * laplacian * spectrum(frames)
    if usual is not None:
        weight = trust * scene.numel()
        auto, cross = auto + weight, cross + weight * grid.transfer(usual)
    steps = _FIRST_KERNEL_STEPS if usual is None else _KERNEL_STEPS
    fitted = KernelFit(grid, auto, cross, (size, size)).solve(usual, steps)
    each = (kernels.without_specks(k, _SPECK * float(k.max()), _SPECK) for k in fitted)
    return torch.stack([kernels.normalised(kernel + 1e-12) for kernel in each])


def _agreeing(blur: PeriodicConvolution, frames: Tensor, reach: int) -> Tensor:
    """1 where a frame shows what the first does. Each is blurred by the other's kernel for that."""
    grid, transfers, inside = blur.grid, blur.transfer, window(frames.shape[-2:])
    spectra = grid.forward(close_periodically(frames, grid.shape))
    calm = (-grid.laplacian(frames.device)).exp()
    theirs, ours = (
        grid.inverse(x * calm)[inside] for x in (spectra * transfers[0], spectra[0] * transfers)
    )
    misfit, grey = (theirs - ours).abs().amax(1), ours.mean(1)
    contrast = dilate(grey, 3) + dilate(-grey, 3)
    usual = misfit.flatten(1)[:, ::7].median(1).values[:, None, None]
    moved = misfit > _MOVED * usual + _MOVED_CONTRAST * contrast + 0.01
    moved = dilate(-dilate(-moved.float(), 1), 3 + reach)
    return (1 - gaussian_blur(moved, 2).clamp(0, 1))[:, None]


def _fitted_scene(
    model: Model, weights: Tensor, start: Tensor, damping: Tensor, steps: int
) -> Tensor:
    """argmin Σ wᵢ‖kᵢ ∗ x − yᵢ‖² + ⟨x − start, D(x − start)⟩, by conjugate gradients."""
    blur, grid, counted = model.blur, model.blur.grid, model.known * weights
    inverse = 1 / ((weights * power(blur.transfer)).sum(0) + damping)

    def pulled(misfits: Tensor) -> Tensor:
        return (grid.forward(misfits.mul_(counted)) * blur.conjugate).sum(0)

    def normal(x: Tensor) -> Tensor:
        spectrum = grid.forward(x)
        return grid.inverse(pulled(blur.of_spectrum(spectrum)).addcmul_(spectrum, damping))

    pull = grid.inverse(pulled(model.light - blur.of_spectrum(grid.forward(start))))
    return start + conjugate_gradients(
        normal, pull, lambda x: grid.inverse(grid.forward(x) * inverse), steps
    )


def _coadded(blur: PeriodicConvolution, weights: Tensor, frames: Tensor) -> Tensor:
    """Each frequency from the frames that kept it, with white noise (Zackay and Ofek 2017)."""
    weights = weights / weights.sum()
    spectrum = (blur.grid.forward(frames) * blur.conjugate * weights).sum(0)
    return blur.grid.inverse(spectrum / (weights * power(blur.transfer)).sum(0).add(1e-12).sqrt())


def _model(blur: PeriodicConvolution, light: Tensor, known: Tensor) -> Model:
    data, known = close_periodically(light, blur.grid.shape), pad_to(known, blur.grid.shape)
    return ForwardModel(blur=blur, data=data, known=known)


@dataclass
class Burst:
    """The first shot is the reference. `scene` is the first estimate, in its framing.

    Without `restore`, the frames are only merged. If the reference `is_sharp`, the scene is
    trusted, and a frame counts as at least as noisy as what its kernel leaves unexplained.
    """

    shots: Sequence[Shot]
    scene: Picture
    curve: ToneCurve
    strength: float = 1.0
    restore: bool = True
    is_sharp: bool = False

    def __post_init__(self) -> None:
        shape = [min(n, _WHOLE_SIDE) for n in self.scene.shape]
        corner = [(n - m) // 2 for n, m in zip(self.scene.shape, shape, strict=True)]
        size = kernels.odd(min(2 * max(shot.reach for shot in self.shots), min(shape) / 3))
        scene = self.scene.read((), window(shape, corner)) / self.scene.white
        scene = luminance(self.curve.to_light(fill_holes(scene)))
        frames = torch.stack(
            [luminance(self.curve.to_light(shot.part(corner, shape))) for shot in self.shots]
        )
        each = fit_kernels(scene, torch.where(frames.isnan(), scene, frames), size)
        self._size = min(size, 2 * max(max(kernels.reach(kernel, 0.99)) for kernel in each) + 9)
        self.kernels = resize_centred(each, [self._size] * 2)
        self._detail = float(sum(scene.diff(dim=axis).square().mean() for axis in (0, 1)))
        noises = scene.new_tensor([shot.noise for shot in self.shots]).view(-1, 1, 1, 1)
        self._weights = 1 / (noises.square() + _LEAST_NOISE**2)

    @property
    def shares(self) -> list[float]:
        """Of the fine detail, that each frame gives."""
        passed = self._weights.flatten() * self.kernels.square().sum((1, 2))
        return list((passed / passed.sum()).tolist())

    @property
    def merged_kernel(self) -> Tensor:
        """The blur of the merged frames, in the middle of the picture."""
        grid = FourierGrid([2 * self._size] * 2)
        passed = (self._weights[:, 0] * power(grid.transfer(self.kernels))).sum(0).sqrt()
        kernel = grid.around_origin(passed.to(torch.complex64), [self._size] * 2)
        return kernels.normalised(kernel.clamp_min(0))

    def _weights_for(self, predicted: Tensor, frames: Tensor) -> Tensor:
        """A frame that no kernel explains, say because it is ill aligned, counts as noisy."""
        misfits = self.curve.to_values(predicted) - self.curve.to_values(frames)
        variances = misfits.square().mean((1, 2)).view_as(self._weights)
        if self.is_sharp:
            return self._weights.minimum(1 / variances)
        in_noises = (variances * self._weights).sqrt().clamp_min(1)
        excess = (in_noises - _SCENE_ERROR * in_noises[0]).clamp_min(0)
        return self._weights / (1 + (_DISTRUST * excess).square())

    def _tile(
        self, so_far: Tensor, first: Tensor, spans: Sequence[Span], reporter: Reporter
    ) -> Tensor:
        """Kernels are fitted in grey, and only the last scene in colour."""
        shape, corner = first.shape[1:], [span.start for span in spans]
        grid, inside = FourierGrid([n + self._size // 2 for n in shape]), window(shape)
        start = self.curve.to_light(fill_holes(first) / self.scene.white)
        values = torch.stack([shot.part(corner, shape) for shot in self.shots])
        seen = ~values.isnan().any(1, keepdim=True)
        light = torch.where(seen, self.curve.to_light(values), gaussian_blur(start, 2))
        start, frames = close_periodically(start, grid.shape), luminance(light.movedim(1, 0))
        laplacian = grid.laplacian(first.device)
        damping = _SMOOTHING + _KERNEL_ERROR * self._weights.mean() / (laplacian + _KNEE)
        damping = damping * laplacian * self.strength + 1e-3
        scene, known, trust = luminance(start), seen.float(), _USUAL_TRUST * self._detail
        blur = PeriodicConvolution(grid, grid.transfer(self.kernels)[:, None])
        shown = reporter.showing(lambda each: kernels.side_by_side(list(each)))
        for turn in range(1, _ROUNDS + 1):
            filled = blur.of_spectrum(grid.forward(scene))[inside][:, 0].lerp_(frames, known[:, 0])
            each = fit_kernels(scene[inside], filled, self._size, self.kernels, trust)
            blur = PeriodicConvolution(grid, grid.transfer(each)[:, None])
            weights = self._weights_for(blur.of_spectrum(grid.forward(scene))[inside][:, 0], filled)
            if turn == 2:  # by now the kernels are good enough to tell motion from blur
                known = known * _agreeing(blur, self.curve.to_values(light), self._size // 6)
            if shown(
                Progress(iteration=turn, fraction=turn / _ROUNDS, estimate=each, picture=so_far)
            ):
                return first
            if turn < _ROUNDS:
                model, held = _model(blur, frames[:, None], known), _FREEDOM * damping
                scene = _fitted_scene(
                    model, weights, luminance(start)[None], held, _SCENE_STEPS[0]
                )[0]
        model = _model(blur, light, known)
        scene = _fitted_scene(model, weights, start, damping, _SCENE_STEPS[1])
        if self.restore:
            scene = scene.lerp(start, _FIRST_SHARE)
        else:
            filled = blur.of_spectrum(grid.forward(scene)).lerp_(model.light, model.known)
            scene = _coadded(blur, weights, filled)
        return self.curve.to_values(scene[inside]) * self.scene.white

    def combined(self, reporter: Reporter) -> Tensor:
        """As floats in the scene's units, with the axes (channel, row, column)."""
        canvas, side = (
            Canvas(self.scene, as_float=True, widen=True),
            max(_TILE_SIDE, 5 * self._size),
        )
        cells = [max(1, round(n / side)) for n in self.scene.shape]
        margins = [self._size // 2 + _TILE_MARGIN] * 2
        restore_in_tiles(
            canvas,
            partial(self._tile, canvas.pixels),
            margins,
            USUAL_BYTES_PER_PIXEL,
            reporter,
            _TILE_MARGIN,
            cells,
        )
        return canvas.pixels
