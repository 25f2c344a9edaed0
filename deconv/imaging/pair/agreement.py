"""Whether two pictures that are lined up show the same thing."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.picture.filters import block_mean, gaussian_blur
from deconv.operators.differences import Differences
from deconv.operators.linear import inner

_CELL_IN_GRAINS = 10  # a smaller cell would hold so little detail that it could agree by chance
_CLOSE = 0.75  # unrelated cells hardly ever correlate this well
_LEAST_MEDIAN, _LEAST_CELLS = 0.4, 4
_CLEAR_MEDIAN, _CLEAR_CELLS = 0.85, 15


def agreement(a: Tensor, b: Tensor, known: Tensor) -> float:
    """The correlation of two pictures' gradients."""
    slopes = Differences.along_axes(a.ndim)
    first, second = (slopes(x.masked_fill(~known, torch.nan)).nan_to_num(0) for x in (a, b))
    lengths = inner(first, first).sqrt() * inner(second, second).sqrt()
    return float(inner(first, second) / lengths.clamp_min(1e-30))


@dataclass(frozen=True)
class Agreement:
    """The correlation of fine detail, cell by cell, so that an intruder costs only its own cells.

    Attributes
    ----------
    median : over the cells, each counting as much as it has detail.
    cells, share : how many cells agree closely, and their share of the area.
    """

    median: float = 0.0
    cells: int = 0
    share: float = 0.0

    @classmethod
    def of(cls, predicted: Tensor, shot: Tensor, known: Tensor, sigma: float) -> "Agreement":
        """Where `known` is 1, after smoothing both by `sigma`."""
        slopes = Differences()
        ours, theirs = (slopes(gaussian_blur(x, sigma)) for x in (predicted, shot))
        coarse = (ours * known).square().sum()
        ours, theirs = (slopes.adjoint(x) * known for x in (ours, theirs))
        grain = float((coarse / ours.square().sum()).sqrt().nan_to_num(1, 1))
        cell = min(min(shot.shape) // 2, max(4, round(_CELL_IN_GRAINS * grain)))
        means = (
            block_mean(torch.stack([ours * theirs, ours**2, theirs**2, known]), cell)
            .flatten(1)
            .cpu()
        )
        both, own, other, _ = means[:, means[3] >= 0.45]
        if not len(both):
            return cls()
        correlations, order = (both / (own * other).sqrt().clamp_min(1e-20)).sort()
        weights, count = own.sqrt()[order].cumsum(0), int((correlations > _CLOSE).sum())
        return cls(
            float(correlations[(weights < weights[-1] / 2).sum()]), count, count / means.shape[1]
        )

    @property
    def is_enough(self) -> bool:
        return self.median >= _LEAST_MEDIAN and self.cells >= _LEAST_CELLS

    @property
    def is_clear(self) -> bool:
        return self.median >= _CLEAR_MEDIAN and self.cells >= _CLEAR_CELLS
