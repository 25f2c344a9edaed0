"""Choosing a few straight motions that between them explain a whole picture."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.blind.layers import lines
from deconv.imaging.blind.layers.bank import line_kernel
from deconv.imaging.blind.layers.lines import PATCH, LineNetwork
from deconv.imaging.picture.filters import block_mean, gaussian_blur, resize

_STRIDE = 24  # a faint subject shows only in the sum of many patches
_MOST_PATCHES = 240  # the most telling ones: the others would only cost time
_BATCH = 100  # patches at a time, which bounds the memory
_SHORTEST = 3.5  # a shorter line is a softness, with no direction
_TOLERANCE = 1.3  # a line that is this many pixels off still restores well,
_TOLERANCE_PER_PIXEL = 0.06  # and a long one a little more
_SUREST = 4  # patches: about as many as a small subject covers
_SEEN = 0.35  # of their chance, in any other patch that shows the motion
_TELLING_LENGTH = 10.0  # a line of this length is as certain as its chance says
_SHORTEST_HALVED = 11  # at half size only lines are read that are long at full size
_LEAST_EVIDENCE = 0.2  # a motion must explain this many patches that no other does

Votes = tuple[Tensor, Tensor, Tensor]
"""For the most telling patches: the chance of each motion, a weight, and the place."""


def votes(
    network: LineNetwork, planes: Tensor, weights: Tensor, shortest: float = _SHORTEST
) -> Votes:
    patches = planes[:2].unfold(1, PATCH, _STRIDE).unfold(2, PATCH, _STRIDE).flatten(1, 2)
    inner = resize(weights, planes.shape[1:])[8:-8, 8:-8]
    each = (
        inner.unfold(0, PATCH - 16, _STRIDE).unfold(1, PATCH - 16, _STRIDE).mean((2, 3)).flatten()
    )
    each, chosen = each.topk(min(_MOST_PATCHES, max(1, int((each > 0.1 * each.max()).sum()))))
    chances = torch.cat([network(x).exp() for x in patches.movedim(1, 0)[chosen].split(_BATCH)])
    chances *= torch.hypot(*lines.motions(planes.device)) >= shortest
    near = gaussian_blur(chances, _TOLERANCE).clamp_min_(0) * (2 * torch.pi * _TOLERANCE**2)
    columns = (planes.shape[2] - PATCH) // _STRIDE + 1
    places = torch.stack([chosen // columns, chosen % columns], 1) * _STRIDE + PATCH // 2
    return near, each / each.max().clamp_min(1e-9), places


def _peak(total: Tensor, lags: Tensor) -> Tensor:
    """To a fraction of a pixel."""
    flat = lags.flatten(1)
    nearby = (flat - flat[:, total.argmax(), None]).abs().amax(0) <= 1
    weights = (total.flatten() - 0.6 * total.max()).clamp_min(0) * nearby
    return flat @ weights / weights.sum().clamp_min(1e-12)


@dataclass(frozen=True, eq=False)
class Motion:
    """A line down and across, and how many patches it explains that no earlier one does.

    Attributes
    ----------
    chance : that it is right, in the few patches that are surest of it.
    places : the middles of all patches that show it, as (patch, down or across).
    """

    line: Tensor
    evidence: float
    chance: float
    places: Tensor

    @property
    def certainty(self) -> float:
        """A short line may as well be an oval defocus, or the grain of the scene."""
        return self.chance * math.sqrt(float(self.line.norm()) / _TELLING_LENGTH)

    @property
    def kernel(self) -> Tensor:
        return line_kernel(*self.line.tolist())

    def is_near(self, other: "Motion") -> bool:
        distance = min((self.line - other.line).norm(), (self.line + other.line).norm())
        return bool(distance <= _tolerance(self.line))


def _tolerance(line: Tensor) -> Tensor:
    return _TOLERANCE + _TOLERANCE_PER_PIXEL * line.square().sum().sqrt()


def _greedily(
    near: Tensor, weights: Tensor, places: Tensor, most: int, factor: int
) -> Iterator[Motion]:
    """Each next motion is the one that explains most of what the earlier ones leave."""
    lags = lines.motions(near.device)
    for _ in range(most):
        total = torch.tensordot(weights, near, 1)
        if (evidence := float(total.max())) < _LEAST_EVIDENCE:
            return
        line, chances = _peak(total, lags), near.flatten(1)[:, total.argmax()]
        chance = float(chances.topk(min(_SUREST, len(chances))).values.mean())
        # At the end of its range the network says only "at least this long", as it does of streaks.
        if line.norm() < lines.LONGEST - _TOLERANCE:
            yield Motion(line * factor, evidence, chance, places[chances > _SEEN * chance] * factor)
        distance = torch.minimum(*(torch.hypot(*(lags + x[:, None, None])) for x in (line, -line)))
        weights, near = weights * (1 - chances).clamp_min(0), near * (distance > _tolerance(line))


def likeliest_motions(
    network: LineNetwork, planes: Tensor, weights: Tensor, most: int, cast: Votes | None = None
) -> list[Motion]:
    """For the planes of a view, unless their votes are `cast`. `weights` says where to look."""
    found: list[Motion] = []
    if min(planes.shape[1:]) >= PATCH:
        found += _greedily(*(cast or votes(network, planes, weights)), most, 1)
    if min(planes.shape[1:]) >= 2 * PATCH:
        found += _greedily(
            *votes(network, block_mean(planes, 2), weights, _SHORTEST_HALVED), most, 2
        )
    kept: list[Motion] = []
    for motion in sorted(found, key=lambda motion: -motion.evidence):
        if not any(map(motion.is_near, kept)):
            kept.append(motion)
    return kept[:most]
