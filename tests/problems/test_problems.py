from functools import partial

import numpy as np
import pytest
import torch
from scipy import ndimage

import deconv
from deconv.operators import Convolution
from deconv.problems import BlindDeconvolution, ConvolutionalLasso, KernelIdentification, PatchPrior
from deconv.solvers import BlockProblem, DynamicInertia, minimise
from tests.scenes import aligned_psnr, psnr, shake, shoot
from tests.solvers.test_gradients import assert_right_gradients, noise


def solved(problem, iterations, *choices):
    return minimise(problem, problem.start, problem.solver(*choices), iterations=iterations)


def test_a_kernel_is_identified_despite_outliers_and_a_covered_part(scene, rng):
    kernel = shake(7)
    sharp, blurry = shoot(scene[:100, :100], kernel, 1e-3)
    blurry = np.where(rng.random(blurry.shape) < 0.1, rng.random(blurry.shape), blurry)
    weights = np.ones_like(blurry)
    blurry[:55], weights[:55] = 1, 0

    def error(**settings):
        found = solved(KernelIdentification(sharp, blurry, 7, **settings), 200).estimate
        return np.square(found.numpy() - kernel).sum() / np.square(kernel).sum()

    robust = error(pixel_weights=weights)
    assert robust < 0.02 and 10 * robust < min(error(), error(pixel_weights=weights, threshold=9))


def test_a_pixels_weight_multiplies_its_loss():
    blur, blurry, kernel = Convolution(noise(9, 9), (3, 3)), noise(7, 7), noise(3, 3)
    weights = noise(7, 7, seed=1).abs()
    problem = KernelIdentification(blur, blurry, 3, threshold=2, weight=0, pixel_weights=weights)
    losses = torch.nn.functional.huber_loss(blur(kernel.requires_grad_()), blurry, "none", 2)
    torch.testing.assert_close(problem(kernel), expected := (weights * losses).sum())
    torch.testing.assert_close(problem.gradient(kernel), torch.autograd.grad(expected, kernel)[0])


def test_the_blind_model_gives_the_picture_and_the_kernel(rng):
    tiles = ndimage.rotate(np.kron(rng.random((7, 7)), np.ones((14, 14))), 25, order=0)
    truth, blurry = shoot(tiles[30:100, 30:100], shake(9, 1), 1e-3)
    problem = BlindDeconvolution(blurry.astype("f4"), 9)
    blocks = solved(problem, 300).estimate
    assert aligned_psnr(problem.picture(blocks).numpy(), truth) > aligned_psnr(blurry, truth) + 3
    assert problem.kernel(blocks).min() >= 0 and problem.kernel(blocks).sum() == pytest.approx(1)


def test_the_blind_models_gradients_match_autograd():
    problem = BlindDeconvolution(torch.rand(9, 9).double(), 3, fit_weight=10, sharpness=4)
    blocks = torch.rand(11, 11).double(), torch.rand(3, 3).double()
    scene, kernel = (BlockProblem.gradient(problem, index, blocks) for index in (0, 1))
    torch.testing.assert_close(problem.gradient(0, blocks), scene)
    torch.testing.assert_close(problem.gradient(1, blocks), kernel - kernel.mean())


@pytest.mark.parametrize("batch", [(), (2,)])
def test_the_lassos_gradients_match_autograd(batch):
    problem = ConvolutionalLasso(noise(*batch, 13, 11), 3, side=4)
    blocks = noise(*batch, 3, 13, 11), problem.start[1]
    for index in (0, 1):
        expected = BlockProblem.gradient(problem, index, blocks)
        torch.testing.assert_close(problem.gradient(index, blocks), expected)


def test_the_lassos_reconstruction_is_its_formula(scene):
    problem = ConvolutionalLasso(picture := scene[60:91, 60:97], 4, weight=0.05, background=0.5)
    blocks = (solution := solved(problem, 20)).estimate
    pairs = zip(problem.codes(blocks).numpy(), problem.filters(blocks).numpy(), strict=True)
    whole = 0.5 + sum(ndimage.convolve(code, d, mode="wrap") for code, d in pairs)
    np.testing.assert_allclose(problem.reconstruction(blocks), whole, atol=1e-10)
    objective = np.square(whole - picture).sum() / 2 + 0.05 * float(blocks[0].abs().sum())
    assert solution.history.objective[-1] == pytest.approx(objective)


@pytest.mark.parametrize("weight", [0.05, torch.linspace(0.03, 0.07, 5)[:, None, None]])
def test_admm_finds_fistas_codes_sooner(scene, weight, monkeypatch):
    monkeypatch.setattr("deconv.problems.sparse_coding.CACHED", 2500)
    pictures = np.stack([scene[60:84, 60:83], scene[90:114, 60:83]])
    problem = ConvolutionalLasso(pictures, 5, weight=weight, learn_filters=False)
    admm, fista = solved(problem, 80), solved(problem, 300, DynamicInertia()).history.objective
    assert admm.history.objective[-1] == pytest.approx(float(problem.objective(admm.estimate)))
    assert admm.history.objective[-1] == pytest.approx(fista[-1], rel=1e-4)
    assert admm.history.objective[20] < fista[20] and (admm.estimate[0] == 0).float().mean() > 0.5


def test_a_fitted_patch_prior_restores_another_picture(scene, colour_scene):
    problem = PatchPrior([colour_scene.mean(2)], 4, side=5, samples=3000)
    solution = solved(problem, 2)
    truth, shot = shoot(scene[:100, :100], shake(9), 0.01)
    restored = deconv.deblur(shot, shake(9), prior=problem.denoiser(solution.best)).image
    assert solution.history.objective[-1] < solution.history.objective[0]
    assert psnr(restored, truth) > psnr(shot, truth) + 4


UNROLLED = {
    "kernel": lambda a, b, c: (
        KernelIdentification(a * noise(8, 8), b * noise(6, 6), 3, weight=c),
    ),
    "blind": lambda a, b, c: (
        BlindDeconvolution(a * noise(8, 8).sigmoid(), 3, fit_weight=90 * b, sharpness=4 * c),
    ),
    **{
        name: lambda a, b, c, learns=learns, inertia=inertia: (
            ConvolutionalLasso(a * noise(6, 6), noise(2, 3, 3) + b, weight=c, learn_filters=learns),
            inertia,
        )
        for name, learns, inertia in [
            ("lasso", True, None),
            ("ADMM", False, None),
            ("FISTA", False, DynamicInertia()),
        ]
    },
}


@pytest.mark.parametrize("name", UNROLLED)
def test_data_filters_and_weights_can_be_learned_through_a_run(name):
    def run(*numbers):
        problem, *choices = UNROLLED[name](*numbers)
        return solved(problem, 3, *choices).estimate

    assert_right_gradients(run, 3)


GREY = np.full((20, 20), 0.5)
coding = partial(ConvolutionalLasso, GREY, 2, learn_filters=False)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: KernelIdentification(GREY, GREY[1:], 3), "does not match"),
        (lambda: KernelIdentification(GREY, GREY, 21), "does not fit"),
        (lambda: KernelIdentification(GREY, GREY, 2.5), "whole pixels"),
        (lambda: KernelIdentification(GREY, GREY * np.nan, 3), "NaN"),
        (lambda: KernelIdentification(GREY, GREY, 3, pixel_weights=GREY[1:]), "shot's shape"),
        (lambda: KernelIdentification(GREY, GREY, 3, pixel_weights=-GREY), "0 or more"),
        (lambda: BlindDeconvolution(GREY.astype("u1"), 3), "must hold floats"),
        (lambda: BlindDeconvolution(GREY * 255, 3), "range 0 to 1"),
        (lambda: BlindDeconvolution(GREY[None], 3), "two axes"),
        (lambda: BlindDeconvolution(GREY, 3, sharpness=0), "sharpness must be above 0"),
        (lambda: ConvolutionalLasso(GREY, GREY), "the filters three"),
        (lambda: ConvolutionalLasso(np.dstack([GREY] * 3)), "no smaller than the filters"),
        (lambda: minimise(coding(), coding().start, coding().solver()), "another problem"),
        (lambda: PatchPrior(GREY[:5]), "0 patches"),
        (lambda: PatchPrior([GREY[None]]), "must be grey"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises(deconv.InputError, match=cause):
        make()
