"""Fitting a Student-t mixture to image patches with iSPALM-SARAH."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from deconv.errors import InputError
from deconv.imaging.priors.patches import cosine_basis, random_patches, training_chance
from deconv.learning.student_t import Mixture, MixtureLikelihood
from deconv.progress import Status
from deconv.solvers.driver import minimise
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.palm import Palm
from deconv.solvers.reporter import Reporter

# The variance of 8-bit rounding: no component may be thinner than the data can show.
_VARIANCE_FLOOR = 1 / (12 * 255**2)
_STEPS_PER_EPOCH = 6
# A scatter matrix fitted to fewer patches than this loses them to its rivals, and dies.
_PATCHES_PER_COMPONENT = 5000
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


def _draw(patches: Tensor, side: int, count: int, generator: torch.Generator) -> Tensor:
    """Cosine coefficients of random patches, each turned or mirrored at random."""
    drawn = patches[torch.randint(len(patches), (count,), generator=generator)].float()
    views = []
    for turn, part in enumerate(drawn.view(-1, side, side).chunk(8)):
        views.append((part.mT if turn >= 4 else part).rot90(turn, (1, 2)).flatten(1))
    coefficients = torch.cat(views) @ cosine_basis(side, "cpu").T
    dither = torch.randn(coefficients.shape, generator=generator)
    return coefficients.add(dither, alpha=_VARIANCE_FLOOR**0.5)


def _first_guess(points: Tensor, components: int, generator: torch.Generator) -> Mixture:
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
        torch.stack(scatters) + _VARIANCE_FLOOR * torch.eye(points.shape[1]),
    )


def fit_patch_mixture(
    planes: Iterable[Tensor],
    *,
    components: int,
    side: int,
    epochs: int,
    device: torch.device,
    seed: int,
    reporter: Reporter,
) -> tuple[Mixture, Status]:
    """The mixture that best explained held-out patches, from grey planes in [0, 1].

    Every epoch draws fresh patches and whitens the components anew.
    """
    generator = torch.Generator().manual_seed(seed)
    patches = collect_patches(planes, side, 1_500_000, generator)
    if len(patches) < components:
        raise InputError(
            f"the pictures gave {len(patches)} patches, fewer than the {components} components: "
            "add larger or more detailed pictures"
        )
    count = min(_PATCHES_PER_COMPONENT * components, 8 * len(patches))
    batch_size = max(count // 32, min(count, 1000))
    guess = _first_guess(_draw(patches, side, count, generator), components, generator)
    best = mixture = Mixture(*(part.to(device) for part in vars(guess).values()))
    held_out, lowest = _draw(patches, side, batch_size, generator).to(device), torch.inf
    for epoch in range(epochs):
        points = _draw(patches, side, count, generator).to(device)
        problem = MixtureLikelihood(
            points, mixture, epsilon=_VARIANCE_FLOOR / 2, whiten=True, centred=True
        )
        solver = Palm(
            DynamicInertia(0.5),
            "sarah",
            # Slow weights give a component with a poor start the time to find its shape.
            step_factor=(0.03, 0.2, 0.5),
            steps_per_epoch=_STEPS_PER_EPOCH,
            batch_size=batch_size,
            lipschitz_memory=0.7,
            seed=seed + epoch,
        )
        part = reporter.nth(epoch, epochs, "learning the prior")
        solution = minimise(problem, problem.start, solver, iterations=1, callback=part)
        mixture = problem.mixture(solution.best)
        loss = -float(mixture.log_joint(held_out).logsumexp(1).mean())
        if loss < lowest:
            best, lowest = mixture, loss
        if reporter.cancelled:
            return best, Status.CANCELLED
    return best, Status.ITERATION_LIMIT
