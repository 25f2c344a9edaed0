"""Poisson's likelihood of a forward model, in the form that multiplicative solvers take."""

from functools import cached_property

import torch
from torch import Tensor

from deconv.imaging.forward.model import ForwardModel
from deconv.operators.linear import Operator
from deconv.solvers.multiplicative import FAINT

_DIMMEST = 1e-7  # of the typical light: the mean is kept above this, since it divides
_DIMMEST_IMPUTED = 1e-4  # a photograph's light has white at 1, and is never darker than this
_SAMPLED_ROWS = 7  # the loss is only shown, and from all rows would cost a tenth of a step


class PoissonLikelihood:
    """Σ m − y log m over the known pixels, for the counts y and the model's mean m.

    A clipped count is only a lower bound. With `imputed`, unknown pixels are taken to agree with
    the model: steps are then shorter beside them, but the blur's coverage is never needed.
    """

    def __init__(self, model: ForwardModel[Operator], *, imputed: bool = False) -> None:
        self.model, self._imputed = model, imputed
        self.counts = model.light if imputed else model.light.clamp_min(0)
        clipped, unknown = model.clipped, None if imputed else model.known == 0
        self._lower_bounds = clipped if clipped is not None and clipped.any() else None
        self._unknown = unknown if unknown is not None and unknown.any() else None
        self.level = 1.0 if imputed else self._typical_light()
        self._dimmest = _DIMMEST_IMPUTED if imputed else _DIMMEST * self.level

    def _typical_light(self) -> float:
        excess = self.model.light - self.model.background
        excess = excess if self._unknown is None else excess.masked_fill_(self._unknown, torch.nan)
        return max(float(excess.nanmean()), 1e-3 * float(self.counts.mean()), 1e-20)

    @cached_property
    def coverage(self) -> Tensor:
        """Aᵀ1: how much of each scene pixel's light lands on known pixels."""
        return self.model.blur.adjoint(self.model.known.float()).clamp_min(0)

    @cached_property
    def divisor(self) -> Tensor:
        return self.counts.new_tensor(1 + FAINT) if self._imputed else self.coverage + FAINT

    def pull(self, scene: Tensor) -> tuple[Tensor, Tensor]:
        """Aᵀ(y / m), and the loss. The loss's gradient is `coverage` minus the first."""
        mean = self.model.expected(scene).clamp_min_(self._dimmest)
        if self._unknown is not None:
            mean.masked_fill_(self._unknown, self._dimmest)
        loss = self._sampled_loss(mean)
        ratio = torch.div(self.counts, mean, out=mean)
        if self._lower_bounds is not None:
            ratio = ratio.maximum(self._lower_bounds.float())
        if self._imputed:
            return self.model.blur.adjoint(ratio.sub_(1).mul_(self.model.known)).add_(1), loss
        return self.model.blur.adjoint(ratio), loss

    def _sampled_loss(self, mean: Tensor) -> Tensor:
        mean, counts = (x[..., ::_SAMPLED_ROWS, :] for x in (mean, self.counts))
        losses = mean - counts + counts * (counts / mean).clamp_min_(1e-20).log_()
        return _SAMPLED_ROWS * losses.sum()
