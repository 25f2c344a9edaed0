"""Every kind of job, as a function of a device and a picture's side.

Each gives an array, and is named with how near to the CPU's that has to be.
"""

import contextlib
import io
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage, signal
from skimage import data

import deconv
from deconv import models
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.priors.lasso import learn_filters
from deconv.jobs.experiments import EXPERIMENTS, compare
from deconv.learning.examples import EXAMPLES, compare_solvers
from deconv.learning.factorisation import Factorisation
from deconv.models.archive import read_model
from deconv.options import Options
from deconv.penalties import Huber, NonNegative, hyperbolic_tv
from deconv.problems import ConvolutionalLasso
from deconv.runtime.devices import choose_device
from deconv.solvers import Bpsge, DynamicInertia, Palm, Sabrina, minimise
from deconv.solvers.reporter import Reporter
from deconv.training.shipped import Rebuild
from deconv.ui.cli.app import run
from tests import scenes, views

BLIND = "gain"


@dataclass(frozen=True)
class Job:
    """`least` is in dB. A blind job gives gains instead, which may differ by `BLIND_GAIN`."""

    work: Callable[[str, int], np.ndarray]
    least: float | str = 45.0


def scene(side):
    picture = data.astronaut() / 255
    return np.pad(picture, [(0, max(0, side - 512))] * 2 + [(0, 0)], "symmetric")[:side, :side]


def photograph(side, seed=0):
    kernel = scenes.shake(13, seed)
    return *scenes.photograph(scene(side + 12), kernel, seed=seed), kernel


def _gain(image, shot, truth):
    after, before = (scenes.aligned_psnr(x.mean(2) / 255, truth.mean(2)) for x in (image, shot))
    return after - before


def _pair(device, side, **options):
    sharp, blurry = scenes.shoot(scene(side).mean(2), scenes.shake(13), 0.003)
    found = deconv.estimate_kernel(blurry, sharp=sharp, size=13, device=device, **options)
    return found.field.kernels if found.field else found.kernel


def _known(device, side, **options):
    _, shot, kernel = photograph(side)
    return deconv.deblur(shot, kernel, as_float=True, device=device, **options).image


def _denoise(device, side, **options):
    noisy = scenes.shoot(scene(side).mean(2), np.ones((3, 3)) / 9, 0.05)[1]
    return deconv.denoise(noisy, device=device, **options).image


def _blind(device, side, **options):
    shots = [photograph(side, seed) for seed in range(max(1, side // 100))]
    restore = partial(deconv.deblur, device=device, **options)
    return np.array([_gain(restore(shot).image, shot, truth) for truth, shot, _ in shots])


def _lens(device, side):
    shot = scenes.photograph(scene(side), kernel_from_shape("gaussian:0.9"))[1]
    return deconv.deblur(shot, blind_method="lens", as_float=True, device=device).image


def _layers(device, side):
    side = max(side, 200)
    subject = scenes.blob((side, side), 0.3 * side) < 0
    kernels = kernel_from_shape("motion:15,30"), np.ones((1, 1))
    near, far = (scenes.dead_leaves(side, seed) for seed in (1, 2))
    truth, shot = scenes.layered(near, far, subject, kernels)
    result = deconv.deblur(shot, only=subject, device=device)
    return np.array([scenes.gain_within(subject, result.image, shot, truth)])


def _ipalm(device, side):
    blurry, brief = photograph(side)[1], deconv.IpalmSettings(iterations=20)
    return deconv.estimate_kernel(
        blurry, size=13, method="ipalm", ipalm=brief, device=device
    ).kernel


def _sky(side, shift=0, seed=0):
    stars = np.roll(scenes.stars((side, side), side**2 // 600, 1), shift, (0, 1))
    return np.random.default_rng(seed).poisson(ndimage.gaussian_filter(2e4 * stars, 1.4) + 100)


def _stars(device, side):
    return deconv.deblur(_sky(side).astype("f4"), device=device).image


def _stack(side):
    kernel = kernel_from_shape("gaussian:1.5,1,1")
    light = signal.fftconvolve(scenes.filaments((16, side // 2, side // 2), 6, 0), kernel, "same")
    return np.random.default_rng(0).poisson(900 * light.clip(0) + 20).astype("f4"), kernel


def _volume(device, side):
    return deconv.deblur(*_stack(side), device=device).image


def _blocks(device, side):
    stack, kernel = _stack(side)
    return deconv.deblur(stack, kernel, out=np.zeros_like(stack), device=device).image


def _burst(device, side):
    truth, shots = scenes.hand_held(scene(side + 60), 3)
    image = deconv.combine(shots, reference=0, device=device).image
    return np.array([_gain(image, shots[0], truth)])


def _turbulence(device, side):
    frames = scenes.through_air(scene(side).mean(2), 16)
    return deconv.combine(frames, case="turbulence", device=device).image


def _bracket(device, side):
    picture, near = scene(side).mean(2), np.arange(side) < side // 2
    soft = ndimage.gaussian_filter(picture, 2)
    frames = [scenes.to_bytes(np.where(part, picture, soft)) for part in (near, ~near)]
    return deconv.combine(frames, case="focus", device=device).image


def _exposures(device, side):
    frames = [_sky(side, shift, shift).astype("f4") for shift in range(4)]
    return np.nan_to_num(deconv.combine(frames, reference=0, device=device).image)


@contextlib.contextmanager
def _after(line, side):
    """In a folder with two pictures in `in`, where this command has been run."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("in").mkdir()
        for number in range(2):
            np.save(f"in/{number}.npy", scenes.to_bytes(scenes.dead_leaves(side, number)))
        said = io.StringIO()
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            assert run(line.split()) == 0, said.getvalue()
        yield


def _batch(device, side):
    with _after(f"batch in out --kernel disc:2 --as-float --jobs 1 --device {device}", side):
        return np.load("out/1.npy")


def _trainer(kind, length, device, side):
    with _after(f"learn {kind} in {length} -o model.npz --device {device}", max(side, 256)):
        arrays = read_model(Path("model.npz"), {"prior": "student-t"}.get(kind, kind))[1]
    return np.concatenate([x.ravel() for x in arrays.values()])


def _rebuilt(kind, device, side):
    """One step of a network, and the scorer on one search."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.save("a.npy", scenes.to_bytes(scenes.dead_leaves(max(side, 256), 0)))
        folder = Path(shutil.copytree(models.SHIPPED, "models"))
        Rebuild([Path("a.npy")], folder, Options(device=device)).learn(kind, 1e-6, Reporter())
        arrays = read_model(models.file_of(kind, folder), kind)[1]
    return np.concatenate([x.ravel() for x in arrays.values()])


def _dictionary(device, side):
    """Not by its command, which draws the filters in a PNG, and so needs imagecodecs."""
    sizes = {"count": 5, "side": 5, "weight": 0.2, "iterations": 3, "pixels": side**2}
    planes = [_picture("cpu", side)]
    return (
        learn_filters(planes, **sizes, device=choose_device(device), seed=0, callback=None)[0]
        .cpu()
        .numpy()
    )


def _picture(device, side):
    return torch.from_numpy(scene(side).mean(2)).float().to(choose_device(device))


def _smooth(solver, device, side):
    x = _picture(device, side)
    objective = Huber(0.1).of(minus=x) + 0.1 * hyperbolic_tv(0.1)
    return minimise(objective, x, solver, iterations=5).estimate.cpu().numpy()


def _factorise(solver, device, side):
    x = _picture(device, side)
    problem = Factorisation(x, [NonNegative()] * 2)
    codes, basis = minimise(problem, (x[:, :3] / 3, x[:3]), solver, iterations=3).estimate
    return (codes @ basis).cpu().numpy()


def _example(name, device, side):
    example = EXAMPLES[name]
    given = [example.built_in(example.samples and 5 * side, 0)]
    runs = compare_solvers(example, given, solver=example.solvers[0], epochs=1, device=device)[0]
    return np.array([run.history.objective for run in runs.values()])


def _experiment(name, device, side):
    sizes = {key: {"components": 2, "samples": 500}[key] for key in EXPERIMENTS[name].takes}
    trial = EXPERIMENTS[name].trial(_picture("cpu", side), choose_device(device), **sizes)
    runs = compare(trial, 2, list(trial.solvers)[3])[0]
    return np.array([run.history.objective for run in runs.values()])


def _sparse_coding(device, side):
    problem = ConvolutionalLasso(_picture(device, side), 4, learn_filters=False)
    blocks = minimise(problem, problem.start, problem.solver(), iterations=5).estimate
    return problem.reconstruction(blocks).cpu().numpy()


def _chart(device, side):
    shot = views.through_lens(views.chart_light(300, (200, 300), degrees=3), 0.6)
    return deconv.estimate_kernel(views.noisy(shot), device=device).fine.kernels


_STOCHASTIC = {"batch_size": 30}
_SOLVERS = {
    "SABRINA": partial(_smooth, Sabrina()),
    "SABRINA, full and noisy": partial(_smooth, Sabrina("full", noise=0.1, minibatch=0.5)),
    "iPALM": partial(_factorise, Palm(DynamicInertia())),
    "iSPRING": partial(_factorise, Palm(DynamicInertia(0.5), "sgd", **_STOCHASTIC)),
    "iSPALM": partial(_factorise, Palm(DynamicInertia(0.5), "sarah", **_STOCHASTIC)),
    "BPSGE": partial(_factorise, Bpsge(DynamicInertia(0.5), "saga", **_STOCHASTIC)),
}
_TRAINERS = {"prior": "--components 2 --patch-size 4 --epochs 1", "network": "--steps 2"}
_REBUILT = "kernel-network", "layer-network", "lens-gauge", "checker", "scorer"
JOBS = {
    "pair": Job(_pair),
    "pair, on a grid": Job(partial(_pair, grid=(2, 2))),
    "chart": Job(_chart, 40),
    "known kernel": Job(_known),
    **{
        f"known kernel, {value}": Job(partial(_known, **{name: value}))
        for name, values in {
            "prior": ("network", "student-t", "tv", "dictionary"),
            "method": ("richardson-lucy", "wiener"),
            "noise": ("poisson",),
        }.items()
        for value in values
    },
    "denoise": Job(_denoise),
    "blind": Job(_blind, BLIND),
    "blind, on a grid": Job(partial(_blind, grid=(2, 2), force=True), BLIND),
    "a soft lens": Job(_lens),
    "blind, by iPALM": Job(_ipalm, 30),
    "layers": Job(_layers, BLIND),
    "stars": Job(_stars),
    "volume": Job(_volume),
    "blocks": Job(_blocks),
    "combine a burst": Job(_burst, BLIND),
    "combine through turbulence": Job(_turbulence, 40),
    "combine a focus bracket": Job(_bracket, 40),
    "combine exposures": Job(_exposures),
    "batch": Job(_batch),
    **{name: Job(work) for name, work in _SOLVERS.items()},
    **{f"example {name}": Job(partial(_example, name), 30) for name in EXAMPLES},
    **{f"example {name}": Job(partial(_experiment, name), 30) for name in EXPERIMENTS},
    "sparse coding": Job(_sparse_coding),
    "learn dictionary": Job(_dictionary, 20),
    # A first step of descent follows only the gradient's signs, so rounding shows at once.
    **{f"learn {kind}": Job(partial(_trainer, kind, n), 20) for kind, n in _TRAINERS.items()},
    **{f"learn {kind}": Job(partial(_rebuilt, kind), 20) for kind in _REBUILT},
}


def work_of(name, device, side):
    return JOBS[name].work(device, side)
