"""The last step for a photograph: giving the shot back where its restoration plainly did harm."""

from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from deconv.imaging.blur.blur import Blur
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import block_mean, gaussian_blur, sampled
from deconv.imaging.picture.tone import NO_CURVE
from deconv.imaging.restore import lens
from deconv.imaging.restore.checker import Checker, Outcome, width_of
from deconv.imaging.restore.method import ModelLoader
from deconv.imaging.results import ImageResult
from deconv.operators.convolution import window
from deconv.options import Options
from deconv.progress import Status

_SMALLEST_SIDE = 48  # a smaller picture shows too little to judge
_NARROWEST = 7  # the checker has seen no narrower blur, and undoing one does little harm
_CELL = 8
_AROUND = 3.0  # cells. Fine regular patterns look like ringing, so only a whole area is judged
_POOLED = 0.4  # the say of the whole picture in each area, since one blur mostly holds for all
_HARMFUL, _HELPFUL = 0.4, 0.55  # mean shares of the change. Under one half it adds to the error
_INVISIBLE = 0.003  # a smaller change counts for little
_NEARLY_ALL = 0.8  # if this much of the picture is harmed, the rest is no better off
_TILE, _MARGIN = 640, 48
_BAND = 256  # rows that are blended at a time, which bounds the memory


def _shares(checker: Checker, outcome: Outcome) -> Tensor:
    shares, width = torch.empty_like(outcome.planes[0]), outcome.planes.new_tensor([outcome.width])
    for corner in product(*(range(0, n, _TILE) for n in shares.shape)):
        first = [max(0, at - _MARGIN) for at in corner]
        own = checker(outcome.planes[window([_TILE + 2 * _MARGIN] * 2, first)][None], width)[0]
        inside = window([_TILE] * 2, [at - start for at, start in zip(corner, first, strict=True)])
        shares[window([_TILE] * 2, corner)] = own[inside]
    return shares


def _kept_share(checker: Checker, outcome: Outcome) -> Tensor:
    """A coarse map over the picture: 1 where the restoration is kept, and 0 where it did harm."""
    shares, energy = _shares(checker, outcome), outcome.planes[1].square()
    right, changed = block_mean(torch.stack([shares * energy, energy]), _CELL)
    # A cell counts by the size of its change and not its square, or one bold edge would decide.
    weights = changed.sqrt()
    shares = right / changed.clamp_min(1e-12)
    total, weights = gaussian_blur(torch.stack([shares * weights, weights]), _AROUND)
    overall = total.sum() / weights.sum().clamp_min(1e-9)
    shares = (total / weights.clamp_min(1e-9)).lerp(overall, _POOLED)
    kept = ((shares - _HARMFUL) / (_HELPFUL - _HARMFUL)).clamp(0, 1)
    visible = weights / (weights + _INVISIBLE)
    if ((1 - kept) * visible).sum() > _NEARLY_ALL * visible.sum():
        return torch.zeros_like(kept)
    return torch.where(weights > _INVISIBLE / 3, kept, 1)


def blend_(restored: Tensor, shot: Tensor, kept: Tensor | float) -> None:
    """Move `restored` back towards the shot. `kept` may be a map of any size over the frame."""
    if not isinstance(kept, Tensor):
        if kept == 1:
            return
        kept = torch.full((1, 1), float(kept), device=restored.device)
    rows, columns = shot.shape[-2:]
    down, across = (
        (torch.arange(n, device=kept.device) + 0.5) * (m / n) - 0.5
        for n, m in zip((rows, columns), kept.shape, strict=True)
    )
    for top in range(0, rows, _BAND):
        ours, theirs = (x[..., top : top + _BAND, :] for x in (restored, shot))
        share = sampled(kept[None], down[top : top + _BAND, None], across, "bilinear")[0].to(
            ours.device
        )
        exact = torch.float64 if ours.is_cpu and ours.itemsize > 2 else torch.float32
        after, before = ours.to(exact), theirs.to(ours.device, exact)
        blended = torch.where(before.isfinite(), before.lerp(after, share.to(exact)), after)
        ours.copy_(blended if ours.is_floating_point() else blended.round_())


def _is_judged(examination: Examination, blur: Blur, options: Options) -> bool:
    """The checker knows photographs, and the priors. The filter for a lens holds itself back."""
    return (
        not options.force
        and options.method == "auto"
        and blur.axes == 2
        and width_of(blur) >= _NARROWEST
        and min(examination.picture.shape) >= _SMALLEST_SIDE
        and examination.is_flat_photograph
        and not lens.suits(examination, blur, options)
    )


def checked(
    examination: Examination, blur: Blur, result: ImageResult, options: Options, models: ModelLoader
) -> tuple[ImageResult, Tensor | None]:
    """The result with its amount applied and any harm undone, and a coarse map of the harm."""
    picture, kept = examination.picture, None
    if result.status is not Status.CANCELLED and _is_judged(examination, blur, options):
        restored = replace(picture, pixels=result.image)
        outcome = Outcome.of(picture, restored, blur, result.curve or NO_CURVE)
        kept = _kept_share(models("checker", own=False)[1], outcome)
    if kept is None or kept.min() > 0.5:
        blend_(result.image, picture.pixels, options.amount)
        return result, None
    blend_(result.image, picture.pixels, kept * options.amount)
    share = float((kept <= 0.5).float().mean())
    part = "the picture" if share == 1 else f"{max(share, 0.01):.0%} of the picture"
    warning = f"the restoration did harm to {part}, so that is left as it was; --force keeps it"
    return replace(
        result,
        settings=result.settings | {"given_back": share},
        warnings=(*result.warnings, warning),
    ), kept <= 0.5
