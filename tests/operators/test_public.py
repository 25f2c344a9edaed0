"""Operators as a researcher uses them: plain functions, complex data and mistakes."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal

from deconv import InputError
from deconv.operators import Composition, Convolution, Differences, LinearFunction, Mask, Stack
from deconv.operators.linear import inner
from deconv.penalties import L1, Box, Huber, Quadratic, hyperbolic_tv
from deconv.solvers import BlockProblem, Bpsge, BregmanProblem, Palm, Sabrina, minimise

REAL, COMPLEX = torch.float64, torch.complex128


def noise(*shape, dtype=REAL):
    return torch.randn(shape, dtype=dtype)


OPERATORS = {
    "function": lambda: LinearFunction(lambda x: x.cumsum(0)[::2].flip(1)),
    "Fourier transform": lambda: LinearFunction(torch.fft.fft2),
    "mask": lambda: Mask(noise(7) > 0),
    "phases": lambda: Mask(noise(9, 7, dtype=COMPLEX)),
    "periodic": lambda: Convolution(noise(4, 3), (9, 7), periodic=True),
    "complex kernel": lambda: Convolution(noise(4, 3, dtype=COMPLEX), (9, 7)),
    "composition": lambda: Composition([Differences(), torch.t, Convolution(noise(2, 3), (9, 7))]),
    "stack": lambda: Stack([torch.neg, Mask(noise(9, 7))]),
}


@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
@pytest.mark.parametrize("name", OPERATORS)
def test_adjoint_identity(name, dtype):
    operator, x = OPERATORS[name](), noise(9, 7, dtype=dtype)
    y = torch.randn_like(operator(x))
    torch.testing.assert_close(inner(operator(x), y), inner(x, operator.adjoint(y)))


@pytest.mark.parametrize("shape", [(3, 4), (2, 3, 5)])
def test_periodic_and_complex_convolutions_equal_scipys(shape):
    kernel, scene = noise(*shape, dtype=COMPLEX), noise(*[7] * len(shape), dtype=COMPLEX)
    wrapped = ndimage.convolve(scene.numpy(), kernel.real.numpy(), mode="wrap")
    np.testing.assert_allclose(Convolution(kernel.real, scene.shape, periodic=True)(scene), wrapped)
    np.testing.assert_allclose(Convolution(scene, shape, periodic=True)(kernel.real), wrapped)
    batch = Convolution(kernel, (1, *scene.shape))(scene[None])
    np.testing.assert_allclose(batch[0], signal.convolve(scene.numpy(), kernel.numpy(), "valid"))


@pytest.mark.parametrize("solver", [Sabrina(damping=1e-6), Sabrina("full", inner_iterations=5)])
@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_a_picture_comes_back_from_its_spectrum(dtype, solver):
    truth, sampling = noise(6, 6, dtype=dtype), Mask(noise(6, 6, dtype=COMPLEX).sgn())
    for operator in (Composition([sampling, torch.fft.fft2]), sampling):
        objective = Huber(1.0).of(operator, minus=operator(truth)) + 1e-9 * hyperbolic_tv(1.0)
        found = minimise(objective, torch.zeros_like(truth), solver, iterations=15).estimate
        torch.testing.assert_close(found, truth, atol=1e-5, rtol=0)


class Shrinking(BlockProblem):
    penalties, data = (L1(1.0),), torch.tensor([3 + 4j, 0.5j])

    def smooth(self, blocks, batch=None):
        return torch.view_as_real(blocks[0] - self.data).square().sum() / 2


@pytest.mark.parametrize("solver", [Palm(), Palm(backtracking=True), Bpsge()])
def test_complex_blocks_shrink_in_size_even_from_a_stationary_start(solver):
    found = minimise(Shrinking(), (Shrinking.data,), solver, iterations=1 + 9 * (solver != Palm()))
    torch.testing.assert_close(found.estimate[0], torch.tensor([2.4 + 3.2j, 0]), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (torch.relu, "relu is not linear"),
        (torch.abs, "not linear"),
        (lambda x: x + 0.001, "not linear"),
        (lambda x: x.clamp(-9, 9), "not linear"),
        (lambda x: x.sort().values, "not linear"),
        (lambda x: x + x.detach(), "autograd misses"),
        (lambda x: np.flip(x.numpy()), "written in torch.*ndarray"),
        (lambda x: torch.from_numpy(2 * x.numpy()), "written in torch"),
        (torch.ones(3, 3).matmul, r"shape \(5, 5\)"),
        (torch.ones(5, 5), "Tensor is not"),
        (lambda x: x[0], r"the data has the shape \(5, 5\), which does not match \(5,\)"),
        (Convolution(torch.ones(3, 3), (7, 7)), r"takes the shape \(7, 7\), not \(5, 5\)"),
        (Mask(torch.ones(4, 5)), "the mask has the shape"),
        (Stack([torch.neg, Differences()]), "must give one shape"),
        (Differences.along_axes(3), "along 3 axes"),
    ],
)
def test_a_bad_operator_is_named(function, cause):
    with pytest.raises(InputError, match=cause):
        minimise(Quadratic().of(function, minus=torch.ones(5, 5)), torch.zeros(5, 5), Sabrina())


def test_other_mistakes_are_named():
    class Boxed(Shrinking, BregmanProblem):
        penalties, kernel = (Box(0, 1),), None

    with pytest.raises(InputError, match="must fit in its scene"):
        Convolution(noise(3, 9), (5, 5))
    with pytest.raises(InputError, match="give LinearFunction an example"):
        LinearFunction(torch.neg).adjoint(noise(3))
    with pytest.raises(InputError, match="a block for each penalty"):
        minimise(Shrinking(), noise(2), Palm())
    with pytest.raises(InputError, match="unknown estimator"):
        minimise(Shrinking(), (noise(2),), Palm(estimator="adam"))
    with pytest.raises(InputError, match="a cone or"):
        minimise(Boxed(), (noise(2),), Bpsge())
