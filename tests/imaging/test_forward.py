"""One forward model and its two losses serve a single frame, masked layers and several frames."""

import numpy as np
import pytest
import torch
from scipy import optimize

from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.forward.huber import HuberLoss
from deconv.imaging.forward.model import ForwardModel
from deconv.imaging.forward.poisson import PoissonLikelihood
from deconv.imaging.picture.tone import SRGB
from deconv.operators.convolution import FourierGrid
from deconv.operators.functions import Stack
from deconv.operators.periodic import LayeredConvolution, PeriodicConvolution
from deconv.solvers import DynamicInertia, minimise
from deconv.solvers.multiplicative import RichardsonLucy

GRID = FourierGrid((32, 32))


def line(degrees):
    kernel = torch.from_numpy(kernel_from_shape(f"motion:5,{degrees}"))
    return PeriodicConvolution(GRID, GRID.transfer(kernel))


LEFT = (torch.arange(32) < 16).double().expand(32, 32)
BLURS = {
    "one frame": line(30),
    "layers": LayeredConvolution([line(0), line(60)], [LEFT, 1 - LEFT]),
    "frames": Stack([line(0), line(90), line(45)]),
    "frames with layers": Stack(
        [line(0), LayeredConvolution([line(9), line(80)], [LEFT, 1 - LEFT])]
    ),
}


@pytest.fixture
def truth(scene):
    return torch.from_numpy(scene[40:72, 60:92] + 0.05)


def model_of(blur, truth):
    data = blur(truth) + 0.1
    known = torch.rand(data.shape) > 0.05
    return ForwardModel(blur=blur, data=data * known, known=known.double(), background=0.1)


@pytest.mark.parametrize("name", BLURS)
def test_poissons_likelihood_recovers_the_scene(name, truth):
    likelihood, start = PoissonLikelihood(model_of(BLURS[name], truth)), torch.full_like(truth, 0.5)
    found = minimise(likelihood, start, RichardsonLucy(DynamicInertia()), iterations=150).estimate
    assert (found - truth).abs().mean() < 0.3 * (line(30)(truth) - truth).abs().mean()


@pytest.mark.parametrize("name", BLURS)
def test_hubers_loss_recovers_the_scene(name, truth):
    model = model_of(blur := BLURS[name], truth)
    loss = HuberLoss(model, torch.full_like(model.data, 0.05), model.data, 0.01)

    def value_and_gradient(flat):
        blurred = blur(torch.from_numpy(flat).view_as(truth))
        return float(loss.fit.value(blurred)), blur.adjoint(loss.fit.slope(blurred)).flatten()

    start, limits = np.full(truth.numel(), 0.5), {"maxiter": 400}
    found = optimize.minimize(
        value_and_gradient, start, jac=True, method="L-BFGS-B", options=limits
    )
    error = abs(found.x - truth.flatten().numpy()).mean()
    assert error < 0.35 * (line(30)(truth) - truth).abs().mean()


def test_the_true_scene_leaves_no_residual_through_curve_and_clipping(truth):
    light, blur = 5 * truth, line(30)
    data = SRGB.to_values(blur(light)).clamp_max(1)
    data[3, 3] = 0
    model = ForwardModel(
        blur=blur,
        data=data,
        known=torch.ones_like(data),
        outlier_limit=0.2,
        curve=SRGB,
        ceiling=1.0,
    )
    assert (data == 1).any()
    assert all(residual.abs().max() < 1e-6 for residual in model.residuals(model.expected(light)))
    assert model.residuals(model.expected(0.9 * light))[1].max() > 0.01
