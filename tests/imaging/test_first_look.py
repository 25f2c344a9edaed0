"""Which photographs are spared the search for a kernel, and learning to tell."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

import deconv
from deconv import models
from deconv.imaging.blind.sharpness import is_plainly_sharp
from deconv.imaging.blind.sharpness_classifier import (
    SHARPNESS_FEATURES,
    SharpnessClassifier,
)
from deconv.imaging.priors.network.unet import fresh
from deconv.solvers.descent import Descent
from deconv.solvers.driver import minimise
from deconv.training.hard_scenes import small_print
from deconv.training.sharpness_classifier import SharpnessLoss
from tests.scenes import dead_leaves, photograph, shake, to_bytes
from tests.searches import search_of

CPU = torch.device("cpu")
NO_BLUR = np.pad([[1.0]], 1)


def _is_spared(shot):
    with torch.inference_mode():
        return is_plainly_sharp(search_of(shot))


def _page(seed):
    return np.moveaxis(small_print(np.ones((3, 280, 320)), np.random.default_rng(seed)), 0, -1)


def test_a_plainly_sharp_photograph_is_spared_the_search_unless_forced():
    shot = photograph(dead_leaves(200, 1), NO_BLUR)[1]
    found = deconv.estimate_kernel(shot)
    assert (found.verdict, [each.source for each in found.candidates]) == ("sharp", ["no blur"])
    assert len(deconv.estimate_kernel(shot, force=True).candidates) > 1
    assert deconv.estimate_kernel(shot, candidate=2).verdict == "forced"


def test_a_mild_blur_in_a_large_picture_is_not_plainly_sharp():
    scene = np.tile(dead_leaves(300, 1), (5, 5, 1))
    for sigma, sharp in ((0.3, True), (1.6, False)):
        assert _is_spared(to_bytes(ndimage.gaussian_filter(scene, (sigma, sigma, 0)))) == sharp


def test_a_strip_whose_survey_is_a_few_pixels_high_gets_a_chance_of_blur():
    with torch.inference_mode():
        search = search_of(np.tile(to_bytes(dead_leaves(200, 1))[:24], (1, 500, 1)))
        assert len(search.first_look.weights) < 8
        assert 0 < search.models.sharpness_classifier.chance_of_blur(search.first_look) < 1


@pytest.mark.parametrize("seed", range(6))
def test_shaken_print_is_searched_though_its_edges_are_sharp(seed):
    assert not _is_spared(photograph(_page(seed), shake(9 + 2 * seed, seed), seed=seed)[1])


def test_most_sharp_print_is_spared():
    assert sum(_is_spared(photograph(_page(n), NO_BLUR, seed=n)[1]) for n in range(6)) > 3


def test_a_planted_chance_of_blur_is_learned():
    def chances(features):
        return (2 * features[:, 0] - features[:, 1].abs()).sigmoid()

    generator, classifier = torch.Generator().manual_seed(0), fresh(SharpnessClassifier, 0, CPU)
    features, new = torch.randn(2, 5000, SHARPNESS_FEATURES, generator=generator)
    rows = torch.column_stack([features, torch.bernoulli(chances(features), generator=generator)])
    with torch.no_grad():
        loss = SharpnessLoss(classifier, rows, 0)
        minimise(loss, classifier, Descent(classifier, 1e-2, 150), iterations=150)
        assert (classifier(new).sigmoid().mean(0)[:, 0] - chances(new)).abs().mean() < 0.07


def test_the_classifier_is_learned_by_its_command(cli):
    Image.fromarray(to_bytes(dead_leaves(200, 0))).save("a.png")
    cli("learn", "sharpness-classifier", "a.png", "--shots", 4, "-o", "s.npz")
    learned = models.read(Path("s.npz"), "sharpness-classifier", CPU)[1]
    with torch.inference_mode():
        assert 0 < learned.chance_of_blur(search_of(to_bytes(dead_leaves(100, 2))).first_look) < 1
