"""A blurry frame on a periodic grid whose other pixels are unknown."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from deconv.imaging.picture.filters import fill_holes, local_median_and_spread
from deconv.imaging.picture.noise import impulse_tolerance, without_impulses
from deconv.operators.convolution import FourierGrid, close_periodically, pad_to, window
from deconv.penalties.proximal import BoundedFit

# Where the loss turns linear, and where a pixel is dropped: so many noise deviations plus so much
# of the local contrast. No kernel is exact, and a bright star must not pass for an outlier.
_HUBER_SIGMAS, _HUBER_CONTRAST = 2.5, 0.05
_OUTLIER_SIGMAS, _OUTLIER_CONTRAST = 4.5, 0.3
_INVISIBLE = 0.004


class Observation:
    """The data term of a deconvolution: Huber's loss on the known pixels of `frame`.

    `frame` has the axes (channel, space...). NaN is unknown, and a pixel at `ceiling` only says
    that the light was at least that bright. `data` is the frame without holes or outliers,
    closed smoothly around the grid.
    """

    def __init__(
        self, frame: Tensor, kernel: Tensor, sigma: float, ceiling: float = torch.inf
    ) -> None:
        self.shape: Sequence[int] = frame.shape[1:]
        self.sigma = sigma
        # The extra pixels keep a prior from joining opposite edges.
        self.grid = FourierGrid([n + m + 3 for n, m in zip(self.shape, kernel.shape, strict=True)])
        self.transfer = self.grid.transfer(kernel)

        filled = fill_holes(frame)
        clean = without_impulses(filled, sigma, impulse_tolerance(kernel))
        self.data = close_periodically(clean, self.grid.shape)
        contrast = local_median_and_spread(clean)[1]
        limit = _OUTLIER_CONTRAST * contrast + _OUTLIER_SIGMAS * sigma
        self._limit = pad_to(limit, self.grid.shape)
        bound = (_HUBER_CONTRAST * contrast + _HUBER_SIGMAS * sigma).masked_fill_(frame.isnan(), 0)
        self.observed = pad_to(filled, self.grid.shape)
        self._huber = BoundedFit(
            self.observed,
            -pad_to(bound, self.grid.shape),
            pad_to(bound.masked_fill(frame >= ceiling, 0), self.grid.shape),
        )
        self.fit = self._huber
        self.reject_outliers(self.data)

    @property
    def known(self) -> Tensor:
        return self._huber.low < 0

    def reject_outliers(self, blurred: Tensor) -> None:
        """Leave out the pixels far from `blurred`, which would still pull on a Huber loss."""
        inliers = (blurred - self.observed).abs_().lt_(self._limit)
        self.fit = replace(
            self._huber, low=self._huber.low * inliers, high=self._huber.high * inliers
        )

    def complete(self, blurred: Tensor) -> Tensor:
        """The frame, in which unknown pixels and outliers take the model's own prediction."""
        return blurred - self.fit.slope(blurred)

    def settled(self, earlier: Tensor, later: Tensor) -> bool:
        """Whether a step changed the picture by less than its noise, or too little to see."""
        change = self.crop(later)[..., ::3, :] - self.crop(earlier)[..., ::3, :]
        return bool(change.square().mean().sqrt() < max(self.sigma, _INVISIBLE))

    def blur(self, scene: Tensor) -> Tensor:
        return self.grid.inverse(self.transfer * self.grid.forward(scene))

    def crop(self, scene: Tensor) -> Tensor:
        return scene[window(self.shape)]
