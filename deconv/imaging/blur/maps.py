"""The width of a blur at every pixel of a picture."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.layers import width_of_spread
from deconv.imaging.picture.filters import resize

_BAND = 256  # rows at a time, so that the layers' masks are never whole at full size


def _node_widths(blur: Blur) -> Tensor:
    flat = blur.kernels.flatten(2, -3).sum(2).flatten(0, 1)
    widths = [width_of_spread(kernels.spread(kernel)[1]) for kernel in flat]
    return flat.new_tensor(widths).view(blur.grid)


@dataclass(frozen=True)
class BlurMap:
    """What it takes to draw the map, which few callers ask for. `untouched` pixels get 0."""

    blur: Blur | None
    shape: tuple[int, ...]
    untouched: Tensor | None = None

    def widths(self) -> Tensor:
        """(row, column), on the CPU."""
        if self.blur is None:
            return torch.zeros(self.shape, device="cpu")
        blur = self.blur.to(torch.device("cpu"))
        result = torch.zeros(self.shape, device="cpu")
        nodes = [_node_widths(layer) for layer in blur.each_layer()]
        each = [x if x.numel() == 1 else resize(x, self.shape) for x in nodes]
        if not (blur.layers and blur.is_layered):
            result += each[0]
        else:
            for top in range(0, self.shape[0], _BAND):
                band = result[top : top + _BAND]
                for mask, widths in zip(
                    blur.layers.masks_in((top, 0), band.shape), each, strict=True
                ):
                    band.addcmul_(mask, widths.expand(self.shape)[top : top + _BAND])
        return result if self.untouched is None else result.masked_fill_(self.untouched.cpu(), 0)
