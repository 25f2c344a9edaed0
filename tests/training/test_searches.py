"""The table of searches, and the scorer that is fitted to it."""

from pathlib import Path

import numpy as np
import pytest
import torch
from skimage import data

from deconv import models
from deconv.imaging.blind.features import CropFeatures, WholeFeatures
from deconv.imaging.blind.scorer import INPUTS, Scorer
from deconv.imaging.blind.verdict import DEVIATIONS
from deconv.imaging.priors.network.unet import fresh
from deconv.models.archive import Lineage, read_model, write_model
from deconv.training.scenes import Scenes
from deconv.training.scorer import fitted_scorer, starting_scorer
from deconv.training.searches import recorded
from deconv.training.table import FinalistRow, KernelRow, Record, parse_records
from deconv.training.whole_shots import WholeShot
from tests.scenes import dead_leaves, shake, shoot, to_bytes

CPU = torch.device("cpu")


def test_whole_shots_differ_from_their_truth_by_their_blur(rng):
    scenes = Scenes([np.moveaxis(dead_leaves(300, 0), -1, 0)], rng, drawn_share=0)
    errors = {True: [], False: []}
    for shot in (WholeShot.random(scenes, np.random.default_rng(seed)) for seed in range(24)):
        assert shot.pixels.shape == shot.truth.shape
        assert 0 <= shot.truth.min() <= shot.truth.max() <= 1
        error = shot.pixels / np.iinfo(shot.pixels.dtype).max - shot.truth
        errors[shot.blur != "sharp"].append(error.mean(0).std())
    assert np.median(errors[False]) < 0.4 * np.median(errors[True])


def test_a_record_holds_each_candidates_true_gain_and_each_proposers_cost():
    sharp, blurry = shoot(data.camera()[60:220, 170:330] / 255, shake(13, 1), 0.003)
    shot = WholeShot(to_bytes(blurry)[None], sharp[None], "photograph", "uniform")
    record = recorded(shot, lambda kind, own=True: models.load(kind, CPU), CPU)
    assert record.kernels[0].gain > 3 and record.finalists[0].gain > 5
    assert all(record.seconds[row.proposer] > 0 for row in record.kernels)
    (again,) = parse_records([record.line(), record.line()[:-9]])
    assert again.finalists[0].whole == pytest.approx(record.finalists[0].whole, abs=1e-3)


def _planted(rng):
    """A kernel gains twice its first feature, and a finalist that and its own first."""
    crop, whole = (rng.normal(size=len(x._fields)).tolist() for x in (CropFeatures, WholeFeatures))
    on_crop, overall = 2 + 2 * crop[0] + rng.normal(0, 0.7, 2) + [0, whole[0]]
    kernel, finalist = (
        KernelRow("", "", crop, on_crop),
        FinalistRow("", "", whole, [crop] * 3, 1, overall),
    )
    return Record("", "sharp" if crop[1] < 0 else "uniform", {}, [kernel], [finalist])


def test_a_planted_gain_is_learned_with_an_interval_that_holds(rng, monkeypatch):
    for stage in ("CROP", "WHOLE"):  # it starts from nothing
        monkeypatch.setattr(f"deconv.training.scorer._ANCHOR_ON_{stage}", 0.03)
    table = parse_records(_planted(rng).line() for _ in range(1200))
    scorer = fitted_scorer(fresh(Scorer, 0, CPU), table[:800], 0)
    with torch.no_grad():
        each = [
            (*scorer.rescore(x.whole, x.crops), x.gain) for r in table[800:] for x in r.finalists
        ]
    gains, deviations, _, truths = np.transpose(each)
    errors = abs(gains - truths)[gains > 0]
    assert (
        errors.mean() < 0.9 and 0.85 < (errors < DEVIATIONS * deviations[gains > 0]).mean() < 0.97
    )


def test_a_scorer_for_other_features_is_taken_up_by_their_names(rng):
    weights = dict(read_model(models.file_of("scorer"), "scorer")[1])
    for name in weights:
        if name.startswith("on_crop") and weights[name].shape[-1] == len(CropFeatures._fields):
            weights[name] = weights[name][..., ::-1]
    names = ["since dropped", *INPUTS["on_crop"][::-1][1:]]
    write_model(path := Path("old.npz"), "scorer", weights, Lineage({}, {"on_crop": names}))
    installed = models.load("scorer", CPU)[1]
    features = CropFeatures(*rng.normal(size=len(names)))
    neutral = features._replace(has_tone_curve=float(installed.on_crop.centre[-1]))
    with torch.no_grad():
        assert starting_scorer(path).score(features) == pytest.approx(
            installed.score(neutral), abs=1e-4
        )
