"""The toolkit beside SPORCO and deepinv. docs/papers.md says how to install them."""

import time
from itertools import product

import torch
from skimage import data as pictures

import deconv
from deconv import models
from deconv.imaging.forward.huber import HuberLoss
from deconv.imaging.forward.model import on_periodic_grid
from deconv.imaging.priors.lasso import collect_detail
from deconv.imaging.restore.total_variation import solve_tv, tv_weight
from deconv.operators import Convolution
from deconv.operators.convolution import FourierGrid, convolve_same
from deconv.operators.periodic import PeriodicConvolution
from deconv.penalties import Quadratic, hyperbolic_tv
from deconv.problems import ConvolutionalLasso
from deconv.problems.convolutional_lasso import low_pass, random_filters
from deconv.solvers import DynamicInertia, Sabrina, minimise
from tests.benchmarks.common import table, timed
from tests.benchmarks.papers import CPU, barbara
from tests.scenes import psnr, shake, shoot


def _cpu_seconds(work):
    """The least of three runs on one thread."""
    torch.set_num_threads(1)
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def _steps_to(target, objectives):
    return next((step for step, value in enumerate(objectives) if value <= target), None)


def _camera():
    return torch.from_numpy(pictures.camera()[60:316, 130:386] / 255).float()


def bench_sporco(data):
    """Four 128² crops of Barbara, 32 filters from one start: the time to SPORCO's objective."""
    from sporco.dictlrn.cbpdndl import ConvBPDNDictLearn

    generator = torch.Generator().manual_seed(0)
    detail = collect_detail([barbara(data)], 9, 4 * 128**2, generator)
    problem = ConvolutionalLasso(detail, random_filters(32, 9, generator), background=0)
    settings = {
        "MaxMainIter": 100,
        "CBPDN": {"rho": 50 * 0.2 + 0.5},
        "CCMOD": {"rho": 10.0, "ZeroMean": True},
    }
    filters, images = (x.permute(1, 2, 0).numpy() for x in (problem.start[1], detail))
    # Its default dictionary update, "pgm", oscillates on this data.
    options = ConvBPDNDictLearn.Options(settings, dmethod="cns")
    peer = ConvBPDNDictLearn(filters, images, 0.2, options, dmethod="cns", dimK=1)
    _, seconds = timed(peer.solve)
    # Both are scored by one function. SPORCO's filters have their origin in the corner.
    codes = torch.from_numpy(peer.getcoef().squeeze()).permute(2, 3, 0, 1).roll((4, 4), (2, 3))
    learned = torch.from_numpy(peer.getdict().squeeze()).permute(2, 0, 1)
    target = float(problem.objective((codes.float().contiguous(), learned.float().contiguous())))
    history = minimise(problem, problem.start, problem.solver(), iterations=200).history
    ours = history.seconds_to_reach(target)
    print(f"SPORCO: {target:.3f} in {seconds:.1f} s; iPALM: {ours:.1f} s ({ours / seconds:.2f})")
    print(f"iPALM ends at {history.objective[-1]:.3f} after {history.seconds[-1]:.1f} s")


def _sparse_coding(detail, filters, weight, tolerance):
    from sporco.admm.cbpdn import ConvBPDN

    def peer():
        options = ConvBPDN.Options({"MaxMainIter": 500, "RelStopTol": tolerance})
        return ConvBPDN(filters.permute(1, 2, 0).numpy(), detail.numpy(), weight, options).solve()

    def ours(steps, inertia=None):
        problem = ConvolutionalLasso(
            detail, filters, weight=weight, learn_filters=False, background=0
        )
        solution = minimise(problem, problem.start, problem.solver(inertia), iterations=steps)
        return problem, solution.history.objective

    problem, objectives = ours(300)
    codes = torch.from_numpy(peer().squeeze()).permute(2, 0, 1).roll((4, 4), (1, 2))
    steps = _steps_to(target := float(problem.objective((codes.contiguous(),))), objectives)
    theirs, seconds = _cpu_seconds(peer), _cpu_seconds(lambda: ours(steps))
    fista = _steps_to(target, ours(600, DynamicInertia())[1])
    return [weight, tolerance, target, theirs, seconds, round(seconds / theirs, 2), steps, fista]


def bench_sparse_coding():
    """256², with the 32 filters that ship: CPU seconds to the objective at which SPORCO stops."""
    import sporco.fft

    sporco.fft.pyfftw_threads = 1
    filters = models.load("dictionary", CPU)[1].filters[1:]
    detail = _camera() - convolve_same(_camera(), low_pass(9, CPU))
    table(
        [
            "λ",
            "tolerance",
            "objective",
            "SPORCO",
            "deconv",
            "ratio",
            "ADMM's steps",
            "FISTA's steps",
        ],
        # The tolerance of SPORCO's examples, and its default.
        (_sparse_coding(detail, filters, *x) for x in product((0.2, 0.05), (5e-3, 1e-3))),
    )


def _deepinv_solvers(physics, shot, weight):
    """Each as a function of the number of steps, and of what to show each estimate to."""
    from deepinv import optim

    def solver(kind, inner, **settings):
        def run(steps, watch=None):
            model = kind(
                data_fidelity=optim.L2(),
                prior=optim.TVPrior(n_it_max=inner),
                lambda_reg=weight,
                max_iter=steps,
                **settings,
            )
            if watch:
                model.fixed_point.iterator.register_forward_hook(lambda *x: watch(x[2]["est"][0]))
            model(shot, physics)

        return run

    return {
        f"deepinv {kind.__name__}, step {step}, {inner} inner": solver(kind, inner, stepsize=step)
        for kind, step in [
            (optim.FISTA, 1.0),
            *((optim.ADMM, step) for step in (10.0, 30.0, 100.0)),
        ]
        for inner in (1, 3, 10)
    }


def bench_deepinv_tv():
    """½‖k ∗ x − y‖² + λ TV(x) on 256²: CPU seconds to within 0.1% of the least objective."""
    import deepinv

    # On a plain ground it does not matter that only one of the two wraps its differences around.
    scene = torch.nn.functional.pad(_camera()[16:-16, 16:-16], [16] * 4, value=0.5)
    kernel, grid = torch.from_numpy(shake(15)).float(), FourierGrid(scene.shape)
    blur, weight = Convolution(kernel, scene.shape, periodic=True), tv_weight(0.01, kernel)
    torch.manual_seed(0)
    shot = blur(scene) + 0.01 * torch.randn_like(scene)
    physics = deepinv.physics.BlurFFT((1, *scene.shape), kernel[None, None])

    def objective(x):
        x = x.reshape(1, 1, *scene.shape)
        fit = deepinv.optim.L2()(x, shot[None, None], physics)
        return float(fit + weight * deepinv.optim.TVPrior()(x))

    def shown(watch):
        return watch and (lambda progress: watch(progress.estimate))

    def admm(steps, watch=None):
        """The solver of prior="tv", with nothing counted as an outlier."""
        far, frame = torch.full_like(shot[None], 1e3), shot[None]
        periodic = PeriodicConvolution(grid, grid.transfer(kernel))
        model = on_periodic_grid(periodic, frame, far > 0, outlier_limit=far, clipped_from=far)
        solve_tv(HuberLoss(model, far, frame, 0.01), weight, steps, shown(watch))

    def sabrina(steps, watch=None, delta=3e-4):
        smooth = Quadratic().of(blur, minus=shot) + weight * delta * hyperbolic_tv(delta)
        minimise(smooth, shot, Sabrina(), iterations=steps, callback=shown(watch))

    solvers = {"deconv ADMM": admm, "deconv SABRINA": sabrina}
    solvers |= _deepinv_solvers(physics, shot[None, None], weight)
    curves = {name: [objective(shot)] for name in solvers}
    for name, run in solvers.items():
        run(300, lambda x, curve=curves[name]: curve.append(objective(x)))
    target = 1.001 * min(map(min, curves.values()))

    def row(name, run):
        steps = _steps_to(target, curves[name])
        return [name, min(curves[name]), steps, steps and _cpu_seconds(lambda: run(steps))]

    table(["solver", "least objective", "steps", "seconds"], (row(*x) for x in solvers.items()))


def bench_deepinv_parts():
    """deepinv's denoisers as the prior, and a convolution of ours as its physics: dB."""
    import deepinv

    kernel = torch.from_numpy(shake(15)).float()
    truth, shot = shoot(_camera().numpy(), kernel.numpy(), 0.01)
    priors = {"tv": "tv", "TVDenoiser": deepinv.models.TVDenoiser(n_it_max=50)}
    priors["TGVDenoiser"] = deepinv.models.TGVDenoiser(n_it_max=50)
    rows = [["the shot", psnr(shot, truth)]]
    rows += [
        [n, psnr(deconv.deblur(shot, kernel, prior=p).image, truth)] for n, p in priors.items()
    ]
    blur = Convolution(kernel, (256, 256))
    physics = deepinv.physics.LinearPhysics(A=blur, A_adjoint=blur.adjoint)
    fista = deepinv.optim.FISTA(
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.TVPrior(n_it_max=10),
        lambda_reg=1e-3,
        max_iter=100,
    )
    scene = fista(torch.from_numpy(shot)[None, None], physics)[0, 0, 7:-7, 7:-7]
    table(["prior", "dB"], [*rows, ["its FISTA on our physics", psnr(scene.numpy(), truth)]])
