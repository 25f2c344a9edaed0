"""Learning a dictionary from crops of many pictures, by the convolutional LASSO."""

from collections.abc import Iterable

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.operators.convolution import (
    convolve_same,
)
from deconv.problems.convolutional_lasso import ConvolutionalLasso, low_pass, random_filters
from deconv.progress import Callback, Status
from deconv.solvers.driver import minimise

_CROP = 128


def collect_detail(
    planes: Iterable[Tensor], side: int, pixels: int, generator: torch.Generator
) -> Tensor:
    """Crops of what the low-pass filter leaves, busy ones preferred, from one picture at a time."""
    kept: list[tuple[float, Tensor]] = []
    for plane in planes:
        detail = plane - convolve_same(plane, low_pass(side, "cpu"))
        missing = [-n % _CROP for n in detail.shape[::-1]]
        whole = torch.nn.functional.pad(detail, (0, missing[0], 0, missing[1]))
        for crop in whole.unfold(0, _CROP, _CROP).unfold(1, _CROP, _CROP).flatten(0, 1):
            if (busy := float(crop.std())) > 1e-4:
                luck = -float(torch.rand((), generator=generator).log())
                kept.append((luck / busy**2, crop.clone()))
        kept = sorted(kept, key=lambda pair: pair[0])[: max(1, pixels // _CROP**2)]
    if not kept:
        raise InputError("the pictures are flat, so there is nothing to learn from")
    return torch.stack([crop for _, crop in kept])


def learn_filters(
    planes: Iterable[Tensor],
    *,
    count: int,
    side: int,
    weight: float,
    iterations: int,
    pixels: int,
    device: torch.device,
    seed: int,
    callback: Callback | None = None,
) -> tuple[Tensor, Status]:
    """`count` filters, the first being the low-pass one, from grey planes in [0, 1]."""
    generator = torch.Generator().manual_seed(seed)
    detail = collect_detail(planes, side, pixels, generator).to(device)
    problem = ConvolutionalLasso(
        detail, random_filters(count - 1, side, generator), weight=weight, background=0
    )
    solution = minimise(
        problem, problem.start, problem.solver(), iterations=iterations, callback=callback
    )
    return torch.cat([low_pass(side, device)[None], solution.best[1]]), solution.status
