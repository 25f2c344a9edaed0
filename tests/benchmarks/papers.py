"""The papers' imaging experiments, as `deconv example` runs them but for longer."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

import deconv
from deconv.imaging.priors import lasso as dictionary
from deconv.jobs.experiments import EXPERIMENTS, compare
from deconv.models.archive import write_model
from tests.benchmarks.common import ipiano_row, read, table, timed
from tests.scenes import psnr

CPU = torch.device("cpu")


def _compare(trial, checkpoints):
    """Each solver's objective after some numbers of steps, and its figures at the end."""
    runs, _ = compare(trial, checkpoints[-1])
    rows = (
        [name, *(run.history.objective[: k + 1][-1] for k in checkpoints), *run.figures.values()]
        for name, run in runs.items()
    )
    table(["solver", *checkpoints, *next(iter(runs.values())).figures], rows)


def bench_sabrina():
    """Kernel identification on 256², with the paper's p, λ and κ, and then with the defaults."""
    experiment = replace(EXPERIMENTS["kernel-identification"], side=256)
    for settings in ({"threshold": 1.0, "weight": 10.0, "delta": 10.0}, {}):
        _compare(trial := experiment.trial(None, CPU, **settings), (100, 1000))
    sharp, blurry = trial.given["sharp"][10:-10, 10:-10], trial.given["blurry"]
    found, seconds = timed(lambda: deconv.estimate_kernel(blurry, sharp=sharp, size=21))
    print(f"estimate_kernel: {trial.read(found.kernel)[0]} in {seconds:.2f} s")


def bench_blind_inertia():
    """The paper's blind model at one scale, on 122² with a 15 px kernel."""
    trial, checkpoints = EXPERIMENTS["blind-deconvolution"].trial(None, CPU), (100, 500, 1000, 3000)
    _compare(trial, checkpoints)
    ipiano_row(trial.problem, trial.problem.start, checkpoints)


def barbara(data):
    return torch.from_numpy(read(data / "set12" / "09.png")).float()


def bench_lasso_inertia(data):
    """The convolutional LASSO on a 128² crop of Barbara's trousers, with 80 free filters."""
    crop = barbara(data)[320:448, 320:448]
    trial = EXPERIMENTS["convolutional-lasso"].trial(crop, CPU, components=80)
    _compare(trial, (100, 200, 500))


def bench_patch_prior():
    """Eight components on 12,000 patches of 8² pixels."""
    _compare(EXPERIMENTS["patch-prior"].trial(None, CPU), (2, 5, 15))


def bench_barbara(data):
    """Barbara at σ = 0.1, with 81 filters learned from clean Barbara, and as shipped."""
    clean = barbara(data)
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
