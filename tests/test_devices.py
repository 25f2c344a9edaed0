"""There may be no GPU, so a tensor made on the wrong device is caught on "meta" instead."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import deconv
from deconv.learning.factorisation import Factorisation
from deconv.penalties import Huber, NonNegative, hyperbolic_tv
from deconv.solvers import Palm, Sabrina, minimise
from deconv.solvers.bregman import Bregman
from tests.scenes import psnr, shake, shoot


class OneDevice(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        assert len({x.device for x in tensors}) <= 1, f"{function} mixes devices"
        return function(*args, **(kwargs or {}))


def _factorise(solver, x):
    problem = Factorisation(x, [NonNegative()] * 2)
    return minimise(problem, (x[:, :2], x[:2]), solver, iterations=2).estimate[0]


def _smooth(solver, x):
    return minimise(Huber(0.1).of(minus=x) + hyperbolic_tv(1.0), x, solver, iterations=2).estimate


BRIEF = deconv.IpalmSettings(iterations=2)
JOBS = {
    "pair": lambda x, y, k: deconv.estimate_kernel(y, sharp=x).kernel,
    "blind": lambda x, y, k: deconv.estimate_kernel(y).kernel,
    "ipalm": lambda x, y, k: deconv.estimate_kernel(y, size=7, method="ipalm", ipalm=BRIEF).kernel,
    "student-t": lambda x, y, k: deconv.deblur(y, k, iterations=1).image,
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
def test_every_tensor_follows_the_input(job, inputs):
    with torch.device("meta"), OneDevice():
        result = JOBS[job](*inputs)
    assert result.device.type == "cpu" and result.isfinite().all()


@pytest.mark.skipif(
    not (torch.cuda.is_available() or torch.backends.mps.is_available()), reason="there is no GPU"
)
@pytest.mark.parametrize("job", JOBS)
def test_a_gpu_agrees_with_the_cpu(job, inputs):
    device = "cuda" if torch.cuda.is_available() else "mps"
    result = JOBS[job](*(x.to(device) for x in inputs))
    assert result.device.type == device
    assert psnr(result.cpu().numpy(), JOBS[job](*inputs).numpy().clip(0, 1)) > 35
