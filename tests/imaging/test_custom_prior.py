import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

import deconv
from tests.scenes import psnr, shake, shoot

KERNEL = shake(9)


def total_variation(x, sigma):
    return torch.from_numpy(denoise_tv_chambolle(x[0].numpy(), sigma, channel_axis=0))[None]


class Smoother(torch.nn.Module):
    """In float64, and careless with its input."""

    def __init__(self):
        super().__init__()
        self.filter = torch.nn.Parameter(torch.full((1, 1, 3, 3), 1 / 9, dtype=torch.float64))

    def forward(self, x, sigma):
        planes = torch.nn.functional.pad(x, [1] * 4, "replicate").transpose(0, 1)
        smooth = torch.conv2d(planes, self.filter).transpose(0, 1)
        return x.lerp_(smooth, min(1, 20 * sigma))


def test_a_function_restores_despite_outliers_and_holes(scene, rng):
    truth, shot = shoot(scene, KERNEL, 0.01)
    spoilt = np.where(rng.random(shot.shape) < 0.02, rng.random(shot.shape), shot)
    spoilt[50:53, 50:53] = np.nan
    own, ours = (deconv.deblur(spoilt, KERNEL, prior=p) for p in (total_variation, "tv"))
    known = np.isfinite(spoilt)
    own_score, our_score = (psnr(np.where(known, r.image, truth), truth) for r in (own, ours))
    assert own_score > our_score - 1 > psnr(shot, truth)
    assert own.settings["prior"] == "custom" and not own.warnings


def test_a_module_gets_its_own_type_and_also_serves_blocks_and_denoising(colour_scene):
    truth, shot = shoot(colour_scene[:90, :90], KERNEL, 0.01)
    for out in (None, np.zeros(shot.shape, "f4")):
        restored = deconv.deblur(shot, KERNEL, prior=Smoother(), out=out).image
        assert psnr(restored, truth) > psnr(shot, truth) + 2
    noisy = shoot(colour_scene[:90, :90], np.pad([[1.0]], 4), 0.1)[1]
    assert psnr(deconv.denoise(noisy, prior=Smoother()).image, truth) > psnr(noisy, truth) + 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"prior": lambda x, sigma: x[0]}, "but returned"),
        ({"prior": lambda x, sigma: x * torch.nan}, "NaN"),
        ({"prior": lambda x, sigma: x.numpy()}, "not ndarray"),
        ({"prior": lambda x: x}, r"denoiser\(x, sigma\)"),
        ({"prior": np.ones(3)}, "not a ndarray"),
        ({"prior": total_variation, "model": "prior.npz"}, "takes no model"),
        ({"prior": total_variation, "method": "wiener"}, "only by the automatic"),
        ({"model": Smoother()}, "not a Smoother: pass a denoiser as prior="),
    ],
)
def test_a_bad_prior_is_named(scene, options, cause):
    with pytest.raises(deconv.InputError, match=cause):
        deconv.deblur(scene[:40, :40], KERNEL, **options)


@pytest.mark.parametrize("prior", ["tv", "network", "dictionary", total_variation])
def test_the_history_has_each_step_of_the_main_loop(scene, prior):
    shot = shoot(scene[:48, :48], KERNEL, 0.01)[1]
    assert len(deconv.deblur(shot, KERNEL, prior=prior, iterations=3).history) == 3


def test_the_history_sums_the_channels_that_are_restored_apart(scene):
    shot, seen = shoot(scene[:48, :48], KERNEL, 0.01)[1], []
    both = deconv.deblur(
        np.dstack([shot, shot / 2]),
        channel_kernels=[KERNEL, KERNEL.T],
        prior="tv",
        iterations=4,
        callback=lambda progress: seen.append(progress.objective),
    )
    steps = np.reshape([value for value in seen if value is not None], (2, 4))
    assert both.history == pytest.approx(steps.sum(0)) and both.history[-1] < both.history[0]
