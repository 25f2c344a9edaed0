import numpy as np
import pytest
import torch
from scipy import ndimage

from deconv.imaging.picture.filters import local_median_and_spread


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 6), (3, 11, 9)])
def test_the_local_median_is_the_true_one(shape):
    x = torch.randn(shape)
    expected = ndimage.median_filter(x.numpy(), (1, 3, 3), mode="nearest")
    np.testing.assert_array_equal(local_median_and_spread(x)[0], expected)
