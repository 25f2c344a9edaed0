"""What no kernel explains between two shots: a change of light, and things that moved."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.picture.filters import block_mean, dilate, gaussian_blur, quantiles, resize
from deconv.imaging.picture.noise import corner_differences, robust_sigma, without_impulses
from deconv.operators.dense import solve_semidefinite

_SIDE = 260  # both vary slowly, and are measured on pictures no larger than this
_AROUND = 4.0  # pixels over which a misfit is averaged, so that it is an area's and not noise
_USUAL = 0.3  # the quantile that stands for the parts that fit, even where half do not
_STANDING_OUT = 3.0  # times the usual misfit, at which the trust in a place is one half
_STEADY_LIGHT = 0.002  # the pull of the gain towards a constant, where there is no contrast


def despeckled(shot: Tensor) -> Tensor:
    """Without lone outliers. The finest detail of a sharp shot of noise is spared."""
    return without_impulses(shot, robust_sigma(corner_differences(shot)), 1.0)


def monomials(shape: torch.Size, degree: int, device: torch.device) -> Tensor:
    """(term, row, column) in places from −1 to 1 along each axis. The first is the constant."""
    y, x = (
        torch.vander(torch.linspace(-1, 1, n, device=device), degree + 1, True).T for n in shape
    )
    powers = [(i, total - i) for total in range(degree + 1) for i in range(total + 1)]
    return y[[i for i, _ in powers], :, None] * x[[j for _, j in powers], None]


def _mean_around(x: Tensor, known: Tensor, sigma: float) -> Tensor:
    total, share = gaussian_blur(torch.stack([x * known, known]), sigma)
    return torch.clamp_min(total / share.clamp_min(1e-3), 0)


def _light(shot: Tensor, predicted: Tensor, weights: Tensor, degree: int) -> tuple[Tensor, Tensor]:
    """The smooth gain and offset with which shot ≈ gain · predicted + offset."""
    terms = monomials(shot.shape, degree, shot.device).flatten(1)
    mean = (predicted * weights).sum() / weights.sum().clamp_min(1e-9)
    design = torch.cat([terms * (predicted - mean).flatten(), terms])
    weighted = design * weights.flatten()
    normal = weighted @ design.T
    varying = torch.arange(1, len(terms), device=shot.device)
    normal[varying, varying] += _STEADY_LIGHT * normal[0, 0]
    fitted = solve_semidefinite(normal, weighted @ shot.flatten()).view(2, -1)
    gain, level = (fitted @ terms).view(2, *shot.shape)
    return gain, level - gain * mean


@dataclass(frozen=True)
class Misfit:
    """Maps of any size over a shot. `trust` is near 1 where it fits, and near 0 where not."""

    gain: Tensor
    offset: Tensor
    trust: Tensor

    @classmethod
    def of(
        cls, shot: Tensor, predicted: Tensor, known: Tensor, trust: Tensor | None, degree: int
    ) -> "Misfit":
        """By rounds of weighted least squares, from an earlier `trust` if there is one."""
        step = max(1, min(round(shot.numel() ** 0.5 / _SIDE), min(shot.shape) // 16))
        shot, predicted, known = (block_mean(x, step) for x in (shot, predicted, known))
        shot = despeckled(shot) if step == 1 else shot
        # Half the size is enough for the rest, once the misfit's absolute value is taken.
        cell = 2 if min(shot.shape) >= 16 else 1
        cells, sigma = block_mean(known, cell), max(1.0, _AROUND / cell / step)
        slope = _mean_around(
            block_mean(torch.hypot(*torch.gradient(predicted)), cell), cells, sigma
        )
        small = [block_mean(x, cell) for x in (shot, predicted)]
        trust = torch.ones_like(cells) if trust is None else resize(trust, cells.shape)
        holes = (cells > 0.5).float().log()  # infinities are left out of quantiles
        busy = slope >= quantiles(slope + holes, 0.6)[0]
        for _ in range(3):
            gain, offset = _light(small[0], small[1], trust * (cells > 0.99), degree)
            lit = resize(gain, shot.shape) * predicted + resize(offset, shot.shape)
            misfit = _mean_around(block_mean((shot - lit).abs(), cell), cells, sigma)
            # A kernel that is slightly off leaves a misfit at every edge, which is no intruder.
            noise = quantiles(misfit + holes, _USUAL)[0]
            slip = quantiles((misfit / slope + holes)[busy], _USUAL)[0]
            usual = (slip * slope).clamp_min(noise + 1e-3 * float(small[0].std()) + 1e-12)
            trust = 1 / (1 + (misfit / (_STANDING_OUT * usual)) ** 6)
            if trust.min() > 0.5:
                break
        return cls(gain, offset, 1 - dilate(1 - trust, 1))

    def evened(self, shot: Tensor) -> Tensor:
        """The shot under its mean light all over."""
        mean_gain, mean_offset = (
            (x * self.trust).sum() / self.trust.sum() for x in (self.gain, self.offset)
        )
        gain = (self.gain / mean_gain).nan_to_num(1).clamp(0.2, 5)
        return (shot - resize(self.offset, shot.shape)) / resize(gain, shot.shape) + mean_offset

    @property
    def unevenness(self) -> float:
        """The gain's deviation over the frame, as a share of its mean."""
        return float(self.gain.std() / self.gain.mean().abs().clamp_min(1e-12))
