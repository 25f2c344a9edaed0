"""The restoring network's loss on layered shots, with the kernels and masks that a search finds."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from deconv import models
from deconv.imaging.blur import kernels
from deconv.imaging.estimate.blind.layers.bank import RADII, defocus_kernel, line_kernel
from deconv.imaging.estimate.blind.layers.maps import STEP, masks_from
from deconv.imaging.estimate.blind.layers.motions import likeliest_motions
from deconv.imaging.estimate.blind.layers.network import LayerNetwork
from deconv.imaging.picture.filters import block_mean, dilate, luminance, resize
from deconv.imaging.picture.tone import NO_CURVE, SRGB
from deconv.imaging.priors.network.deconvolutions import Conditions, Deconvolutions
from deconv.imaging.priors.network.restorer import Restorer
from deconv.imaging.restore.network import LAYERED_EFFORT, LAYERED_TOLERANCE, LAYERED_UNCERTAINTY
from deconv.operators.convolution import FourierGrid, resize_centred
from deconv.operators.periodic import LayeredConvolution, PeriodicConvolution
from deconv.training.layer_network import SIDE, WINDOW, candidates_for, is_defocus
from deconv.training.layered_shots import LayeredShot
from deconv.training.restorer import Batch, RestorerLoss
from deconv.training.scenes import Scenes

_SHOTS = 4  # in a batch
_KERNELS = 5  # for each shot, beside no blur: as many as matter in a crop of this size
_MOST_LINES = 3  # the others stand for what a search finds elsewhere in a picture


class LayeredRestorerLoss(RestorerLoss):
    def __init__(self, network: Restorer, scenes: Scenes, seed: int) -> None:
        super().__init__(network, scenes, seed)
        self._layer_network: LayerNetwork = models.load("layer-network", self._device)[1]

    def _kernels(self, shot: LayeredShot, rng: Generator) -> Tensor:
        each = candidates_for(shot, _KERNELS + 1, rng)
        if is_defocus(shot) and rng.random() < 0.85:
            widest = max(2 * kernels.spread(torch.from_numpy(k))[1] for k in shot.kernels)
            last = np.clip(np.searchsorted(RADII, widest) + 1, _KERNELS, len(RADII))
            found = [defocus_kernel(radius) for radius in RADII[last - _KERNELS : last]]
        else:
            planes = shot.planes.to(self._device)
            motions = likeliest_motions(
                self._layer_network.lines, planes, torch.ones_like(planes[0]), _MOST_LINES
            )
            found = [line_kernel(*motion.line.tolist()) for motion in motions]
        for index, kernel in enumerate(found, 1):
            each[index] = kernels.normalised(resize_centred(kernel, (WINDOW, WINDOW)))
        return each

    @torch.no_grad()
    def _new_batch(self, rng: Generator) -> tuple[Batch, Tensor]:
        shots = [LayeredShot.random(self._scenes, SIDE, rng) for _ in range(_SHOTS)]
        grid = FourierGrid((SIDE, SIDE))
        each = torch.stack([self._kernels(shot, rng) for shot in shots]).to(self._device)
        views, frames, truths, overlays = (
            torch.stack([getattr(shot, name) for shot in shots]).to(self._device)
            for name in ("planes", "shot", "truth", "overlay")
        )
        support = self._layer_network.support(
            views.repeat_interleave(_KERNELS + 1, 0), grid, each.flatten(0, 1)
        )
        maps = (x.unflatten(0, each.shape[:2]) for x in (support.preference, support.gain))
        masks = resize(masks_from(*(block_mean(x, STEP) for x in maps)), grid.shape)
        masks = torch.cat([(1 - masks.sum(1, keepdim=True)).clamp_min(0), masks], 1)
        convolutions = [PeriodicConvolution(grid, x) for x in grid.transfer(each).split(1, 1)]
        if rng.random() < 0.15:
            frames, truths = (luminance(x.movedim(1, 0))[:, None] for x in (frames, truths))
        # Most captions are found, and then hide the scene. The others have to be borne.
        hidden = dilate((overlays > 0.1).float(), 2)[:, None] * (rng.random() < 0.7)
        sigma = frames.new_tensor([shot.sigma * np.exp(rng.normal(0, 0.2)) for shot in shots])
        curve = SRGB if rng.random() < 0.8 else NO_CURVE
        usual = Conditions.of(frames, curve, 0, LAYERED_UNCERTAINTY, 1, LAYERED_TOLERANCE)
        usual.sigma.copy_(sigma.view(-1, 1, 1, 1))
        deconvolutions = Deconvolutions(
            frames.masked_fill(hidden > 0, torch.nan),
            LayeredConvolution(convolutions, masks.split(1, 1)),
            (0, 0),
            usual,
        )
        steps, passes = LAYERED_EFFORT
        batch = Batch(deconvolutions, truths, 1 - hidden, deconvolutions.start(steps), passes)
        return batch, frames.new_zeros(())
