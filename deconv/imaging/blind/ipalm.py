"""The blind model of Pock and Sabach (2016) as a way to find a kernel, from coarse to fine."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture import pyramid
from deconv.operators.convolution import resize_centred
from deconv.options import Options
from deconv.problems.blind_deconvolution import BlindDeconvolution
from deconv.progress import Status
from deconv.solvers.blocks import Blocks
from deconv.solvers.driver import History, Solution, minimise
from deconv.solvers.inertia import ConstantInertia, DynamicInertia
from deconv.solvers.palm import Palm
from deconv.solvers.reporter import Reporter

_FIRST_WINDOW = 5  # at the coarsest scale, where a flat kernel is near enough
# The option that stands for each setting.
_OPTIONS = {
    "fit_weight": "ipalm_lambda",
    "sharpness": "ipalm_theta",
    "inertia": "ipalm_inertia",
    "kernel_caution": "ipalm_caution",
    "iterations": "ipalm_iterations",
}


@dataclass(frozen=True, kw_only=True)
class IpalmSettings:
    """The settings of the "ipalm" methods. The defaults are the paper's, for pictures in [0, 1].

    Attributes
    ----------
    fit_weight, sharpness : λ and θ. λ is by default 1e6 at a single scale and 1e5 coarse to fine.
    inertia : a constant α = β below 1, or None for (k − 1) / (k + 2).
    kernel_caution : c, which divides the kernel's step to keep it from "no blur".
    iterations : at each scale; by default 5,000 at a single scale and 300 coarse to fine.
    """

    fit_weight: float | None = None
    sharpness: float = 1e4
    inertia: float | None = None
    kernel_caution: float = 5.0
    iterations: int | None = None

    def __post_init__(self) -> None:
        positive = self.fit_weight, self.sharpness, self.kernel_caution, self.iterations
        if not all(value is None or 0 < value < math.inf for value in positive):
            raise InputError("iPALM's weights, caution and iterations must be above 0")
        if not 0 <= (self.inertia or 0) < 1:
            raise InputError(f"the inertia must be at least 0 and below 1, not {self.inertia}")

    def solver(self) -> Palm:
        inertia = DynamicInertia() if self.inertia is None else ConstantInertia(self.inertia)
        return BlindDeconvolution.solver(inertia, self.kernel_caution)


def as_options(settings: IpalmSettings) -> dict[str, Any]:
    return {option: getattr(settings, name) for name, option in _OPTIONS.items()}


def from_options(options: Options) -> IpalmSettings | None:
    given = options.changed()
    chosen = {name: given[option] for name, option in _OPTIONS.items() if option in given}
    return IpalmSettings(**chosen) if chosen else None


def solve_blind_model(
    blurry: Tensor, size: int, settings: IpalmSettings, reporter: Reporter, *, single_scale: bool
) -> Solution[Blocks]:
    levels = 0 if single_scale else max(0, round(pyramid.levels_between(size, _FIRST_WINDOW)))
    iterations = settings.iterations or (5000 if single_scale else 300)
    fit_weight = settings.fit_weight or (1e6 if single_scale else 1e5)

    def window_at(scale: float) -> tuple[int, int]:
        side = kernels.odd(size * scale) if scale < 1 else size
        return side, side

    def refine(earlier: Solution[Blocks], scale: float, part: Reporter) -> Solution[Blocks]:
        kernel = kernels.normalised(resize_centred(earlier.estimate[-1], window_at(scale)))
        small = pyramid.shrunk(blurry, scale).clamp(0, 1)
        problem = BlindDeconvolution(
            small, kernel.shape, fit_weight=fit_weight, sharpness=settings.sharpness
        )
        start: Blocks = problem.start[0], kernel
        return minimise(
            problem,
            start,
            settings.solver(),
            iterations=0 if reporter.cancelled else iterations,
            callback=part.showing(problem.kernel, scale),
        )

    def enlarged(solution: Solution[Blocks], zoom: float) -> Solution[Blocks]:
        scene, kernel = solution.estimate
        return replace(solution, estimate=(scene, kernels.centred(resampled(kernel, zoom))))

    # From "no blur" the model seldom moves, so the first kernel is flat.
    flat: Blocks = blurry, blurry.new_ones(size, size)
    solution, scale = pyramid.coarse_to_fine(
        Solution(flat, flat, Status.ITERATION_LIMIT, History()),
        pyramid.scales(levels),
        refine,
        lambda solution, _: enlarged(solution, 1 / pyramid.STEP),
        reporter,
        is_final=lambda solution, _: solution.status is Status.DIVERGED,
    )
    return solution if scale == 1 else enlarged(solution, 1 / scale)
