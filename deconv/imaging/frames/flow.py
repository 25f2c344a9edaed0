"""Dense optical flow (Lucas and Kanade 1981), for frames that the air has warped."""

import torch
from torch import Tensor

from deconv.imaging.picture.filters import block_mean, gaussian_blur, is_inside, resize, sampled

_CELL = 4  # the flow is worked out for cells of this many pixels a side
# From coarse to fine: by how much the frame is shrunk, and a window's deviation in cells.
_LEVELS = ((2, 3.0), (1, 3.0), (1, 2.5))
_DAMPING = 0.03  # of the usual slope's square: a bare window keeps the flow of the level before


def warped(frame: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
    """`frame`, as (channel, row, column), read at each pixel plus `flow`, and where it has data."""
    rows, columns = frame.shape[1:]
    down = torch.arange(rows, device=frame.device)[:, None] + flow[0]
    across = torch.arange(columns, device=frame.device) + flow[1]
    return sampled(frame, down, across), is_inside((rows, columns), down, across)


def band_passed(grey: Tensor) -> Tensor:
    """Without the finest detail, which differs most with the blur, and without the brightness."""
    return gaussian_blur(grey, 1.0) - resize(block_mean(grey, 12), grey.shape)


class FlowTo:
    """The flow that brings any frame onto one template. Both are `band_passed`."""

    def __init__(self, template: Tensor) -> None:
        self._shape, self._levels = template.shape, []
        for factor, sigma in _LEVELS:
            small = block_mean(template, factor)
            down, across = slopes = torch.stack(torch.gradient(small))
            yy, xy, xx = self._windowed(torch.stack([down**2, down * across, across**2]), sigma)
            damping = _DAMPING * (yy + xx).mean() + 1e-12
            yy, xx = yy + damping, xx + damping
            inverse = torch.stack([xx, -xy, -xy, yy]).unflatten(0, (2, 2)) / (yy * xx - xy**2)
            self._levels.append((small, slopes, inverse))

    @staticmethod
    def _windowed(x: Tensor, sigma: float) -> Tensor:
        return gaussian_blur(block_mean(x, _CELL), sigma)

    def __call__(self, frame: Tensor, shift: tuple[float, float]) -> Tensor:
        """As (down or across, row, column), starting from a plain `shift`."""
        flow = frame.new_tensor(shift)[:, None, None]
        for (factor, sigma), (template, slopes, inverse) in zip(_LEVELS, self._levels, strict=True):
            dense = resize(flow, template.shape) / factor
            moved, inside = warped(block_mean(frame, factor)[None], dense)
            pull = self._windowed(slopes * ((template - moved[0]) * inside), sigma)
            step = (inverse * pull).sum(1).clamp_(-2, 2) * factor
            flow = resize(flow, step.shape[1:]) + step
        return resize(flow, self._shape, "bicubic")
