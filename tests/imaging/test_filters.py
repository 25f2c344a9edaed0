import numpy as np
import pytest
import torch
from scipy import ndimage

from deconv.imaging.picture.filters import (
    cell_means,
    local_median_and_spread,
    sampled,
    spline_sampled,
)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 6), (3, 11, 9)])
def test_the_local_median_is_the_true_one(shape):
    x = torch.randn(shape)
    expected = ndimage.median_filter(x.numpy(), (1, 3, 3), mode="nearest")
    np.testing.assert_array_equal(local_median_and_spread(x)[0], expected)


def test_samples_outside_the_frame_repeat_its_edge():
    x, down, across = torch.randn(1, 7, 9), 12 * torch.rand(5, 6) - 3, 15 * torch.rand(5, 6) - 3
    expected = ndimage.map_coordinates(x[0], [down, across], order=1, mode="nearest")
    np.testing.assert_allclose(sampled(x, down, across, "bilinear")[0], expected, atol=1e-5)


def test_cells_need_not_be_whole_pixels():
    x = torch.randn(7, 10)
    finer = x.repeat_interleave(2, 0).repeat_interleave(3, 1)
    torch.testing.assert_close(cell_means(x, (2, 3)), finer.view(2, 7, 3, 10).mean((1, 3)))


def test_spline_samples_are_those_of_a_cubic_spline():
    x, (down, across) = torch.randn(30, 30), 8 + 13 * torch.rand(2, 5, 6)
    expected = ndimage.map_coordinates(x, [down, across], order=3)
    np.testing.assert_allclose(spline_sampled(x, down, across), expected, atol=2e-3)
