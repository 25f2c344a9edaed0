"""Square patches in a cosine basis, without their mean."""

import torch
from torch import Tensor

from deconv.operators.drift import cosines


def cosine_basis(side: int, device: torch.device | str) -> Tensor:
    """The side² − 1 orthonormal DCT atoms of zero mean, as rows."""
    return torch.kron(cosines(side, side, device), cosines(side, side, device))[1:]


def patch_pixels(corners: Tensor, side: int, width: int) -> Tensor:
    """The flat pixel indices of each patch, from the flat index of its top left corner."""
    steps = torch.arange(side, device=corners.device)
    return corners[..., None] + (steps[:, None] * width + steps).flatten()


def random_patches(plane: Tensor, side: int, count: int, generator: torch.Generator) -> Tensor:
    height, width = plane.shape
    rows, columns = (
        torch.randint(n - side + 1, (count,), generator=generator, device="cpu")
        for n in (height, width)
    )
    return plane.flatten()[patch_pixels((rows * width + columns).to(plane.device), side, width)]


def mirrored(x: Tensor, margin: int) -> Tensor:
    """`x` with mirror images around its last two axes, however small it is."""
    for axis in (-2, -1):
        length = x.shape[axis]
        index = torch.arange(-margin, length + margin, device=x.device) % (2 * length)
        x = x.index_select(axis, index.minimum(2 * length - 1 - index))
    return x


def training_chance(contrast: Tensor) -> Tensor:
    """Flat patches are most of a photograph and teach little, so training passes over most."""
    return (0.05 + contrast / 0.06).clamp_max(1)


def opponent_colours(channels: int, device: torch.device | str) -> Tensor:
    """An orthonormal change of colour basis, whose first row is brightness."""
    return cosines(channels, channels, device)


def mix(matrix: Tensor, channels: Tensor) -> Tensor:
    """`matrix` applied to the colour of every pixel."""
    return (matrix @ channels.flatten(1)).view(channels.shape)
