"""Extending a motion from the detail that proves it to the rest of what moved."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from deconv.imaging.blind.layers.maps import Maps
from deconv.imaging.blind.layers.partition import FRINGE, Partition
from deconv.imaging.restore.restraint import MANY_LAYERS
from deconv.operators.convolution import window

MARKED = 3.0  # as log odds and as dB: what a mark on a part says for a blur there,
LIKELY = 1.0  # and what a wish to refocus or motion throughout the picture says

_SURE_SHARE = 0.75  # of a subject's mean lead: a soft scene beside it mostly stays under this
_WIDEST_GAP = 30  # in map pixels: the radius of the largest bare part within a subject


def silhouette(partition: Partition) -> Tensor:
    """A soft mask around the surest parts, closed over the bare ones between them.

    Those show no motion of their own, and nor does an outline, where the scene shows through.
    """
    blurred = partition.masks.sum(0)
    lead = partition.lead * blurred
    sure = (lead > _SURE_SHARE * (lead * blurred).sum() / blurred.sum()).cpu().numpy()
    if not sure.any():
        return blurred
    margin = _WIDEST_GAP + 1
    around = ndimage.distance_transform_edt(~np.pad(sure, margin)) <= _WIDEST_GAP
    depth = ndimage.distance_transform_edt(around)[window(sure.shape, (margin, margin))]
    outside = torch.from_numpy(_WIDEST_GAP - depth).to(blurred)
    return (2 - 2 * outside / FRINGE).clamp_(0, 1)


def completed(proven: Partition, lines: Sequence[Maps], moved_throughout: bool) -> Partition:
    """For a partition among `lines`. A subject that is found is then as good as marked."""
    kept = [lines[index] for index in proven.kept]
    if len(kept) < MANY_LAYERS:
        part = silhouette(proven)
        whole = Partition.of(proven.survey, kept, MARKED * part).within(part)
    elif moved_throughout:
        whole = Partition.of(proven.survey, kept, LIKELY)
    else:
        return proven
    return replace(whole, kept=[proven.kept[index] for index in whole.kept])
