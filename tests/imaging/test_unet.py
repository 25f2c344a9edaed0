"""The U-Net that all the networks share."""

import pytest
import torch
from torch.nn.functional import pixel_shuffle

from deconv.imaging.priors.network.unet import _unfolded


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("learning", [False, True])
@pytest.mark.parametrize("shape", [(2, 24, 5, 7), (1, 4, 1, 1)])
def test_the_outputs_unfold_as_by_pixel_shuffle(dtype, learning, shape):
    x = torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(dtype)
    x = x.contiguous(memory_format=torch.channels_last).requires_grad_(learning)
    assert torch.equal(_unfolded(x), pixel_shuffle(x, 2))
    assert _unfolded(x).requires_grad == learning
