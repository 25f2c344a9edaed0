"""Each model that ships gains what it is known to gain, on scenes that are generated here."""

import numpy as np
import pytest
import torch

import deconv
from deconv import models
from deconv.imaging.blind import kernel_steps
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.selection import Search
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.layers import Layers
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.picture.tone import SRGB
from deconv.solvers.reporter import Reporter
from tests.scenes import (
    aligned_psnr,
    blob,
    dead_leaves,
    gain_within,
    layered,
    photograph,
    psnr,
    shake,
    to_bytes,
)
from tests.searches import proposal_of, propose_only, scope_of

# Mean gains in dB, or log odds. A better model moves its figure too, and its commit says so.
PINNED = {
    "checker": 9.01,
    "network": 7.95,
    "kernel-network": 5.02,
    "scorer": 9.02,
    "layer-network": 7.07,
    "network on layers": 4.43,
    "lens-gauge": 1.61,
    "student-t": 5.73,
    "dictionary": 5.03,
}


def camera_shots():
    for seed, size in enumerate((11, 15, 19, 25)):
        kernel = shake(size, seed)
        yield *photograph(dead_leaves(200 + size, seed), kernel, seed=seed), kernel


def network():
    for truth, shot, kernel in camera_shots():
        restored = deconv.deblur(shot, kernel, prior="network", linear=True).image
        yield psnr(restored / 255, truth) - psnr(shot / 255, truth)


def kernel_network():
    """Through total variation, so that the restoring network plays no part."""
    for truth, shot, _ in camera_shots():
        scope = scope_of(shot)
        with torch.inference_mode():
            found = kernel_steps.follow(
                scope.models.kernel_network, scope.views, None, None, Reporter()
            )
        kernel = Proposal("", *found).at(1).numpy()
        restored = deconv.deblur(shot, kernel, prior="tv", linear=True).image
        after, before = (aligned_psnr(x[..., 1] / 255, truth[..., 1]) for x in (restored, shot))
        yield after - before


def scorer():
    """What it predicts for the true kernel, above what it predicts for that kernel transposed."""

    def gain(shot, kernel):
        with pytest.MonkeyPatch.context() as monkeypatch:
            propose_only(monkeypatch, proposal_of(kernel))
            search = Search.run(scope_of(shot, stated_curve=SRGB), Reporter())
        return (search.ranking.ranked[0].gain + search.finalists[0].forecast.gain) / 2

    for _, shot, kernel in camera_shots():
        yield gain(shot, kernel) - gain(shot, kernel.T)


def layered_shots():
    outside = blob((220, 220), 60)
    for seed, text in enumerate(("motion:13,20", "motion:19,125")):
        line, scenes = kernel_from_shape(text), (dead_leaves(220, seed + n) for n in (0, 5))
        yield *layered(*scenes, outside < 0, (line, np.ones((1, 1))), seed=seed), line, outside


def layer_network():
    """What it predicts for the true line in the subject, above what it predicts behind that."""
    for _, shot, line, outside in layered_shots():
        with torch.inference_mode():
            survey = scope_of(shot).first_look
            gains = survey.maps(Blur.of(torch.from_numpy(line).float())).gain.numpy()
        yield gains[outside[::2, ::2] < 0].mean() - gains[outside[::2, ::2] > 15].mean()


def network_on_layers():
    for truth, shot, line, outside in layered_shots():
        nodes = Blur.of(torch.from_numpy(line).float()).kernels
        layers = Layers((220, 220), (nodes,), torch.from_numpy(outside < 0)[None].float())
        restored = deconv.deblur(shot, Blur(nodes, layers=layers), linear=True).image
        yield gain_within(outside < 0, restored, shot, truth)


def denoising(prior):
    for seed in range(2):
        clean = dead_leaves(96, seed)[..., 1]
        noisy = clean + np.random.default_rng(seed).normal(0, 0.08, clean.shape)
        yield psnr(deconv.denoise(noisy, sigma=0.08, prior=prior).image, clean) - psnr(noisy, clean)


def lens_gauge():
    for seed, sigma in enumerate((0.7, 0.9, 1.1)):
        kernel = kernel_from_shape(f"gaussian:{sigma}")
        truth, shot = photograph(dead_leaves(200, seed), kernel, seed=seed)
        restored = deconv.deblur(shot, blind_method="lens").image
        yield psnr(restored / 255, truth) - psnr(shot / 255, truth)


def checker():
    """What it spares a shot whose right half is sharp."""
    for truth, shot, kernel in camera_shots():
        half = np.where(
            np.arange(shot.shape[1])[:, None] < shot.shape[1] // 2, shot, to_bytes(truth)
        )
        checked, forced = (deconv.deblur(half, kernel, force=x).image for x in (False, True))
        yield psnr(checked / 255, truth) - psnr(forced / 255, truth)


GAINS = {
    "checker": checker,
    "network": network,
    "kernel-network": kernel_network,
    "scorer": scorer,
    "layer-network": layer_network,
    "network on layers": network_on_layers,
    "lens-gauge": lens_gauge,
    "student-t": lambda: denoising("student-t"),
    "dictionary": lambda: denoising("dictionary"),
}


@pytest.mark.parametrize("kind", PINNED)
def test_a_shipped_model_keeps_its_gain(kind):
    assert np.mean(list(GAINS[kind]())) == pytest.approx(PINNED[kind], abs=0.3)


def test_every_shipped_model_is_pinned():
    assert {path.stem for path in models.SHIPPED.iterdir()} == set(models.KINDS) <= set(PINNED)


@pytest.mark.parametrize("kind", models.KINDS)
def test_no_shipped_model_is_stale(kind):
    assert models.is_current(kind), "its parents or features have changed: run deconv learn shipped"
