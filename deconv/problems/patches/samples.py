"""Patches to fit a mixture to, and a first guess at it."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from deconv.learning.student_t import Mixture
from deconv.problems.patches.basis import cosine_basis, random_patches, training_chance

VARIANCE_FLOOR = 1 / (12 * 255**2)
"""That of 8-bit rounding: no component may be thinner than the data can show."""

_ZOOMS = (1.0, 0.75, 0.5)


def collect_patches(
    planes: Iterable[Tensor], side: int, capacity: int, generator: torch.Generator
) -> Tensor:
    """A random sample of at most `capacity` patches, holding one picture at a time."""
    kept = torch.empty(capacity, side * side, dtype=torch.float16, device="cpu")
    filled = offered = 0
    for plane in planes:
        for zoom in _ZOOMS:
            if min(plane.shape) * zoom < side:
                continue
            zoomed = interpolate(
                plane[None, None], scale_factor=zoom, mode="bicubic", antialias=True
            )[0, 0]
            patches = random_patches(zoomed, side, min(zoomed.numel() // 8, 50_000), generator)
            patches = patches - patches.mean(1, keepdim=True)
            chance = training_chance(patches.std(1))
            patches = patches[torch.rand(len(patches), generator=generator) < chance].half()
            fresh, late = patches[: capacity - filled], patches[capacity - filled :]
            kept[filled : filled + len(fresh)] = fresh
            filled, offered = filled + len(fresh), offered + len(patches)
            slots = torch.randint(max(offered, 1), (len(late),), generator=generator)
            kept[slots[slots < capacity]] = late[slots < capacity]
    return kept[:filled]


def draw(patches: Tensor, side: int, count: int, generator: torch.Generator) -> Tensor:
    """Cosine coefficients of random patches, each turned or mirrored at random."""
    drawn = patches[torch.randint(len(patches), (count,), generator=generator)].float()
    views = []
    for turn, part in enumerate(drawn.view(-1, side, side).chunk(8)):
        views.append((part.mT if turn >= 4 else part).rot90(turn, (1, 2)).flatten(1))
    coefficients = torch.cat(views) @ cosine_basis(side, "cpu").T
    dither = torch.randn(coefficients.shape, generator=generator)
    return coefficients.add(dither, alpha=VARIANCE_FLOOR**0.5)


def first_guess(points: Tensor, components: int, generator: torch.Generator) -> Mixture:
    """One component for each group of patches that resemble a random one, up to sign."""
    lengths = points.square().sum(1).sqrt()
    shapes = points / points.std(0).sqrt()
    shapes = shapes / shapes.square().sum(1, keepdim=True).sqrt()
    seeds = shapes[torch.multinomial(lengths.sqrt(), components, generator=generator)]
    labels = (shapes @ seeds.T).abs().argmax(1)
    unit = points / lengths[:, None]
    overall = unit.T @ unit / len(unit)
    scatters = []
    for k in range(components):
        own = unit[labels == k]
        level = lengths[labels == k].median() if len(own) else lengths.median()
        scatters.append(level**2 * (own.T @ own + 20 * overall) / (len(own) + 20))
    return Mixture(
        torch.full((components,), 1 / components),
        torch.full((components,), 6.0),
        torch.zeros(components, points.shape[1]),
        torch.stack(scatters) + VARIANCE_FLOOR * torch.eye(points.shape[1]),
    )
