"""Weighing kernels by the picture's power spectrum, and fitting clean shapes to it."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from deconv.imaging.blur import kernels, shapes
from deconv.imaging.forward.kernel_fit import taper
from deconv.operators.convolution import FourierGrid, power
from deconv.operators.dense import solve_semidefinite
from deconv.operators.differences import Differences

SIDE = 512
"""A view of this side resolves the zeros in the spectrum of the widest blur."""

_FREQUENCIES = 5000  # a sample of this many tells the shapes apart
_SCORING_STEPS = 9  # Fisher scoring has converged by then
# A frequency far stronger than predicted is a regular texture, and may count only so much.
_TAIL = 8.0
_SMALLEST_RADIUS = 1.2  # a smaller disc has no zero in its spectrum
_RADIUS_STEP = 1.06  # fine enough not to step over a disc's zeros
_SIGMAS = (0.7, 0.9, 1.15, 1.45, 1.8, 2.3, 3.0, 4.0)  # a softer lens is taken for a disc
_SEEING_WIDTHS = np.geomspace(1.5, 16, 30)  # at half maximum
SEEING_BETA = 2.5  # the usual tails of a long exposure through the air
_SHORTEST_LINE = 3  # a shorter one is lost in the cepstrum's peak


class Spectrum:
    """The likelihood of a picture's power spectrum as a power law times |K|², plus a floor.

    The scene is integrated out, so unlike a restoration's energy this does not favour no blur.
    The floor is fitted too: clipping, tone curves and JPEG fill the zeros of any kernel.
    These are small sums, and stay on the CPU.
    """

    def __init__(self, grey: Tensor, sigma: float) -> None:
        grey = grey.cpu()
        self._grid = FourierGrid(grey.shape)
        fade = taper(grey.shape, [n / 6 for n in grey.shape], grey.device)
        slopes = Differences.along_axes(2)(grey) * fade
        self._whole = power(self._grid.forward(slopes)).sum(0) / fade.square().sum()
        laplacian = self._grid.laplacian(grey.device)
        # High frequencies are many, but hold little besides noise and compression.
        weights = (((laplacian > 4e-3) & (laplacian < 4)) / (laplacian + 0.1)).flatten()
        counted = (weights.double().cumsum(0) * (_FREQUENCIES / weights.sum())).floor()
        self._places = counted.diff().nonzero()[:, 0] + 1
        self._observed, laplacian = self._sampled(self._whole), self._sampled(laplacian)
        self._noise = laplacian * max(sigma, 1e-3) ** 2
        self._down, self._across = map(self._sampled, self._grid.frequencies(grey.device))
        radius, angle = laplacian.log() / 4, torch.atan2(self._down, self._across)
        # Scenes are rich in upright and level edges, whose power lies along the two axes.
        lines = [(-((80 * f) ** 2)).exp() for f in (self._down, self._across)]
        self._basis = torch.stack([radius**0, radius, (2 * angle).cos(), (4 * angle).cos(), *lines])
        self._floor = (self._observed[laplacian > 1].median() / 2 + 1e-20).log()
        self._no_blur = self._costs(torch.ones_like(radius)[None])

    def _sampled(self, spectrum: Tensor) -> Tensor:
        return spectrum.expand_as(self._whole).flatten()[self._places]

    def _costs(self, passed: Tensor) -> Tensor:
        """For each row of |K|², the negative log-likelihood with the scene's spectrum fitted."""
        scene = (self._observed.sum() / passed.sum(1, keepdim=True) + 1e-20).log()
        floor, count = self._floor.expand_as(passed), len(self._basis)
        for _ in range(_SCORING_STEPS):  # Fisher scoring
            parts = scene.exp() * passed, floor.exp()
            variance = parts[0] + parts[1] + self._noise
            ratio, (of_scene, of_floor) = self._observed / variance, (x / variance for x in parts)
            slopes = torch.cat(
                [of_scene[:, None] * self._basis, of_floor[:, None] * self._basis[:2]], 1
            )
            pull = slopes @ ((_TAIL + 1) * ratio / (_TAIL + ratio) - 1)[..., None]
            curvature = slopes @ slopes.mT + torch.eye(count + 2, device="cpu")
            step = solve_semidefinite(curvature, pull[..., 0])
            step = step / (step.abs().amax(1, keepdim=True) / 2).clamp_min(1)
            scene, floor = (
                scene + step[:, :count] @ self._basis,
                floor + step[:, count:] @ self._basis[:2],
            )
        variance = scene.exp() * passed + floor.exp() + self._noise
        return (variance.log() + (_TAIL + 1) * (self._observed / variance / _TAIL).log1p()).mean(1)

    def gain(self, kernel: Tensor) -> float:
        """How much likelier the kernel is than no blur, in nats for each frequency."""
        passed = self._sampled(power(self._grid.transfer(kernel.cpu())))
        return float((self._no_blur - self._costs(passed[None])).nan_to_num(0))

    def _best(self, transfers: Tensor) -> int:
        return int(self._costs(transfers.float().square()).nan_to_num(torch.inf).argmin())

    def _best_radius(self, radii: list[float]) -> float:
        phase = 2 * np.pi * np.outer(radii, np.hypot(self._down.numpy(), self._across.numpy()))
        return radii[self._best(torch.from_numpy(2 * special.j1(phase) / phase))]

    def disc(self, widest: float) -> Tensor:
        count = max(1, int(math.log(widest / 2 / _SMALLEST_RADIUS, _RADIUS_STEP)))
        rough = self._best_radius([_SMALLEST_RADIUS * _RADIUS_STEP**n for n in range(count)])
        return _as_kernel(
            shapes.disc(self._best_radius([rough * (1 + n / 80) for n in range(-4, 5)]))
        )

    def soft_lens(self) -> Tensor:
        squares = -2 * math.pi**2 * (self._down**2 + self._across**2)
        sigma = _SIGMAS[self._best(torch.stack([(squares * s**2).exp() for s in _SIGMAS]))]
        return _as_kernel(shapes.gaussian(sigma))

    def seeing_width(self) -> float:
        """Of a Moffat profile, whose transfer function is a Bessel function of the second kind."""
        order, frequencies = SEEING_BETA - 1, np.hypot(self._down.numpy(), self._across.numpy())
        radii = _SEEING_WIDTHS / 2 / math.sqrt(2 ** (1 / SEEING_BETA) - 1)
        phase = 2 * np.pi * np.outer(radii, frequencies)
        transfers = 2 * (phase / 2) ** order * special.kv(order, phase) / special.gamma(order)
        return float(_SEEING_WIDTHS[self._best(torch.from_numpy(transfers))])

    def line(self, widest: float) -> Tensor:
        """A line leaves stripes in the spectrum, and so a dip in the cepstrum at its length."""
        reach = max(_SHORTEST_LINE + 1, min(int(widest), min(self._grid.shape) // 3))
        logarithm = (self._whole + 1e-3 * self._whole.mean() + 1e-20).log().to(torch.complex64)
        cepstrum = self._grid.around_origin(logarithm, [2 * reach + 1] * 2).numpy()
        down, across = np.indices(cepstrum.shape).reshape(2, -1) - reach
        lengths = np.hypot(down, across)
        depth = cepstrum.ravel() * np.sqrt(lengths) * (lengths >= _SHORTEST_LINE)
        dips = np.argsort(depth)[:6:2]
        steps = (-0.5, 0, 0.5)
        ends = np.array(
            [(down[dip] + y, across[dip] + x) for dip in dips for y in steps for x in steps]
        )
        along = ends[:, :1] * self._down.numpy() + ends[:, 1:] * self._across.numpy()
        y, x = ends[self._best(torch.from_numpy(np.sinc(along)))]
        return _as_kernel(shapes.motion(math.hypot(y, x), math.degrees(math.atan2(-y, x))))


def moffat_kernel(width: float, largest: float) -> Tensor:
    """Seeing of this width at half maximum, in a window of at most `largest` pixels a side."""
    whole = torch.from_numpy(shapes.moffat(width, SEEING_BETA)).float()
    return kernels.in_window(whole, [min(len(whole), kernels.odd(largest))] * 2)


def _as_kernel(shape: shapes.Kernel) -> Tensor:
    return kernels.normalised(torch.from_numpy(shape).float())
