"""Sharing a picture's pixels out among competing blurs, and what that should gain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from deconv.imaging.blind.layers.maps import STEP, Maps, Survey, masks_from
from deconv.imaging.picture.filters import block_mean, gaussian_blur, resize

_SMOOTHING = 1.5  # in map pixels: calms the network's noise, and keeps the outlines
_CELL = 4  # map pixels, for what is averaged over a wide neighbourhood,
_NEIGHBOURHOOD = 4.0  # whose deviation is this many cells
_NEIGHBOURS = 2.0  # it counts this much more than the pixel itself,
_WHOLE_MARK = 4.0  # and all of a marked part this much more,
_MOST_LAG = 3.0  # but no one place speaks against a kernel by more than these log odds
_MOST_LAYERS = 7  # each costs its own FFTs in the restoration
_LEAST_SHARE = 0.03  # a layer that is the best for less of the restored detail is left to others
_REACH = (16, 100)  # pixels from where its motion shows, over which a subject fades out
_CORE = 0.4  # the share of blur from which a pixel is within a patch,
FRINGE = 10  # and the map pixels over which its mask fades out
_LEAST_PATCH = 400  # map pixels: a smaller blurred patch is a streak, or a soft thing in the scene


def _support(preferences: Tensor, survey: Survey) -> Tensor:
    """For each blur, the log odds that the blurred detail around each pixel adds to it.

    A bare part cannot tell kernels apart, and most likely belongs to the detail beside it. A marked
    part is most likely one thing, so there all of its detail has a say.
    """
    weights = survey.weights * (1 - preferences.softmax(0)[0]) + 1e-9
    lags = (preferences[1:] - preferences[1:].amax(0)).clamp_min_(-_MOST_LAG)
    cells = block_mean(torch.cat([lags * weights, weights[None]]), _CELL)
    sums = gaussian_blur(cells, _NEIGHBOURHOOD)
    means = resize(sums[:-1] / sums[-1].clamp_min(1e-3 * sums[-1].max()), weights.shape)
    support = _NEIGHBOURS * (means - means.amax(0))
    if survey.marked is not None:
        overall_lags = cells[:-1].sum((1, 2), keepdim=True) / cells[-1].sum()
        support += _WHOLE_MARK * (overall_lags - overall_lags.max())
    return support


@dataclass(frozen=True)
class Partition:
    """The indices of the blurs that were `kept`, the largest first, and their masks and gains."""

    survey: Survey
    kept: list[int]
    masks: Tensor
    gains: Tensor

    @classmethod
    def of(
        cls,
        survey: Survey,
        competitors: Sequence[Maps],
        prior: float | Tensor = 0.0,
        meant: Sequence[Maps] = (),
    ) -> "Partition":
        """`prior` is what is known to speak for a blur: as log odds, and as dB of gain.

        Where one of the blurs that are `meant` to stay suits best, nothing is undone.
        """
        each = [survey.no_blur, *competitors]
        preferences, gains = (
            gaussian_blur(torch.stack([getattr(maps, name) for maps in each]), _SMOOTHING)
            for name in ("preference", "gain")
        )
        preferences[0] -= prior
        preferences[1:] += _support(preferences, survey)
        if meant:
            rivals = gaussian_blur(torch.stack([maps.preference for maps in meant]), _SMOOTHING)
            preferences[0] = torch.cat([preferences[:1], rivals]).amax(0)
        kept = list(range(len(competitors)))
        while True:
            rows = [0, *(index + 1 for index in kept)]
            masks = masks_from(preferences[rows], gains[rows] + prior) * survey.allowed
            blurred, best = masks.sum(0), masks.argmax(0)
            shares = [survey.share_of(blurred * (best == n)) for n in range(len(kept))]
            smallest = int(np.argmin(shares))
            needed = len(kept) <= _MOST_LAYERS and shares[smallest] >= _LEAST_SHARE * sum(shares)
            if needed or len(kept) == 1:
                break
            del kept[smallest]
        order = np.argsort(shares)[::-1].tolist()
        return cls(survey, [kept[n] for n in order], masks[order], gains[rows[1:]][order])

    @property
    def gain_map(self) -> Tensor:
        """In dB, wherever a blur is undone."""
        return (self.masks * self.gains).sum(0) / self.masks.sum(0).clamp_min(1e-6)

    def near(self, places: Tensor) -> "Partition":
        """Fading out with the distance from these `places` in the view."""
        elsewhere = np.ones(self.masks.shape[1:], bool)
        elsewhere[tuple((places // STEP).T.cpu().numpy())] = False
        distances = torch.from_numpy(STEP * ndimage.distance_transform_edt(elsewhere))
        within = ((_REACH[1] - distances) / (_REACH[1] - _REACH[0])).clamp_(0, 1)
        return self.within(within.to(self.masks))

    def within(self, part: Tensor) -> "Partition":
        return replace(self, masks=self.masks * part)

    def without_patches_under(self, least_gain: float) -> "Partition":
        """Only the connected patches that are large, and whose detail should gain so many dB."""
        blurred = self.masks.sum(0)
        weights = blurred * self.survey.weights
        # Parts that only a faint bridge joins are two patches, and each has the fringe around it.
        cores = ndimage.label((blurred > _CORE).cpu().numpy())[0]
        nearest = ndimage.distance_transform_edt(cores == 0, return_indices=True)
        patches = cores[tuple(nearest[1])] * (nearest[0] < FRINGE)
        area, weight, gain = (
            np.bincount(patches.ravel(), x.cpu().numpy().ravel())
            for x in (blurred, weights, weights * self.gain_map)
        )
        good = (area >= min(_LEAST_PATCH, blurred.numel() / 20)) & (gain > least_gain * weight)
        good[0] = False
        masks = self.masks * torch.from_numpy(good[patches]).to(blurred)
        left = [n for n, mask in enumerate(masks) if mask.any()]
        kept = [self.kept[n] for n in left]
        return replace(self, kept=kept, masks=masks[left], gains=self.gains[left])
