"""Blurs that are found, or undone, in a smaller picture."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import deconv
from deconv.imaging.blind.enlarging import enlarged_kernel, enlarged_nodes
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.restore.network import _shrink_for
from tests.scenes import kernel_error, photograph, shake

PATH = torch.from_numpy(ndimage.gaussian_filter(np.pad(shake(41, 3), 4), 0.8)).float()


@pytest.mark.parametrize("scale", [0.7, 0.5, 0.35])
def test_an_enlarged_kernel_is_nearer_the_truth_than_an_interpolated_one(scale):
    small = resampled(PATH, scale)
    thin, thick = enlarged_kernel(small, scale), resampled(small, 1 / scale)
    assert kernel_error(thin.numpy(), PATH.numpy()) < 0.6 * kernel_error(
        thick.numpy(), PATH.numpy()
    )
    assert thin.min() >= 0 and float(thin.sum()) == pytest.approx(1, abs=1e-5)


def test_a_kernel_of_full_size_stays_as_it_is():
    torch.testing.assert_close(enlarged_kernel(PATH, 1.0), PATH / PATH.sum())


def test_enlarged_nodes_share_one_centre():
    nodes = enlarged_nodes(torch.stack([PATH.roll(2, 0), PATH.flip(1)]), 0.6)
    assert np.abs([kernels.centroid(kernel) for kernel in nodes]).max() < 0.2


@pytest.mark.parametrize(
    ("uncertainty", "side", "shrink"), [(1, 2000, 2), (1, 1200, 1), (0, 2000, 1)]
)
def test_only_a_blind_blur_in_a_large_picture_is_undone_at_half_size(uncertainty, side, shrink):
    soft = torch.from_numpy(ndimage.gaussian_filter(np.pad(shake(41, 3), 6), 1.5)).float()
    assert _shrink_for(Blur.of(soft, uncertainty), side) == shrink


def test_a_large_soft_photograph_is_solved():
    kernel = shake(17, 3)
    shot = photograph(data.astronaut()[:470, :470] / 255, kernel)[1]
    found = deconv.estimate_kernel(ndimage.zoom(shot, (3, 3, 1), order=1), grid=(1, 1))
    small = resampled(torch.from_numpy(found.kernel), 1 / 3).numpy()
    assert found.verdict == "solved"
    assert kernel_error(*(ndimage.gaussian_filter(np.pad(k, 4), 1) for k in (small, kernel))) < 0.15
