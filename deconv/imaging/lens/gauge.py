"""A small network that reads the width of a slight, round blur in a crop."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate

SIDE = 64
"""Of the crops that it was trained on."""

SMALLEST_SIDE = SIDE // 2
"""Its layers leave nothing of a crop that is much smaller."""

_CELL = 8  # contrast is evened out over cells of this side
_FAINT = 0.01  # and detail under this is not raised to the level of edges


class LensGauge(nn.Module):
    """Each place in a crop votes for a width, and says how much its vote should count."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.places = nn.Sequential(
            nn.Conv2d(3, width, 4, 2),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, 2),
            nn.ReLU(),
            nn.Conv2d(width, width, 3),
            nn.ReLU(),
            nn.Conv2d(width, width + 1, 3),
        )
        self.reader = nn.Sequential(nn.Linear(2 * width, width), nn.SiLU(), nn.Linear(width, 2))

    def forward(self, crops: Tensor) -> tuple[Tensor, Tensor]:
        """For (crop, row, column) of stored brightness: a Gaussian's σ, and that figure's error."""

        def smoothed(x: Tensor) -> Tensor:
            return interpolate(avg_pool2d(x, _CELL), crops.shape[1:], mode="bilinear")

        brightness = smoothed(crops[:, None])
        detail = crops[:, None] - brightness
        contrast = (smoothed(detail.square()) + _FAINT**2).sqrt()
        planes = torch.cat([detail / contrast, (contrast.log() + 3) / 2, 2 * brightness - 1], 1)
        places = self.places(planes.contiguous(memory_format=torch.channels_last)).flatten(2)
        votes, trust = places[:, 1:].relu(), places[:, :1].softmax(2)
        summary = torch.cat([(votes * trust).sum(2), votes.mean(2)], 1)
        sigma, log_error = self.reader(summary).unbind(1)
        return sigma + 1, (log_error - 1).exp()
