"""A residual U-Net (Ronneberger et al. 2015), and loading weights into any network."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import TypeVar

import torch
from torch import Tensor, nn

from deconv.errors import InputError
from deconv.runtime.devices import fast_type

Network = TypeVar("Network", bound=nn.Module)
_BAND = 30_000


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        result: Tensor = self.second(self.first(x).relu_()).add_(x)
        return result


class UNet(nn.Module):
    """Works at half size and below. The sides of its input are multiples of 2^len(widths)."""

    def __init__(
        self, inputs: int, conditions: int, outputs: int, widths: Sequence[int], depth: int
    ) -> None:
        super().__init__()
        self.head = nn.Conv2d(inputs, widths[0], 4, 2, 1)
        self.conditions = nn.Linear(conditions, widths[0])
        self.encoders = nn.ModuleList(map(_Block, widths[:-1]))
        self.downs = nn.ModuleList(nn.Conv2d(a, b, 2, 2) for a, b in pairwise(widths))
        self.middle = nn.Sequential(*(_Block(widths[-1]) for _ in range(depth)))
        self.ups = nn.ModuleList(nn.ConvTranspose2d(b, a, 2, 2) for a, b in pairwise(widths))
        self.decoders = nn.ModuleList(map(_Block, widths[:-1]))
        self.tail = nn.Conv2d(widths[0], 4 * outputs, 3, padding=1)
        for weights in self.tail.parameters():
            nn.init.zeros_(weights)

    def forward(self, planes: Sequence[Tensor], conditions: Tensor) -> Tensor:
        """The `planes` are joined along their second axis. The result has the `fast_type`.

        Any that are missing at the end count as zeros.
        """
        dtype = fast_type(conditions.device)
        with torch.autocast(conditions.device.type, torch.bfloat16, dtype == torch.bfloat16):
            return _unfolded(self._forward(_interleaved(planes, dtype), conditions))

    def _forward(self, planes: Tensor, conditions: Tensor) -> Tensor:
        head, given = self.head, planes.shape[1]
        x = torch.conv2d(planes, head.weight[:, :given], head.bias, head.stride, head.padding)
        x = x.add_(self.conditions(conditions)[..., None, None])
        skips = []
        for encoder, down in zip(self.encoders, self.downs, strict=True):
            skips.append(encoder(x))
            x = down(skips[-1])
        x = self.middle(x)
        for level in reversed(range(len(skips))):
            x = self.decoders[level](self.ups[level](x).add_(skips.pop()))
        outputs: Tensor = self.tail(x)
        return outputs


def _interleaved(planes: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    """Joined in channels-last order, band by band, which keeps the work in the cache."""
    batch, _, rows, columns = planes[0].shape
    shape = batch, rows, columns, sum(x.shape[1] for x in planes)
    joined = planes[0].new_empty(shape, dtype=dtype).movedim(3, 1)
    step = max(1, _BAND // (batch * columns)) if joined.is_cpu else rows
    for band in (slice(top, top + step) for top in range(0, rows, step)):
        joined[:, :, band] = torch.cat([x[:, :, band] for x in planes], 1).to(dtype)
    return joined


def _unfolded(x: Tensor) -> Tensor:
    """`pixel_shuffle(x, 2)`, which is many times slower from channels-last order."""
    batch, channels, rows, columns = x.shape
    cells: Tensor = x.movedim(1, 3).contiguous().unflatten(3, (-1, 2, 2))
    shape, order = (batch, channels // 4, 2 * rows, 2 * columns), (0, 3, 1, 4, 2, 5)
    if x.requires_grad or not x.is_cpu:
        return cells.permute(order).reshape(shape)
    # Two neighbours in a row stay together, and move four times as fast as one wide number.
    pairs = cells.view(torch.int32 if x.element_size() == 2 else torch.int64)
    return pairs.permute(order).contiguous().flatten().view(x.dtype).view(shape)


def fresh(make: Callable[[], Network], seed: int, device: torch.device) -> Network:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = make()
    return _ready(network.to(device))


def with_weights(make: Callable[[], Network], weights: Mapping[str, Tensor]) -> Network:
    with torch.device("meta"):
        network = make()
    shapes = {name: x.shape for name, x in network.state_dict().items()}
    if shapes != {name: x.shape for name, x in weights.items()}:
        raise InputError("the network has another shape than deconv's: train it with deconv learn")
    network.load_state_dict(weights, assign=True)
    return _ready(network)


def _ready(network: Network) -> Network:
    for weights in network.parameters():
        if weights.ndim == 4:
            weights.data = weights.data.contiguous(memory_format=torch.channels_last)
    return network
