"""The layer network's loss: which of several kernels restores each pixel best, and by how much."""

import math

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from deconv.imaging.blind.kernel_network import INPUTS, KernelNetwork
from deconv.imaging.blind.layers import lines
from deconv.imaging.blind.layers.bank import RADII, defocus_kernel, line_kernel
from deconv.imaging.blind.layers.network import KINDS, LayerNetwork
from deconv.imaging.blur import kernels, shapes
from deconv.imaging.picture.filters import dilate, gaussian_blur, luminance
from deconv.imaging.simulate.camera import log_uniform
from deconv.operators.convolution import FourierGrid, power, resize_centred
from deconv.training.blurs import misestimated, random_kernel
from deconv.training.layered_blurs import LONGEST
from deconv.training.layered_shots import LayeredShot
from deconv.training.scenes import Scenes
from deconv.training.setting import Setting

SIDE = 128  # about what the network sees around a pixel
_SHOTS = 4  # in a batch
_CANDIDATES = 5  # for each shot, no blur among them
WINDOW = 49  # holds every simulated kernel
_USUAL_POWER = 0.003  # errors are worked out for a scene with this much contrast,
_FALL = 1.5  # whose power falls steeply, as the gains of real restorations show
_CAUTION = 0.004  # the restoration allows for this much error in a kernel
_INVISIBLE = 0.006  # an error under this is worth nothing more
_GAINS = (-6.0, 10.0)  # beyond these, in dB, the decision is the same
_AGAINST_WIENER = (1.15, 0.7)  # the restoring network gains more than that, and loses less
_DECISIVENESS = 0.9  # the target's log odds for each dB between two kernels
_SHARP_SPREAD = 0.62  # a kernel that spreads less counts as no blur
_LEAST_MOTION = 3.0  # a shorter line cannot be told from a defocus
_PATCHES = 8  # from each shot, for the line network
_WEIGHT_OF_GAIN = 0.25  # against the choice of kernel: errors in dB are the larger numbers
_WEIGHT_OF_KIND = 0.4  # it only decides what is tried
_WEIGHT_OF_OVERLAY = 4.0  # few pixels are overlay, and each that is missed rings
_WEIGHT_OF_LINES = 0.3  # the line network shares only the limit on the gradient's size


def start_from(network: LayerNetwork, teacher: KernelNetwork) -> None:
    """Take over the kernel network's features, which already tell ringing from sharp edges."""
    weights = teacher.unet.state_dict()
    shared = {name: x for name, x in weights.items() if not name.startswith(("tail", "conditions"))}
    own = network.unet.head.weight.detach()[:, INPUTS:]
    shared["head.weight"] = torch.cat([shared["head.weight"], own], 1)
    network.unet.load_state_dict(shared, strict=False)


def _kind(kernel: Tensor) -> int:
    if kernel.numel() == 1 or kernels.spread(kernel)[1] < _SHARP_SPREAD:
        return KINDS.index("sharp")
    narrow, wide = kernels.spread(kernel)
    filled = 1 / float(kernel.square().sum()) / (4 * math.pi * narrow * wide + 1)
    round_ = lines.motion_of(kernel).norm() < _LEAST_MOTION or (
        narrow > 0.7 * wide and filled > 0.7
    )
    return KINDS.index("defocus" if round_ else "motion")


def _offered(truth: Tensor, rng: Generator) -> Tensor:
    """A kernel such as a search offers for a part with this true one: near it, or not."""
    error = rng.choice((0.25, 1, 3), p=(0.45, 0.33, 0.22))
    if rng.random() < 0.1:
        return torch.from_numpy(random_kernel(rng, log_uniform(rng, 4, 0.8 * LONGEST))).float()
    if truth.numel() > 1 and rng.random() < 0.25:
        return torch.from_numpy(misestimated(truth.double().numpy(), min(error, 2), rng)).float()
    if KINDS[_kind(truth)] == "motion" or rng.random() < 0.15:
        motion = lines.motion_of(truth).numpy()
        motion = motion + error * (1.2 + 0.05 * np.hypot(*motion)) * rng.normal(size=2)
        return line_kernel(*(motion * min(1, LONGEST / np.hypot(*motion))))
    if rng.random() < 0.1:
        return torch.from_numpy(shapes.gaussian(log_uniform(rng, 0.7, 3))).float()
    radius = 2 * kernels.spread(truth)[1] if truth.numel() > 1 else 0
    nearest = np.abs(np.array(RADII) - radius).argmin() + round(error * rng.normal())
    return defocus_kernel(RADII[min(abs(nearest), len(RADII) - 1)])


def candidates_for(shot: LayeredShot, count: int, rng: Generator) -> Tensor:
    """No blur, and kernels for the shot's parts, the larger ones more often."""
    areas = shot.shares.mean((1, 2)).sqrt().numpy().astype(float)
    areas *= [1 if kernel.size > 1 else 0.35 for kernel in shot.kernels]
    parts = rng.choice(len(areas), count - 1, p=areas / areas.sum())
    offered = (_offered(torch.from_numpy(shot.kernels[part]).float(), rng) for part in parts)
    each = [resize_centred(kernel, (WINDOW, WINDOW)) for kernel in (torch.ones(1, 1), *offered)]
    return torch.stack([kernels.exactly_centred(kernels.normalised(kernel)) for kernel in each])


def _true_gains(shot: LayeredShot, candidates: Tensor) -> Tensor:
    """(candidate, row, column), in dB, of a Wiener deconvolution of a scene of usual contrast."""
    grid = FourierGrid((64, 64))
    truths = [resize_centred(torch.from_numpy(k).float(), (WINDOW, WINDOW)) for k in shot.kernels]
    true, ours = grid.transfer(torch.stack(truths)), grid.transfer(candidates)
    laplacian = grid.laplacian(true.device)
    damping = (0.003 + 20 * shot.sigma**2) * laplacian + _CAUTION * (1 - power(ours)) ** 4
    inverse = ours.conj() / (power(ours) + damping)
    inverse[0] = 1
    errors = (
        power(inverse[:, None] * true - 1) * _USUAL_POWER / (laplacian + 0.003) ** _FALL
    ).mean((2, 3))
    errors += _INVISIBLE**2 + 0.3 * shot.sigma**2 * power(inverse).mean((1, 2))[:, None] ** 0.5
    local = torch.tensordot(errors, shot.shares, 1).clamp_min(1e-9)
    gains: Tensor = 10 * (local[:1] / local).log10()
    return gains * torch.where(gains > 0, *_AGAINST_WIENER)


def _detail(shot: LayeredShot) -> Tensor:
    """How much each pixel counts: a flat part says little, and loses little."""
    grey = luminance(shot.truth)
    energy = gaussian_blur((grey - gaussian_blur(grey, 2)).square(), 3).clamp_min(0).sqrt()
    return 0.1 + energy / (energy + 0.04) * 2


def _line_examples(shot: LayeredShot, detail: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
    """Patches, and for each the share of its detail that moved by each of the lags."""
    each = torch.stack([lines.motion_of(torch.from_numpy(kernel)) for kernel in shot.kernels])
    lags, lengths = lines.motions(each.device), each.norm(dim=1)[:, None, None]
    each = (each * (lines.LONGEST / lengths[:, 0].clamp_min(lines.LONGEST)))[..., None, None]
    distances = torch.minimum(*((lags + side).square().sum(1).sqrt() for side in (each, -each)))
    bumps = (-0.5 * (distances / (0.5 + 0.025 * lengths)) ** 2).exp()
    bumps *= (lags[0] >= 0) & (torch.hypot(*lags) <= lines.LONGEST)
    bumps /= bumps.sum((1, 2), keepdim=True)
    corners = rng.integers(SIDE - lines.PATCH + 1, size=(_PATCHES, 2))
    planes = torch.cat([shot.planes[:2], shot.shares * (detail - 0.09)])
    crops = torch.stack([planes[:, y : y + lines.PATCH, x : x + lines.PATCH] for y, x in corners])
    shares = crops[:, 2:, 8:-8, 8:-8].sum((2, 3)).square()
    patches = crops[:, :2]
    return patches, torch.tensordot(shares / shares.sum(1, keepdim=True), bumps, 1)


def _batch(scenes: Scenes, rng: Generator) -> list[Tensor]:
    examples = []
    for _ in range(_SHOTS):
        shot = LayeredShot.random(scenes, SIDE, rng)
        candidates, detail = candidates_for(shot, _CANDIDATES, rng), _detail(shot)
        kinds = torch.tensor([_kind(torch.from_numpy(kernel)) for kernel in shot.kernels])
        examples.append(
            (
                shot.planes.expand(_CANDIDATES, -1, -1, -1),
                candidates,
                _true_gains(shot, candidates),
                detail[None],
                dilate((shot.overlay > 0.1).float(), 1)[None],
                torch.zeros(len(KINDS), SIDE, SIDE).index_add_(0, kinds, shot.shares),
                *_line_examples(shot, detail, rng),
            )
        )
    return [torch.stack(column) for column in zip(*examples, strict=True)]


class LayerNetworkLoss:
    def __init__(self, network: LayerNetwork, setting: Setting) -> None:
        self._network, self._draws, self._device = network, setting.draws(_batch), setting.device

    def __call__(self, step: int) -> Tensor:
        views, candidates, gains, detail, overlay, kinds, patches, motions = (
            column.to(self._device) for column in self._draws.next(step)
        )
        grid = FourierGrid((SIDE, SIDE))
        support = self._network.support(views.flatten(0, 1), grid, candidates.flatten(0, 1))
        preference, gain = (x.view_as(gains) for x in (support.preference, support.gain))
        best = (_DECISIVENESS * gains).softmax(1)
        choice = -(best * preference.log_softmax(1)).sum(1, keepdim=True)
        forecast = smooth_l1_loss(gain, gains.clamp(*_GAINS), reduction="none").mean(1, True)
        kind = -(kinds * support.kinds[::_CANDIDATES].log_softmax(1)).sum(1, keepdim=True)
        caption = binary_cross_entropy_with_logits(support.overlay[::_CANDIDATES], overlay[:, 0])
        line = -(motions.flatten(0, 1) * self._network.lines(patches.flatten(0, 1))).sum((1, 2))
        by_pixel: Tensor = choice + _WEIGHT_OF_GAIN * forecast + _WEIGHT_OF_KIND * kind
        others: Tensor = _WEIGHT_OF_OVERLAY * caption + _WEIGHT_OF_LINES * line.mean()
        return (by_pixel * detail).mean() + others
