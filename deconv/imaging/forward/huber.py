"""Huber's loss of a forward model, for Gaussian noise with outliers."""

from dataclasses import replace
from typing import Generic

import torch
from torch import Tensor

from deconv.imaging.forward.model import BlurOperator, ForwardModel, on_periodic_grid
from deconv.imaging.picture.filters import fill_holes, local_median_and_spread
from deconv.imaging.picture.noise import impulse_tolerance, without_impulses
from deconv.operators.convolution import FourierGrid, close_periodically, pad_to
from deconv.operators.periodic import PeriodicConvolution
from deconv.penalties.proximal import BoundedFit

_LINEAR_FROM_SIGMAS = 2.5  # the loss turns linear beyond what noise explains,
_LINEAR_FROM_CONTRAST = 0.05  # plus this share of the local contrast, since no kernel is exact
_OUTLIER_SIGMAS = 4.5  # a pixel is dropped beyond what noise ever reaches,
_OUTLIER_CONTRAST = 0.3  # plus this share of the contrast, or a bright star would pass for one
_INVISIBLE = 0.004  # one step of 8 bits
_GAP = 3  # pixels around the grid that keep a prior from joining opposite edges


class HuberLoss(Generic[BlurOperator]):
    """Σ huber(A · scene − data) over the pixels that count, linear beyond `threshold`.

    Attributes
    ----------
    fit : the loss as a function of the blurred scene, with its slope and its prox.
    start : the data without outliers, as a first guess at the blurred scene.
    """

    def __init__(
        self, model: ForwardModel[BlurOperator], threshold: Tensor, start: Tensor, sigma: float
    ) -> None:
        self.model, self.start, self.sigma = model, start, sigma
        # A clipped pixel costs nothing when the model is brighter.
        above = threshold if model.clipped is None else threshold.masked_fill(model.clipped, 0)
        self.fit = self._all_pixels = BoundedFit(model.light - model.background, -threshold, above)
        self.reject_outliers(start)

    def reject_outliers(self, blurred: Tensor) -> None:
        """Leave out the pixels far from `blurred`, which would still pull on a Huber loss."""
        whole = self._all_pixels
        inliers = self.model.inliers(blurred - whole.target)
        self.fit = replace(whole, low=whole.low * inliers, high=whole.high * inliers)

    def complete(self, blurred: Tensor) -> Tensor:
        """The frame, in which unknown pixels and outliers take the model's own prediction."""
        return blurred - self.fit.slope(blurred)

    def settled(self, earlier: Tensor, later: Tensor) -> bool:
        """Whether a step changed the scene by less than the noise, or too little to see."""
        change = later[self.model.frame][..., ::3, :] - earlier[self.model.frame][..., ::3, :]
        return bool(change.square().mean().sqrt() < max(self.sigma, _INVISIBLE))


ConvolutionLoss = HuberLoss[PeriodicConvolution]


def huber_loss(
    frame: Tensor, kernel: Tensor, sigma: float, ceiling: float = torch.inf
) -> ConvolutionLoss:
    """For a frame as (channel, space...), with NaN where it is unknown."""
    grid = FourierGrid([n + m + _GAP for n, m in zip(frame.shape[1:], kernel.shape, strict=True)])
    filled = fill_holes(frame)
    clean = without_impulses(filled, sigma, impulse_tolerance(kernel))
    contrast = local_median_and_spread(clean)[1]
    model = on_periodic_grid(
        PeriodicConvolution(grid, grid.transfer(kernel)),
        filled,
        ~frame.isnan(),
        outlier_limit=_OUTLIER_CONTRAST * contrast + _OUTLIER_SIGMAS * sigma,
        clipped_from=ceiling,
    )
    threshold = pad_to(_LINEAR_FROM_CONTRAST * contrast + _LINEAR_FROM_SIGMAS * sigma, grid.shape)
    return HuberLoss(model, threshold, close_periodically(clean, grid.shape), sigma)
