"""The deconvolutions of a photograph that the restoring network looks at and blends."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deconv.imaging.forward.model import ForwardModel, on_periodic_grid
from deconv.imaging.forward.poisson import PoissonLikelihood
from deconv.imaging.picture.filters import fill_holes, local_median_and_spread
from deconv.imaging.picture.tone import NEARLY_CLIPPED, NO_CURVE, ToneCurve
from deconv.operators.convolution import FourierGrid, power
from deconv.operators.least_squares import FourierLeastSquares
from deconv.operators.periodic import PeriodicBlur
from deconv.progress import Callback
from deconv.solvers.driver import minimise
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.multiplicative import RichardsonLucy

DECONVOLUTIONS = 5

_FINE = 5.0  # the weight of the gradients in a crisp deconvolution, in noise variances
_COARSE = 50.0  # and in a calm one, so that the best weight mostly lies between the two
_LEAST_NOISE = 0.002  # what rounding adds to the noise
_NOISE_PER_UNCERTAINTY = 0.004  # and what each unit of kernel uncertainty adds
_LEAST_ERROR = 0.06  # a measured kernel's squared error, against its usual response
_ERROR_PER_UNCERTAINTY = 0.12  # a blind one's is about three times that
_FINE_ERROR = 0.15  # the crisp deconvolution allows for only this share of it
_PEDESTAL = 1.0  # lifts Richardson-Lucy's data clear of zero, in deviations of the noise
_NEARLY_SHARP = 10.0  # from this tolerance on, the kernel leaves lines of one pixel


@dataclass(frozen=True)
class Conditions:
    """What is known of a batch of frames. The tensors hold a number for each, as (batch, 1, 1, 1).

    Attributes
    ----------
    sigma : the noise's deviation, in stored values.
    uncertainty : 0 for a measured kernel, about 1 for a blind one, and up to 2.
    ceiling : the value at which highlights are clipped, or infinity.
    tolerance : how far a real point of light can stand out, as in `without_impulses`.
    """

    curve: ToneCurve
    sigma: Tensor
    uncertainty: Tensor
    ceiling: Tensor
    tolerance: Tensor

    @classmethod
    def of(cls, frames: Tensor, curve: ToneCurve, *numbers: float) -> "Conditions":
        """The same `numbers`, in the order of the attributes, for each of the frames."""
        return cls(curve, *(frames.new_full((len(frames), 1, 1, 1), x) for x in numbers))


def _kernel_error(grid: FourierGrid, transfer: Tensor, uncertainty: Tensor) -> Tensor:
    """The expected |ΔK|² at each frequency, which is also the damping that it calls for.

    It follows the envelope of a path's spectrum, and does not fall with the kernel at its zeros.
    Those would otherwise send waves from each saturated highlight across the whole picture.
    """
    passed = power(transfer)
    knee = 3 * passed.mean(grid.axes, keepdim=True)
    envelope = knee / (knee + grid.laplacian(transfer.device).sqrt())
    return (_LEAST_ERROR + _ERROR_PER_UNCERTAINTY * uncertainty) * envelope * (1 - passed) ** 4


def _camera_model(
    frames: Tensor, blur: PeriodicBlur, corner: tuple[int, int], conditions: Conditions
) -> ForwardModel[PeriodicBlur]:
    filled, sigma = fill_holes(frames), conditions.sigma
    median, spread = local_median_and_spread(filled)
    if conditions.tolerance.max() > _NEARLY_SHARP:  # or a thin upright line is all impulses
        spread = spread.maximum(local_median_and_spread(filled.mT)[1].mT)
    excess = (filled - median).abs_().sub_(3 * sigma)
    impulses = excess > spread * conditions.tolerance
    return on_periodic_grid(
        blur,
        torch.where(impulses, median, filled),
        ~(frames.isnan() | impulses),
        # A pixel that stands out less is dropped only once the model disagrees with it.
        outlier_limit=torch.where(excess > 0, spread.mul_(0.15).add_(4 * sigma), torch.inf),
        clipped_from=NEARLY_CLIPPED * conditions.ceiling,
        corner=corner,
        curve=conditions.curve,
        ceiling=conditions.ceiling,
    )


class Deconvolutions:
    """Of frames as (batch, channel, row, column), at `corner` of the grid. NaN is unknown."""

    def __init__(
        self,
        frames: Tensor,
        blur: PeriodicBlur,
        corner: tuple[int, int],
        conditions: Conditions,
    ) -> None:
        self.model, self.conditions = _camera_model(frames, blur, corner, conditions), conditions
        grid, uncertainty = blur.grid, conditions.uncertainty
        variance = (
            conditions.sigma**2 + _LEAST_NOISE**2 + (_NOISE_PER_UNCERTAINTY * uncertainty) ** 2
        )
        damping = variance * grid.laplacian(frames.device)
        self._fine, self._coarse = [], []
        for layer in blur.convolutions:
            error = _kernel_error(grid, layer.transfer, uncertainty)
            fine, coarse = _FINE * damping + _FINE_ERROR * error, _COARSE * damping + error
            self._fine.append(FourierLeastSquares(grid, layer.transfer, fine))
            self._coarse.append(FourierLeastSquares(grid, layer.transfer, coarse))

    def start(self, steps: int, callback: Callback | None = None) -> Tensor:
        """A first scene, by Richardson-Lucy, which gathers saturated highlights without ringing."""
        pedestal = 0.005 + _PEDESTAL * self.conditions.sigma
        lifted = (self.model.light + pedestal).clamp_min_(pedestal / 5)
        likelihood = PoissonLikelihood(
            replace(self.model, data=lifted, curve=NO_CURVE), imputed=True
        )
        solver = RichardsonLucy(DynamicInertia())
        scene = minimise(likelihood, lifted, solver, iterations=steps, callback=callback).estimate
        return self.model.curve.to_values(scene - pedestal)

    def changes(self, scene: Tensor) -> tuple[list[Tensor], Tensor]:
        """Changes to `scene` that fit the frame better, each in its own way, and the misfit."""
        model = self.model
        grid, curve = model.blur.grid, model.curve
        spectrum = grid.forward(curve.to_light(scene))
        in_light, misfit = model.residuals(model.blur.of_spectrum(spectrum))
        residual = grid.forward(in_light)

        def blended(spectra: Iterable[Tensor]) -> Tensor:
            """Least squares is exact for one kernel. With layers, each solves for its own part."""
            return model.blur.blended(map(grid.inverse, spectra))

        fits = (
            (each.solve(residual).add_(spectrum) for each in self._fine),
            (each.solve(residual).add_(spectrum) for each in self._coarse),
            (each.solve(residual.addcmul(spectrum, each.transfer)) for each in self._coarse),
        )
        changes = [curve.to_values(blended(fit)).sub_(scene) for fit in fits]
        # Beside a saturated highlight, or with a wrong kernel, only a bounded misfit does not ring.
        bound = 3 * self.conditions.sigma + 0.02
        bounded = grid.forward(misfit.clamp(-bound, bound))
        changes += [blended(each.solve(bounded) for each in self._coarse), model.data - scene]
        return [change.clamp_(-1, 1) for change in changes], misfit
