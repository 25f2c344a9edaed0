import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from deconv.operators import convolution
from deconv.operators.convolution import Convolution, FourierGrid, convolve_same, fast_size
from deconv.operators.dense import solve_semidefinite
from deconv.operators.differences import EIGHT_DIRECTIONS, Differences, PeriodicGradient
from deconv.operators.drift import Drift, WithoutDrift
from deconv.operators.functions import Stack
from deconv.operators.linear import Identity, Matrix, inner
from deconv.operators.periodic import LayeredConvolution, PeriodicConvolution


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64)


def periodic():
    grid = FourierGrid((8, 10))
    return PeriodicConvolution(grid, grid.transfer(noise(3, 4)))


OPERATORS = {
    "periodic convolution": lambda: (periodic(), (2, 8, 10)),
    "layers": lambda: (LayeredConvolution([periodic(), periodic()], noise(2, 8, 10)), (3, 8, 10)),
    "frames": lambda: (Stack([periodic(), periodic(), Identity()]), (8, 10)),
    "identity": lambda: (Identity(), (5,)),
    "matrix": lambda: (Matrix(noise(7, 4)), (4,)),
    "fixed kernel": lambda: (Convolution(noise(3, 4), (11, 13)), (2, 11, 13)),
    "fixed scene": lambda: (Convolution(noise(11, 13), (4, 5)), (4, 5)),
    "volume": lambda: (Convolution(noise(2, 3, 3), (7, 8, 9)), (7, 8, 9)),
    "without drift": lambda: (WithoutDrift(Identity(), Drift((9, 12), 4, noise(1))), (2, 9, 12)),
    "differences": lambda: (Differences.along_axes(3), (4, 5, 6)),
    "eight differences": lambda: (Differences(EIGHT_DIRECTIONS), (6, 7)),
    "periodic gradient": lambda: (PeriodicGradient(2), (3, 6, 7)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_adjoint_identity(name):
    operator, shape = OPERATORS[name]()
    x = noise(*shape)
    y = torch.randn_like(operator(x))
    torch.testing.assert_close(inner(operator(x), y), inner(x, operator.adjoint(y)))


@given(st.lists(st.tuples(st.integers(1, 6), st.integers(0, 9)), min_size=1, max_size=3))
def test_fft_equals_direct_convolution_whichever_is_fixed(sides):
    kernel, scene = noise(*(m for m, _ in sides)), noise(*(m + extra for m, extra in sides))
    direct = signal.convolve(scene.numpy(), kernel.numpy(), "valid", method="direct")
    np.testing.assert_allclose(Convolution(kernel, scene.shape)(scene), direct, atol=1e-10)
    np.testing.assert_allclose(Convolution(scene, kernel.shape)(kernel), direct, atol=1e-10)


@pytest.mark.parametrize(("fixed", "shape"), [((4, 3, 5), (13, 11, 9)), ((13, 11, 9), (4, 3, 5))])
def test_a_large_volume_is_convolved_the_same_in_slabs(monkeypatch, fixed, shape):
    fixed, x = noise(*fixed), noise(2, *shape)
    whole = Convolution(fixed, shape)
    monkeypatch.setattr(convolution, "CACHED", 400)
    in_slabs, y = Convolution(fixed, shape), whole(x)
    assert in_slabs._in_slabs
    torch.testing.assert_close(in_slabs(x), y)
    torch.testing.assert_close(in_slabs.adjoint(y), whole.adjoint(y))


@pytest.mark.parametrize("shape", [(3, 3), (4, 4), (2, 5)])
def test_the_centre_is_at_half_the_size(shape):
    kernel, frame = noise(*shape), noise(9, 10)
    expected = ndimage.convolve(frame.numpy(), kernel.numpy(), mode="nearest")
    np.testing.assert_allclose(convolve_same(frame, kernel), expected, atol=1e-10)


def test_fast_sizes():
    assert [fast_size(n) for n in (1, 7, 13, 1024, 1031)] == [1, 8, 16, 1024, 1080]


def test_the_laplacian_diagonalises_the_periodic_gradient():
    grid, gradient, x = FourierGrid((8, 10)), PeriodicGradient(2), torch.randn(8, 10)
    by_fft = grid.inverse(grid.forward(x) * grid.laplacian(x.device))
    torch.testing.assert_close(by_fft, gradient.adjoint(gradient(x)))


def test_dependent_columns_are_left_out():
    matrix = torch.tensor([[2.0, 2, 0], [2, 2, 0], [0, 0, 0]])
    rhs = torch.tensor([4.0, 4, 0])
    torch.testing.assert_close(matrix @ solve_semidefinite(matrix, rhs), rhs)


def test_a_batch_of_large_planes_comes_back_from_its_spectra():
    grid, planes = FourierGrid((400, 480)), torch.rand(2, 3, 400, 480)
    torch.testing.assert_close(grid.inverse(grid.forward(planes)), planes)
