"""The motion of a camera that turns about its axis, zooms or moves forward, all at a steady rate.

Each place p is then smeared along the line v = shift + rate · p. With places and lines as complex
numbers, the real part of the rate is a zoom and its imaginary part a roll.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.blind.layers import lines
from deconv.imaging.blind.layers.maps import Survey

_SUREST = 40  # patches: any two of them suggest a flow
_BY_CHANCE = 0.02  # a patch that shows another line speaks no more against a flow than this
_ROUNDS = 3  # of least squares, each on the lines near the last flow
_NEAR = 2.0  # in pixels


@dataclass(frozen=True)
class Flow:
    """`support` is the mean log of how much likelier the patches find it than chance.

    `lead` is what that falls by if the patches swap their lines' lengths. Floorboards in
    perspective have the directions of a zoom, but only a motion has the right length in each place.
    """

    shift: complex
    rate: complex
    support: float
    lead: float

    def lines_at(self, places: Tensor) -> Tensor:
        """Both are (place, down or across)."""
        return torch.view_as_real(self.shift + self.rate * _complex(places))


def _complex(pairs: Tensor) -> Tensor:
    return torch.view_as_complex(pairs.float().contiguous())


def _support(chances: Tensor, weights: Tensor, expected: Tensor) -> Tensor:
    """For (flow, patch) of `expected` lines."""
    first = lines.motions(chances.device)[:, 0, 0]
    lags = torch.view_as_real(expected * torch.where(expected.real < 0, -1, 1)) - first
    rows, columns = (
        at.round().long().clamp(0, n - 1)
        for at, n in zip(lags.unbind(-1), chances.shape[1:], strict=True)
    )
    found = chances[torch.arange(len(chances), device=chances.device), rows, columns]
    return (found / _BY_CHANCE).log1p() @ weights / weights.sum()


def likeliest_flow(survey: Survey) -> Flow:
    """The best of those that two patches suggest, refined on all. Places count from the corner."""
    planes = survey.view.planes
    chances, weights, corners = survey.votes
    places, lags = _complex(corners), _complex(lines.motions(planes.device).flatten(1).T)
    weights, flat = weights.sqrt(), chances.flatten(1)
    sureness, likeliest = flat.max(1)
    surest = sureness.topk(min(_SUREST, len(places))).indices
    one, other = torch.cartesian_prod(surest, surest).T
    # A line has no sign, so each pair is tried in both orders, and so with both signs.
    signed = lags[likeliest[other]] * torch.where(one < other, -1, 1)
    apart = torch.where(one == other, 1, places[other] - places[one])
    rates = (signed - lags[likeliest[one]]) / apart
    shifts = lags[likeliest[one]] - rates * places[one]
    best = _support(chances, weights, shifts[:, None] + rates[:, None] * places).argmax()
    shift, rate = shifts[best], rates[best]
    for _ in range(_ROUNDS):
        expected = (shift + rate * places)[:, None]
        nearer = lags * torch.where((lags * expected.conj()).real < 0, -1, 1)
        near = flat * (-0.5 * ((nearer - expected).abs() / _NEAR) ** 2).exp() + 1e-12
        seen, trust = (near * nearer).sum(1) / near.sum(1), weights * near.sum(1)
        mean_place, mean_line = ((trust * x).sum() / trust.sum() for x in (places, seen))
        moments = trust * (places - mean_place).conj()
        rate = (moments * seen).sum() / ((moments * places).sum().real + 1e-9)
        shift = mean_line - rate * mean_place
    found = shift + rate * places
    swapped = found.abs()[:, None] * found / found.abs().clamp_min(1e-6)
    support, by_chance = (
        float(_support(chances, weights, x).mean()) for x in (found[None], swapped)
    )
    return Flow(complex(shift), complex(rate), support, support - by_chance)
