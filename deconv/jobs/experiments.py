"""The papers' imaging experiments: a sharp picture is spoilt as there, and solvers are compared."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from skimage import color, data
from torch import Tensor

from deconv.errors import InputError, require_choice
from deconv.imaging.picture import pyramid
from deconv.learning.examples import Figures, Run
from deconv.operators.convolution import Convolution, frame_within
from deconv.options import Options
from deconv.pipelines import one_picture
from deconv.problems import BlindDeconvolution, ConvolutionalLasso, KernelIdentification, PatchPrior
from deconv.progress import Callback
from deconv.solvers import ConstantInertia, DynamicInertia, Palm, Sabrina, minimise
from deconv.solvers.baselines import Baseline
from deconv.solvers.blocks import Blocks
from deconv.solvers.inertia import DYNAMIC_INERTIA, NO_INERTIA, Inertia
from deconv.solvers.reporter import Reporter

Pictures = dict[str, Tensor]
Found = tuple[Figures, Pictures]

_SMALLEST_SIDE = 48
_FLAT = 1e-4
_GRADIENT_NOISE = 0.25 * 0.618  # Chouzenoux and Fest (2022), section 6.4
# Those of SGD are shares of 1/L.
_RATES = {
    "sgd": (0.5, 1, 1.7),
    "adagrad": (1e-3, 3e-3, 1e-2, 3e-2),
    "rmsprop": (1e-5, 1e-4, 1e-3),
    "adam": (3e-4, 1e-3, 3e-3, 1e-2),
}
_INERTIAS: dict[str, Inertia] = {
    "palm": ConstantInertia(0.0),
    "ipalm-0.4": ConstantInertia(0.4),
    "ipalm-0.8": ConstantInertia(0.8),
    "ipalm": DYNAMIC_INERTIA,
}


@dataclass(frozen=True)
class Trial:
    """A problem, ready to be solved.

    Attributes
    ----------
    solvers : each solver, or a list of its settings, of which a short run picks the best.
    given : the pictures that the problem was made from.
    read : the figures and the pictures of an estimate.
    """

    problem: Any
    solvers: Mapping[str, Any]
    given: Pictures
    read: Callable[[Any], Found]


def s_shape(size: int, like: Tensor) -> Tensor:
    """A kernel like that of Pock and Sabach (2016), figure 3."""
    time = np.linspace(-1, 1, 2000)
    path = (size / 2 - 2.5) * np.stack([time, 0.6 * np.sin(np.pi * time)], 1)
    counts = np.histogramdd(path, [np.arange(size + 1) - size / 2] * 2)[0]
    kernel = ndimage.gaussian_filter(counts, 0.5)
    return torch.from_numpy(kernel / kernel.sum()).to(like.dtype).to(like.device)


def _shot(scene: Tensor, kernel: Tensor, sigma: float, seed: int, outliers: float = 0) -> Tensor:
    """An outlier has 200 times the noise, as in Chouzenoux and Fest (2022), section 6.2."""
    clean, rng = Convolution(kernel, scene.shape)(scene), np.random.default_rng(seed)
    levels = np.where(rng.random(clean.shape) < outliers, 200 * sigma, sigma)
    return clean + torch.from_numpy(rng.normal(0, levels).astype(np.float32)).to(clean)


def _psnr(picture: Tensor, truth: Tensor) -> float:
    return -10 * math.log10(float((picture - truth).square().mean().clamp_min(1e-20)))


def kernel_identification(scene: Tensor, seed: int, **settings: float) -> Trial:
    """A 21 px kernel and 10% outliers. Every solver gets the same noise on its gradients."""
    truth = s_shape(21, scene)
    blurry = _shot(scene, truth, 5e-4, seed, outliers=0.1)
    problem = KernelIdentification(scene, blurry, truth.shape, **settings)
    solvers: dict[str, Any] = {
        f"smg-{depth}": Sabrina(depth=depth, noise=_GRADIENT_NOISE, seed=seed)
        for depth in (1, 2, 3, 5)
    }
    lipschitz = float(problem.blur.adjoint(problem.blur(torch.ones_like(truth))).max())
    for name, rates in _RATES.items():
        unit = 1 / lipschitz if name == "sgd" else 1
        solvers[name] = [Baseline(name, rate * unit, _GRADIENT_NOISE, seed) for rate in rates]

    def read(kernel: Tensor) -> Found:
        error = (kernel - truth).square().sum() / truth.square().sum()
        return {"kernel_error": float(error)}, {"kernel": kernel}

    return Trial(problem, solvers, {"sharp": scene, "blurry": blurry, "true_kernel": truth}, read)


def blind_deconvolution(scene: Tensor, seed: int) -> Trial:
    """A 15 px kernel and hardly any noise, at a single scale."""
    truth = s_shape(15, scene)
    blurry = _shot(scene, truth, 1e-3, seed)
    problem, sharp = BlindDeconvolution(blurry, truth.shape), frame_within(scene, truth.shape)
    shifted = scene.unfold(0, len(sharp), 1).unfold(1, sharp.shape[1], 1).flatten(0, 1)

    def score(picture: Tensor) -> float:
        """A blind result may lie anywhere, so it is scored at its best shift."""
        return max(_psnr(picture, each) for each in shifted)

    def read(blocks: Blocks) -> Found:
        picture = problem.picture(blocks)
        gain = score(picture) - score(blurry)
        return {"gain_db": gain}, {"restored": picture, "kernel": problem.kernel(blocks)}

    solvers = {name: problem.solver(inertia) for name, inertia in _INERTIAS.items()}
    return Trial(problem, solvers, {"sharp": sharp, "blurry": blurry, "true_kernel": truth}, read)


def convolutional_lasso(scene: Tensor, seed: int, components: int = 24) -> Trial:
    """Filters of 9 px from a random start, with the paper's λ."""
    problem = ConvolutionalLasso(scene, components, seed=seed)

    def read(blocks: Blocks) -> Found:
        whole, codes = problem.reconstruction(blocks), problem.codes(blocks)
        used = float(codes.count_nonzero()) / scene.numel()
        return {"psnr": _psnr(whole, scene), "codes_a_pixel": used}, {
            "reconstruction": whole,
            "codes": codes.abs().sum(0).clamp_max(1),
            "filters": problem.filters(blocks),
        }

    solvers = {name: problem.solver(inertia) for name, inertia in _INERTIAS.items()}
    return Trial(problem, solvers, {"sharp": scene}, read)


def patch_prior(scene: Tensor, seed: int, components: int = 8, samples: int = 12_000) -> Trial:
    """The prior is fitted to the left half, and restores the right half from blur and 1% noise."""
    seen, unseen = scene.tensor_split(2, 1)
    problem = PatchPrior(seen, components, samples=samples, seed=seed)
    kernel = s_shape(11, scene)
    blurry, sharp = _shot(unseen, kernel, 0.01, seed), frame_within(unseen, kernel.shape)

    def read(blocks: Blocks) -> Found:
        options = Options(prior=problem.denoiser(blocks))
        restored = one_picture.deblur(one_picture.Source(blurry), kernel, options, None).image
        gain = _psnr(restored, sharp) - _psnr(blurry, sharp)
        return {"gain_db": gain}, {"restored": restored, "filters": problem.atoms(blocks, 8)}

    ispalm = replace(problem.solver(), seed=seed)
    exact = partial(Palm, lipschitz_memory=ispalm.lipschitz_memory)
    solvers = {"palm": exact(), "ipalm": exact(DynamicInertia())}
    solvers |= {"spring": replace(ispalm, inertia=NO_INERTIA), "ispalm": ispalm}
    return Trial(problem, solvers, {"sharp": sharp, "blurry": blurry}, read)


@dataclass(frozen=True)
class Experiment:
    """A larger picture is shrunk to as many pixels as a square of `side` has."""

    title: str
    prepare: Callable[..., Trial]
    sample: Callable[[], NDArray[Any]]
    side: int
    steps: int
    takes: tuple[str, ...] = ()

    def trial(
        self, picture: Tensor | None, device: torch.device, seed: int = 0, **settings: float
    ) -> Trial:
        """On a grey picture from 0 to 1, or on the sample."""
        scene = torch.from_numpy(self.sample()).float() if picture is None else picture
        scene = pyramid.shrunk(scene, min(1, self.side / scene.numel() ** 0.5)).clamp(0, 1)
        if min(scene.shape) < _SMALLEST_SIDE or scene.std() < _FLAT:
            raise InputError(f"the picture is flat, or narrower than {_SMALLEST_SIDE} px as used")
        return self.prepare(scene.to(device), seed, **settings)


def _camera() -> NDArray[Any]:
    return np.asarray(data.camera() / 255)


def _astronaut() -> NDArray[Any]:
    return np.asarray(color.rgb2gray(data.astronaut()))


EXPERIMENTS = {
    "kernel-identification": Experiment(
        "Kernel identification", kernel_identification, _camera, side=200, steps=700
    ),
    "blind-deconvolution": Experiment(
        "Blind deconvolution", blind_deconvolution, _astronaut, side=136, steps=600
    ),
    "convolutional-lasso": Experiment(
        "Convolutional LASSO", convolutional_lasso, _astronaut, 160, 200, ("components",)
    ),
    "patch-prior": Experiment(
        "Student-t patch prior", patch_prior, _astronaut, 384, 8, ("components", "samples")
    ),
}


def _tuned(trial: Trial, settings: Any, steps: int, reporter: Reporter) -> Any:
    """The settings that reach the lowest objective in a fifth of the steps."""
    if not isinstance(settings, list):
        return settings
    run = partial(minimise, trial.problem, trial.problem.start, callback=reporter)
    return min(settings, key=lambda each: run(each, iterations=steps // 5).history.objective[-1])


def compare(
    trial: Trial, steps: int, solver: str | None = None, callback: Callback | None = None
) -> tuple[dict[str, Run], Pictures]:
    """Each solver's run from the same start, and the pictures of the one that got lowest."""
    if solver:
        require_choice("solver", solver, trial.solvers)
    names, reporter = [solver] if solver else list(trial.solvers), Reporter(callback)
    runs, pictures = {}, {}
    for index, name in enumerate(names):
        part = reporter.nth(index, len(names), name)
        chosen = _tuned(trial, trial.solvers[name], steps, part.part(0, 0))
        solution = minimise(
            trial.problem, trial.problem.start, chosen, iterations=steps, callback=part
        )
        history = solution.history
        figures, pictures[name] = trial.read(solution.best)
        spent = {"objective": min(history.objective), "seconds": round(history.seconds[-1], 2)}
        runs[name] = Run(history, solution.status, spent | figures)
    return runs, trial.given | pictures[min(names, key=lambda n: runs[n].figures["objective"])]
