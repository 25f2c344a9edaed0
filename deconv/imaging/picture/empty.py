"""The zeros that registration or deskewing leaves around a picture, which are no data."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from deconv.imaging.picture.picture import Picture

_MOST_SCATTERED = 0.01  # zeros that are true darkness also lie all over the picture,
_MOST_SHORE = 0.3  # they have a long, ragged outline,
_LEAST_CLIFF = 0.3  # and the light fades into them, where a fill cuts it off


def empty_border(picture: Picture) -> Tensor | None:
    """Where `pixels` is such a fill in every channel, or None if nowhere."""
    stored, axis = picture.pixels, -picture.axes - 1
    edges = stored[..., 0, :], stored[..., -1, :], stored[..., 0], stored[..., -1]
    if not any((edge == 0).float().mean() > 0.05 for edge in edges):
        return None
    zeros = (stored == 0).all(axis, keepdim=True).cpu().numpy()
    empty, scattered, shores, insides = np.zeros_like(zeros), 0, [], []
    for at in np.ndindex(zeros.shape[:-2]):
        islands = ndimage.label(np.pad(zeros[at], 1, constant_values=True))[0]
        empty[at] = islands[1:-1, 1:-1] == 1
        scattered += int((zeros[at] & ~empty[at]).sum())
        sizes = stored[at].float().abs().cpu().numpy()
        shores.append(sizes[ndimage.binary_dilation(empty[at]) & ~empty[at]])
        insides.append(sizes[~empty[at]][::17])
    shore, inside, known = np.concatenate(shores), np.concatenate(insides), int((~empty).sum())
    if not len(shore) or scattered > _MOST_SCATTERED * known or len(shore) > _MOST_SHORE * known:
        return None
    # Single photons on a black ground are a cliff too, but no higher than one count.
    cliff, whole = np.nanmedian(shore), (shore == shore.round()).all()
    steep = cliff > _LEAST_CLIFF * np.nanmedian(inside) and not (whole and cliff < 4)
    return torch.from_numpy(empty).to(stored.device) if steep else None
