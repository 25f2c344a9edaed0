"""There may be no GPU, so a tensor made on the wrong device is caught on "meta" instead."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
import torchgen
import yaml
from scipy import ndimage
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import deconv
from deconv.estimators import StudentTMixture
from deconv.learning.factorisation import Factorisation
from deconv.penalties import Huber, NonNegative, hyperbolic_tv
from deconv.solvers import Palm, Sabrina, minimise
from deconv.solvers.bregman import Bregman
from tests.scenes import psnr, shake, shoot, stars


@cache
def _declared():
    """torch's own list of its operators, with the devices that each has a kernel for."""
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text("utf-8"), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}


def runs_on(operator, device):
    entry = _declared().get(operator.name().removeprefix("aten::"), {})
    entries = entry, _declared().get(entry.get("structured_delegate"), {})
    keys = {key.strip() for e in entries for row in e.get("dispatch", {}) for key in row.split(",")}
    keys |= {"CPU", "CUDA"} if any("ufunc_inner_loop" in e for e in entries) else set()
    return not keys or device in keys or any(key.startswith("Composite") for key in keys)


class OneDevice(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operators = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        assert len({x.device for x in tensors}) <= 1, f"{function} mixes devices"
        self.operators.add(function)
        return function(*args, **(kwargs or {}))


def _factorise(solver, x):
    problem = Factorisation(x, [NonNegative()] * 2)
    return minimise(problem, (x[:, :2], x[:2]), solver, iterations=2).estimate[0]


def _smooth(solver, x):
    return minimise(Huber(0.1).of(minus=x) + hyperbolic_tv(1.0), x, solver, iterations=2).estimate


def _mixture(y):
    model = StudentTMixture(2, max_iter=1, device=str(y.device)).fit(
        y[:, :2].cpu().double().numpy()
    )
    return torch.from_numpy(np.asarray(model.weights_)).float().to(y.device)


SKY = ndimage.gaussian_filter(2e4 * stars((96, 96), 14, 1), 1.4) + 100
SKY = torch.from_numpy(np.random.default_rng(0).poisson(SKY)).float()
BRIEF = deconv.IpalmSettings(iterations=2)
# deconv.operators.dense calls these, after moving their small inputs to the CPU.
ON_THE_CPU = {"aten::_linalg_eigh", "aten::_linalg_svd"}
JOBS = {
    "pair": lambda x, y, k: deconv.estimate_kernel(y, sharp=x).kernel,
    "blind": lambda x, y, k: deconv.estimate_kernel(y).kernel,
    "ipalm": lambda x, y, k: deconv.estimate_kernel(y, size=7, method="ipalm", ipalm=BRIEF).kernel,
    "default": lambda x, y, k: deconv.deblur(y, k, iterations=1).image,
    "blind field": lambda x, y, k: deconv.deblur(y, grid=(2, 2), force=True, size=9).image,
    "pair field": lambda x, y, k: deconv.estimate_kernel(y, sharp=x, grid=(2, 2), size=7).kernel,
    "stars": lambda x, y, k: deconv.deblur(SKY.to(y.device), iterations=9).image,
    "volume": lambda x, y, k: deconv.deblur(y.view(4, 21, 84), k[None].expand(3, 7, 7)).image,
    "mixture": lambda x, y, k: _mixture(y),
    "denoise": lambda x, y, k: deconv.denoise(y).image,
    "dictionary": lambda x, y, k: deconv.denoise(y, prior="dictionary").image,
    "poisson": lambda x, y, k: deconv.deblur(y, k, noise="poisson", iterations=2).image,
    "lucy": lambda x, y, k: deconv.deblur(y, k, method="richardson-lucy", inertia=True).image,
    "wiener": lambda x, y, k: deconv.deblur(y, k, method="wiener").image,
    "sabrina": lambda x, y, k: _smooth(Sabrina("full", noise=0.1, minibatch=0.5), x),
    "ispalm": lambda x, y, k: _factorise(Palm(estimator="sarah", batch_size=30), x),
    "bpsge": lambda x, y, k: _factorise(Bregman(estimator="saga", batch_size=30), x),
}


@pytest.fixture
def inputs(scene):
    arrays = *shoot(scene[:90, :90], shake(7), 0.003), shake(7)
    return [torch.from_numpy(np.ascontiguousarray(array)).float() for array in arrays]


@pytest.mark.parametrize("job", JOBS)
def test_every_tensor_follows_the_input_and_every_operator_runs_on_a_gpu(job, inputs):
    with torch.device("meta"), OneDevice() as used:
        result = JOBS[job](*inputs)
    assert result.device.type == "cpu" and result.isfinite().all()
    for device in ("MPS", "CUDA"):
        assert not {op.name() for op in used.operators if not runs_on(op, device)} - ON_THE_CPU


def test_the_dispatch_table_is_read_rightly():
    take, add = torch.ops.aten.take.default, torch.ops.aten.add.Tensor
    assert runs_on(take, "CUDA") and runs_on(add, "MPS") and not runs_on(take, "MPS")


@pytest.mark.skipif(
    not (torch.cuda.is_available() or torch.backends.mps.is_available()), reason="there is no GPU"
)
@pytest.mark.parametrize("job", JOBS)
def test_a_gpu_agrees_with_the_cpu(job, inputs):
    device = "cuda" if torch.cuda.is_available() else "mps"
    result = JOBS[job](*(x.to(device) for x in inputs))
    assert result.device.type == device
    assert psnr(result.cpu().numpy(), JOBS[job](*inputs).numpy().clip(0, 1)) > 35
