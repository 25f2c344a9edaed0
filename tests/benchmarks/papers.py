"""The papers' imaging experiments."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from skimage import data as pictures

import deconv
from deconv.files.models import write_model
from deconv.imaging.blur import kernels
from deconv.imaging.estimate.blind.ipalm import BlindModel, IpalmSettings
from deconv.imaging.priors import lasso as dictionary
from deconv.operators.convolution import Convolution, scene_around
from deconv.penalties.smooth import Huber, hyperbolic_tv
from deconv.solvers import ConstantInertia, DynamicInertia, Palm, Sabrina, minimise
from deconv.solvers.baselines import Baseline
from tests.benchmarks.common import inertia_table, ipiano_row, read, table, timed
from tests.scenes import psnr, shake, shoot


def bench_sabrina():
    """Kernel identification with the paper's settings and gradient noise: the error by step."""
    sharp, truth = torch.tensor(pictures.camera() / 255).float(), torch.tensor(shake(21)).float()
    blur = Convolution(sharp, truth.shape)
    torch.manual_seed(0)
    clean = blur(truth)
    blurry = clean + torch.randn_like(clean) * torch.where(torch.rand_like(clean) < 0.1, 0.1, 5e-4)
    objective = Huber(1.0).of(blur, minus=blurry) + 10 * hyperbolic_tv(10.0)
    noise, checkpoints = 0.25 * 0.618, (100, 300, 1000)

    def errors(solver, steps):
        seen = []

        def watch(progress):
            seen.append(float((progress.estimate - truth).square().sum() / truth.square().sum()))

        solution = minimise(
            objective, torch.zeros_like(truth), solver, iterations=steps, callback=watch
        )
        return seen + [np.inf] * (steps - len(seen)), solution.history.seconds[-1]

    solvers = {f"SMG-{depth}": Sabrina(depth=depth, noise=noise) for depth in (1, 2, 3, 5)}
    largest_step = 1 / float(blur.adjoint(blur(torch.ones_like(truth))).max())
    grids = {"sgd": largest_step * np.array([0.5, 1, 1.7]), "adagrad": (1e-3, 3e-3, 1e-2, 3e-2)}
    grids |= {"rmsprop": (1e-5, 1e-4, 1e-3), "adam": (3e-4, 1e-3, 3e-3, 1e-2)}
    for name, rates in grids.items():
        tried = [Baseline(name, float(rate), noise) for rate in rates]
        solvers[name] = min(tried, key=lambda solver: errors(solver, 200)[0][-1])

    def row(name, solver):
        seen, seconds = errors(solver, checkpoints[-1])
        return [name, *(f"{seen[k - 1]:.2g}" for k in checkpoints), round(seconds, 1)]

    table(["solver", *checkpoints, "seconds"], (row(*item) for item in solvers.items()))
    found, seconds = timed(
        lambda: deconv.estimate_kernel(blurry, sharp=sharp[10:-10, 10:-10], size=21)
    )
    error = float((found.kernel - truth).square().sum() / truth.square().sum())
    print(f"estimate_kernel: {error:.2g} in {seconds:.2f} s")


def bench_blind_inertia():
    """The paper's blind model at one scale, on 160² with a 15 px kernel: the objective."""
    _, blurry = shoot(pictures.camera()[60:234, 170:344] / 255, shake(15), 0)
    blurry = torch.from_numpy(blurry).float()
    start = scene_around(blurry, (15, 15)), kernels.no_blur(blurry, 15)
    problem, checkpoints = BlindModel(blurry, IpalmSettings()), (100, 500, 1000, 3000)
    solvers = {str(a): IpalmSettings(inertia=a).solver() for a in (0.0, 0.4, 0.8)}
    inertia_table(problem, start, solvers | {"dynamic": IpalmSettings().solver()}, checkpoints)
    ipiano_row(problem, start, checkpoints)


def _barbara(data):
    return torch.from_numpy(read(data / "set12" / "09.png")).float()


def _lasso(data, crops, count):
    generator = torch.Generator().manual_seed(0)
    detail = dictionary.collect_detail([_barbara(data)], 9, crops * 128**2, generator)
    filters = dictionary.random_filters(count, 9, generator)
    return detail, dictionary.ConvolutionalLasso(detail, filters, 0.2)


def bench_lasso_inertia(data):
    """The convolutional LASSO on a 128² crop of Barbara, with 80 free filters: the objective."""
    _, problem = _lasso(data, 1, 80)
    inertias = {str(a): ConstantInertia(a) for a in (0.0, 0.4, 0.8)} | {"dynamic": DynamicInertia()}
    solvers = {name: Palm(inertia, backtracking=True) for name, inertia in inertias.items()}
    inertia_table(problem, problem.start, solvers, (100, 200, 500))


def bench_barbara(data):
    """Barbara at σ = 0.1, with 81 filters learned from clean Barbara, and as shipped."""
    clean = _barbara(data)
    filters, _ = dictionary.learn_filters(
        [clean],
        count=81,
        side=9,
        weight=0.2,
        iterations=350,
        pixels=512**2,
        device="cpu",
        seed=0,
    )
    noisy = clean + 0.1 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    with TemporaryDirectory() as folder:
        write_model(
            model := Path(folder, "barbara.npz"), "dictionary", {"filters": filters.numpy()}
        )
        choices = {"its own": {"model": model}, "shipped": {"prior": "dictionary"}, "student-t": {}}
        for name, prior in choices.items():
            restored = deconv.denoise(noisy, sigma=0.1, **prior).image
            print(f"{name}: {psnr(restored.numpy(), clean.numpy()):.2f} dB")


def bench_sporco(data):
    """Four 128² crops of Barbara, 32 filters from one start: the time to SPORCO's objective."""
    from sporco.dictlrn.cbpdndl import ConvBPDNDictLearn

    detail, problem = _lasso(data, 4, 32)
    settings = {
        "MaxMainIter": 100,
        "CBPDN": {"rho": 50 * 0.2 + 0.5},
        "CCMOD": {"rho": 10.0, "ZeroMean": True},
    }
    filters, images = (x.permute(1, 2, 0).numpy() for x in (problem.filters, detail))
    # Its default dictionary update, "pgm", oscillates on this data.
    options = ConvBPDNDictLearn.Options(settings, dmethod="cns")
    peer = ConvBPDNDictLearn(filters, images, 0.2, options, dmethod="cns", dimK=1)
    _, seconds = timed(peer.solve)
    # Both are scored by one function. SPORCO's filters have their origin in the corner.
    codes = torch.from_numpy(peer.getcoef().squeeze()).permute(2, 3, 0, 1).roll((4, 4), (2, 3))
    learned = torch.from_numpy(peer.getdict().squeeze()).permute(2, 0, 1)
    target = float(problem.objective((codes.float().contiguous(), learned.float().contiguous())))
    solver = Palm(DynamicInertia(), backtracking=True)
    history = minimise(problem, problem.start, solver, iterations=200).history
    ours = history.seconds_to_reach(target)
    print(f"SPORCO: {target:.3f} in {seconds:.1f} s; iPALM: {ours:.1f} s ({ours / seconds:.2f})")
    print(f"iPALM ends at {history.objective[-1]:.3f} after {history.seconds[-1]:.1f} s")
