"""Poisson's likelihood, and Richardson-Lucy."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from deconv.imaging.picture.filters import fill_holes
from deconv.operators.convolution import Convolution, frame_within, scene_around
from deconv.progress import Callback
from deconv.solvers.driver import State, minimise
from deconv.solvers.inertia import NO_INERTIA, DynamicInertia, Inertia

# Added above and below in each step, this holds still what the frame hardly sees.
_FAINT = 1e-4


class PhotonCounts:
    """Σ m − y log m for the mean m = k ∗ x + background, over the pixels that are known.

    Where `at_least` is true, the count is only a lower bound.
    """

    def __init__(
        self, frame: Tensor, kernel: Tensor, background: float = 0.0, at_least: Tensor | None = None
    ) -> None:
        self._at_least = at_least
        self.kernel_shape, self.background = kernel.shape, background
        self.counts = frame.nan_to_num(0).clamp_min_(0)
        holes = frame.isnan()
        self._unknown = holes if holes.any() else None
        self.level = max(
            float(frame.nanmean()) - background, 1e-3 * float(self.counts.mean()), 1e-20
        )
        sides = zip(frame.shape[1:], kernel.shape, strict=True)
        self.scene_shape = (len(frame), *(n + m - 1 for n, m in sides))
        self.blur = Convolution(kernel, self.scene_shape[1:])
        # How much of each scene pixel's light lands on known pixels.
        self.seen = self.blur.adjoint((~holes).float()).clamp_min(0)
        self._frame = frame

    @cached_property
    def divisor(self) -> Tensor:
        return self.seen + _FAINT

    def flat_start(self) -> Tensor:
        return self.counts.new_full(self.scene_shape, self.level)

    def blurry_start(self) -> Tensor:
        light = fill_holes(self._frame).sub(self.background).clamp_min_(0.05 * self.level)
        return scene_around(light, self.kernel_shape)

    def pull(self, scene: Tensor) -> tuple[Tensor, Tensor]:
        """Kᵀ(y / m), and the loss. The loss's gradient is `seen` minus the first."""
        mean = self.blur(scene).add_(self.background).clamp_min_(1e-7 * self.level)
        if self._unknown is not None:
            mean.masked_fill_(self._unknown, 1e-7 * self.level)
        loss = self._sampled_loss(mean)
        ratio = torch.div(self.counts, mean, out=mean)
        if self._at_least is not None:
            ratio = ratio.maximum(self._at_least.float())
        return self.blur.adjoint(ratio), loss

    def _sampled_loss(self, mean: Tensor) -> Tensor:
        """From every seventh row: it is only shown, and would cost a tenth of a step."""
        mean, counts = mean[..., ::7, :], self.counts[..., ::7, :]
        return 7 * (mean - counts + counts * (counts / mean).clamp_min_(1e-20).log_()).sum()

    def crop(self, scene: Tensor) -> Tensor:
        return frame_within(scene, self.kernel_shape) + self.background


def carried_on(x: Tensor, previous: Tensor, inertia: float) -> Tensor:
    """x + inertia · (x − previous), but at least x / 2: a pixel at zero could never leave it."""
    if not inertia:
        return x
    return torch.lerp(x, previous, -inertia).mul_(2).clamp_min_(x).div_(2)


@dataclass(frozen=True)
class LucyState(State[Tensor]):
    previous: Tensor
    steps: int


@dataclass(frozen=True)
class RichardsonLucy:
    """x ← z · Kᵀ(y / Kz) / Kᵀ1, where z is x carried on along its last step."""

    inertia: Inertia = NO_INERTIA

    def init(self, problem: PhotonCounts, start: Tensor) -> LucyState:
        return LucyState(start, start.new_tensor(torch.inf), start, 0)

    def step(self, problem: PhotonCounts, state: LucyState) -> LucyState:
        scene = carried_on(state.estimate, state.previous, self.inertia(state.steps + 1, 0))
        back, loss = problem.pull(scene)
        updated = back.clamp_min_(0).add_(_FAINT).div_(problem.divisor).mul_(scene)
        return LucyState(
            updated.clamp_min_(1e-12 * problem.level), loss, state.estimate, state.steps + 1
        )


def richardson_lucy(
    frame: Tensor,
    kernel: Tensor,
    *,
    iterations: int,
    background: float = 0.0,
    inertia: bool = False,
    callback: Callback | None = None,
) -> Tensor:
    problem = PhotonCounts(frame, kernel, background)
    solver = RichardsonLucy(DynamicInertia(float(inertia)))
    solution = minimise(
        problem, problem.flat_start(), solver, iterations=iterations, callback=callback
    )
    return problem.crop(solution.estimate)
