"""A blurry frame under the camera's model, and the deconvolutions that the network looks at."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from deconv.imaging.picture.filters import fill_holes, local_median_and_spread
from deconv.imaging.picture.tone import NEARLY_CLIPPED, ToneCurve
from deconv.operators.convolution import FourierGrid, close_periodically, pad_to, power
from deconv.operators.least_squares import FourierLeastSquares
from deconv.progress import Callback
from deconv.solvers.driver import minimise
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.multiplicative import FAINT, RichardsonLucy

# The gradient weights of the deconvolutions, in noise variances.
_FINE, _COARSE = 5.0, 50.0
# What rounding, and each unit of doubt in the kernel, add to the noise.
_LEAST_NOISE, _NOISE_PER_DOUBT = 0.002, 0.004
# A kernel's squared error, against its usual response, and the share that the fine fit allows for.
_LEAST_ERROR, _ERROR_PER_DOUBT, _FINE_ERROR = 0.06, 0.12, 0.15
# Lifts Richardson-Lucy's data clear of zero, in deviations of the noise.
_PEDESTAL = 1.0
_NEARLY_SHARP = 10.0
DECONVOLUTIONS = 5


@dataclass(frozen=True)
class Conditions:
    """What is known of a batch of frames. The tensors hold a number for each, as (batch, 1, 1, 1).

    Attributes
    ----------
    sigma : the noise's deviation, in stored values.
    doubt : 0 for a measured kernel, about 1 for a blind one, and up to 2.
    ceiling : the value at which highlights are clipped, or infinity.
    tolerance : how far a real point of light can stand out, as in `without_impulses`.
    """

    curve: ToneCurve
    sigma: Tensor
    doubt: Tensor
    ceiling: Tensor
    tolerance: Tensor


def _kernel_error(grid: FourierGrid, transfer: Tensor, doubt: Tensor) -> Tensor:
    """The expected |ΔK|² at each frequency, which is also the damping that it calls for.

    It follows the envelope of a path's spectrum, and does not fall with the kernel at its zeros.
    Those would otherwise send waves from each lamp across the whole picture.
    """
    passed = power(transfer)
    knee = 3 * passed.mean(grid.axes, keepdim=True)
    envelope = knee / (knee + grid.laplacian(transfer.device).sqrt())
    return (_LEAST_ERROR + _ERROR_PER_DOUBT * doubt) * envelope * (1 - passed) ** 4


class Capture:
    """frame = curve(min(k ∗ light, ceiling)) + noise, for (batch, channel, row, column).

    The frame lies at `corner` of a periodic grid. NaN and the rest of the grid are unknown.
    """

    level = 1.0

    def __init__(
        self,
        frame: Tensor,
        grid: FourierGrid,
        corner: tuple[int, int],
        transfer: Tensor,
        conditions: Conditions,
    ) -> None:
        self.grid, self.transfer, self.conditions = grid, transfer, conditions
        curve, sigma = conditions.curve, conditions.sigma
        filled = fill_holes(frame)
        median, spread = local_median_and_spread(filled)
        if conditions.tolerance.max() > _NEARLY_SHARP:  # or a thin upright line is all impulses
            spread = spread.maximum(local_median_and_spread(filled.mT)[1].mT)
        excess = (filled - median).abs_().sub_(3 * sigma)
        impulses = excess > spread * conditions.tolerance

        def placed(x: Tensor) -> Tensor:
            return close_periodically(x, grid.shape).roll(corner, (-2, -1))

        self.values = placed(torch.where(impulses, median, filled))
        self.known = pad_to((~(frame.isnan() | impulses)).float(), grid.shape, corner)
        # A pixel that stands out less is dropped only once the model disagrees with it.
        limit = torch.where(excess > 0, spread.mul_(0.15).add_(4 * sigma), torch.inf)
        self._limit = pad_to(limit, grid.shape, corner)
        self.clipped = self.values >= NEARLY_CLIPPED * conditions.ceiling
        self._light, self._white = curve.to_light(self.values), curve.to_light(conditions.ceiling)

        variance = sigma**2 + _LEAST_NOISE**2 + (_NOISE_PER_DOUBT * conditions.doubt) ** 2
        damping = variance * grid.laplacian(frame.device)
        error = _kernel_error(grid, transfer, conditions.doubt)
        self._fine = FourierLeastSquares(grid, transfer, _FINE * damping + _FINE_ERROR * error)
        self._coarse = FourierLeastSquares(grid, transfer, _COARSE * damping + error)
        self._pedestal = 0.005 + _PEDESTAL * sigma

    def _filtered(self, x: Tensor, transfer: Tensor) -> Tensor:
        return self.grid.inverse(self.grid.forward(x).mul_(transfer))

    @cached_property
    def _lifted(self) -> Tensor:
        return (self._light + self._pedestal).clamp_min_(self._pedestal / 5)

    @cached_property
    def divisor(self) -> Tensor:
        """Unknown pixels count as agreeing with the model, so every pixel is seen in full."""
        return self.values.new_tensor(1 + FAINT)

    def pull(self, scene: Tensor) -> tuple[Tensor, Tensor]:
        blurred = self._filtered(scene, self.transfer).clamp_min_(1e-4)
        surplus = torch.div(self._lifted, blurred, out=blurred).sub_(1).mul_(self.known)
        surplus = torch.where(self.clipped, surplus.clamp_min(0), surplus)
        back = self._filtered(surplus, self.transfer.conj()).add_(1)
        return back, surplus[..., ::7, :].square().sum()

    def start(self, steps: int, callback: Callback | None = None) -> Tensor:
        """A first scene, by Richardson-Lucy: it gathers the light of lamps without ringing."""
        solver = RichardsonLucy(DynamicInertia())
        scene = minimise(self, self._lifted, solver, iterations=steps, callback=callback).estimate
        return self.conditions.curve.to_values(scene - self._pedestal)

    def misfit(self, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        """What the light with this spectrum leaves unexplained, in light and in stored values."""
        blurred = self.grid.inverse(spectrum * self.transfer).clamp_max_(self._white)
        in_values = self.values - self.conditions.curve.to_values(blurred)
        trusted = in_values.abs().lt_(self._limit).mul_(self.known)
        return (self._light - blurred).mul_(trusted), in_values.mul_(trusted)

    def deconvolutions(self, scene: Tensor) -> tuple[list[Tensor], Tensor]:
        """Changes to `scene` that fit the frame better, each in its own way, and the misfit."""
        grid, curve = self.grid, self.conditions.curve
        spectrum = grid.forward(curve.to_light(scene))
        in_light, misfit = self.misfit(spectrum)
        residual = grid.forward(in_light)
        fits = (
            self._fine.solve(residual).add_(spectrum),
            self._coarse.solve(residual).add_(spectrum),
            self._coarse.solve(residual.addcmul(spectrum, self.transfer)),
        )
        changes = [curve.to_values(grid.inverse(fit)).sub_(scene) for fit in fits]
        # Beside a lamp, or with a wrong kernel, only a bounded misfit does not ring.
        bound = 3 * self.conditions.sigma + 0.02
        cautious = self._coarse.solve(grid.forward(misfit.clamp(-bound, bound)))
        changes += [grid.inverse(cautious), self.values - scene]
        return [change.clamp_(-1, 1) for change in changes], misfit
