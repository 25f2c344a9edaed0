"""A Student-t mixture on a picture's patches (Hertrich and Steidl 2020, section 6), as a prior."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.learning.student_t import Mixture, MixtureLikelihood
from deconv.operators.dense import eigen
from deconv.problems.inputs import Values, floats, require_positive
from deconv.problems.patches.basis import cosine_basis
from deconv.problems.patches.denoising import PatchMixture
from deconv.problems.patches.samples import VARIANCE_FLOOR, collect_patches, draw, first_guess
from deconv.solvers.blocks import Blocks
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.palm import Palm
from deconv.solvers.reporter import Reporter

_MOST_PATCHES = 1_500_000  # to keep in memory, and to draw from
# A scatter matrix fitted to fewer patches than this loses them to its rivals, and dies.
_PATCHES_PER_COMPONENT = 5000
_VIEWS = 8  # each patch can be turned and mirrored in so many ways
_STEPS_PER_EPOCH = 6
# Slow weights give a component with a poor start the time to find its shape.
_STEP_FACTORS = (0.03, 0.2, 0.5)
_STRIDE = 2  # the patches in between add little


def _planes(pictures: Values | Iterable[Values]) -> Iterator[Tensor]:
    several = isinstance(pictures, Iterable) and getattr(pictures, "ndim", 3) == 3
    each: Any = pictures if several else [pictures]
    for picture in each:
        plane = floats(picture, "a picture").detach().float()
        if plane.ndim != 2:
            raise InputError(f"a picture must be grey, not of the shape {tuple(plane.shape)}")
        yield plane


class PatchPrior(MixtureLikelihood):
    """−1/n Σᵢ log Σₖ αₖ · t(xᵢ | νₖ, 0, Σₖ), over the weights α, degrees of freedom ν and Σ.

    Each xᵢ is a patch without its mean, in a cosine basis. The blocks are unconstrained, as in
    the paper, and `mixture` turns them into α, ν and Σ.

    Parameters
    ----------
    pictures : one sharp grey picture from 0 to 1, or any number, which are read one at a time.
    components, side : the number of distributions, and the side of a patch.
    samples : n, by default 5,000 for each component if the pictures have so many.
    device : by default that of the first picture.

    Attributes
    ----------
    start : a component for each group of patches that resemble each other.
    """

    def __init__(
        self,
        pictures: Values | Iterable[Values],
        components: int = 16,
        *,
        side: int = 8,
        samples: int | None = None,
        seed: int = 0,
        device: torch.device | str | None = None,
    ) -> None:
        require_positive(number_of_components=components)
        if side < 2:
            raise InputError(f"a patch needs a side of at least 2, not {side}")
        planes = _planes(pictures)
        first = next(planes, torch.empty(0, 0))
        self._side, self._device = side, device or first.device
        self._generator = torch.Generator().manual_seed(seed)
        on_cpu = (plane.cpu() for plane in chain([first], planes))
        self._patches = collect_patches(on_cpu, side, _MOST_PATCHES, self._generator)
        if samples is None:
            samples = min(_PATCHES_PER_COMPONENT * components, _VIEWS * len(self._patches))
        if (count := min(samples, len(self._patches))) < components:
            raise InputError(
                f"the pictures gave {count} patches, fewer than the {components} components: "
                "add larger or more detailed pictures"
            )
        points = draw(self._patches, side, samples, self._generator)
        guess = vars(first_guess(points, components, self._generator)).values()
        self._state(points.to(self._device), Mixture(*(x.to(self._device) for x in guess)))

    def _state(self, points: Tensor, start: Mixture) -> None:
        super().__init__(points, start, epsilon=VARIANCE_FLOOR / 2, whiten=True, centred=True)

    def draw(self, count: int) -> Tensor:
        """Fresh patches of the pictures, one in each row."""
        return draw(self._patches, self._side, count, self._generator).to(self._device)

    def start_again(self, mixture: Mixture) -> None:
        """Take fresh patches, and make `start` stand for this mixture."""
        self._state(self.draw(self.samples), mixture)

    def solver(self) -> Palm:
        """iSPALM with SARAH's estimator."""
        return Palm(
            DynamicInertia(0.5),
            "sarah",
            _STEP_FACTORS,
            batch_size=max(self.samples // 32, min(self.samples, 1000)),
            steps_per_epoch=_STEPS_PER_EPOCH,
            lipschitz_memory=0.7,
        )

    def atoms(self, blocks: Blocks, count: int) -> Tensor:
        """The `count` strongest eigenvectors of each Σ in turn, as (atom, row, column)."""
        directions = eigen(self.mixture(blocks).scatters)[1].flip(-1)[..., :count]
        atoms = directions.mT @ cosine_basis(self._side, directions.device)
        return atoms.reshape(-1, self._side, self._side)

    def denoiser(self, blocks: Blocks) -> Callable[[Tensor, float], Tensor]:
        """`denoiser(x, sigma)` for x as (batch, channel, row, column): a `prior` for `deblur`."""
        fitted = self.mixture(tuple(block.detach() for block in blocks))
        prior = PatchMixture(fitted.weights, fitted.freedom, fitted.scatters)

        def denoise(x: Tensor, sigma: float) -> Tensor:
            if x.ndim != 4:
                raise InputError(f"x must be (batch, channel, row, column), not {tuple(x.shape)}")
            pictures = x.detach().to(fitted.weights)
            each = [prior.denoise(p, float(sigma), Reporter(), stride=_STRIDE) for p in pictures]
            return torch.stack(each).to(x)

        return denoise
