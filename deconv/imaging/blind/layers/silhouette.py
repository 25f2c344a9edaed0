"""The outline of a subject, from the detail that proves its motion."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from deconv.imaging.blind.layers.partition import FRINGE, Partition
from deconv.operators.convolution import window

_SURE_SHARE = 0.75  # of a subject's mean gain: a soft scene beside it mostly stays under this
_WIDEST_GAP = 30  # in map pixels: the radius of the largest bare part within a subject


def silhouette(partition: Partition) -> Tensor:
    """A soft mask around the surest parts, closed over the bare ones between them.

    Those show no motion of their own, and nor does an outline, where the scene shows through.
    """
    blurred = partition.masks.sum(0)
    gain = partition.gain_map * blurred
    sure = (gain > _SURE_SHARE * (gain * blurred).sum() / blurred.sum()).cpu().numpy()
    if not sure.any():
        return blurred
    margin = _WIDEST_GAP + 1
    around = ndimage.distance_transform_edt(~np.pad(sure, margin)) <= _WIDEST_GAP
    depth = ndimage.distance_transform_edt(around)[window(sure.shape, (margin, margin))]
    outside = torch.from_numpy(_WIDEST_GAP - depth).to(blurred)
    return (2 - 2 * outside / FRINGE).clamp_(0, 1)
