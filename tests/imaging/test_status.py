"""How a run ended is what its solver says, and the solvers reach what they should."""

import numpy as np
import pytest
import torch
from scipy import ndimage, optimize

import deconv
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.forward.huber import HuberLoss, huber_loss
from deconv.imaging.restore.total_variation import TotalVariation, solve_tv
from tests.scenes import shake, shoot, stars


@pytest.mark.parametrize("prior", ["tv", "student-t"])
def test_a_run_that_is_cut_short_or_diverges_says_so(scene, prior):
    blurry = shoot(scene[:70, :70], shake(9), 0.01)[1]
    whole, cut, wild = (
        deconv.deblur(blurry, shake(9), prior=prior, **more)
        for more in ({}, {"iterations": 1}, {"strength": 1e45})
    )
    assert (whole.status, cut.status, wild.status) == ("converged", "iteration limit", "diverged")
    assert np.isfinite(wild.image).all() and "diverged" in wild.warnings[0]


def test_total_variation_reaches_the_optimum_that_another_solver_finds(scene, monkeypatch):
    monkeypatch.setattr(HuberLoss, "reject_outliers", lambda *_: None)
    blurry = torch.from_numpy(shoot(scene[60:78, 60:78], shake(7), 0.02)[1])[None]
    loss = huber_loss(blurry, torch.from_numpy(shake(7)), 0.02)
    problem = TotalVariation(loss, 0.01)

    def objective(x, rounding=0.0):
        edges = (problem.gradient(x).square().sum(0) + rounding**2).sqrt().sum()
        return loss.fit.value(loss.model.blur(x)) + 0.01 * edges

    def rounded(flat):
        x = torch.from_numpy(flat).view(loss.start.shape)
        edges = problem.gradient(x)
        slope = 0.01 * problem.gradient.adjoint(edges / (edges.square().sum(0) + 1e-10).sqrt())
        slope += loss.model.blur.adjoint(loss.fit.slope(loss.model.blur(x)))
        return float(objective(x, 1e-5)), slope.flatten().numpy()

    limits = {"maxiter": 4000, "ftol": 0, "gtol": 0}
    peer = optimize.minimize(
        rounded, loss.start.flatten(), jac=True, method="L-BFGS-B", options=limits
    )
    best = float(objective(torch.from_numpy(peer.x).view(loss.start.shape)))
    assert float(objective(solve_tv(loss, 0.01, 1500).estimate)) == pytest.approx(best, rel=1e-3)


def test_the_objective_for_photon_counts_includes_the_penalty(rng):
    kernel = kernel_from_shape("gaussian:1.5")
    counts = rng.poisson(ndimage.convolve(200 * stars((64, 64), 9, 0) + 10, kernel)).astype(float)

    def objectives(strength):
        seen = []
        watch = {"callback": lambda progress: seen.append(progress.objective), "iterations": 40}
        deconv.deblur(counts, kernel, noise="poisson", strength=strength, **watch)
        return seen

    # The first step starts from the same scene, so only the penalty differs.
    none, once, twice = (objectives(strength) for strength in (1e-9, 1, 2))
    assert (
        twice[0] - once[0] == pytest.approx(once[0] - none[0], rel=0.01) and once[0] > none[0] + 50
    )
    assert once[-1] < once[8] < once[0]
