"""Rescoring finalists on the whole picture, selecting among them, and learning to do so."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

from deconv import models
from deconv.imaging.blind import selection
from deconv.imaging.blind.finalist import Finalist, Rescored
from deconv.imaging.blind.harmful_nodes import without_harmful_nodes
from deconv.imaging.blind.proposal import Proposal, Scored
from deconv.imaging.blind.proposers import layers, shortlist
from deconv.imaging.blind.rescorer import Rescorer
from deconv.imaging.blind.scorer import pooled
from deconv.imaging.blind.verdict import DEVIATIONS
from deconv.imaging.blind.whole_features import WHOLE_FEATURES
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.kernels import in_window
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.picture.tone import NO_CURVE
from deconv.imaging.priors.network.unet import fresh
from deconv.solvers.descent import Descent
from deconv.solvers.driver import minimise
from deconv.solvers.reporter import Reporter
from deconv.training.rescorer import RescorerLoss, examples
from deconv.training.scenes import Scenes
from deconv.training.whole_shots import WholeShot
from tests.scenes import dead_leaves, layered, shake, shoot, to_bytes
from tests.searches import search_of

CPU = torch.device("cpu")
CAMERA = data.camera() / 255


def _proposal(size, seed=2):
    return Proposal(f"{size} px", torch.from_numpy(shake(size, seed)).float())


def _select_among(monkeypatch, picture, *proposals):
    monkeypatch.setattr(selection, "KERNEL_PROPOSERS", [lambda *_: iter(proposals)])
    monkeypatch.setattr(selection, "FINALIST_PROPOSERS", [shortlist.propose])
    search = search_of(to_bytes(picture))
    search.stated_curve, search.has_layers = NO_CURVE, False
    with torch.no_grad():
        return selection.select(search, models.load("rescorer", CPU)[1])


@pytest.mark.parametrize("size", [19, 81])
@pytest.mark.parametrize("blurred", [False, True])
def test_a_kernel_is_worth_applying_only_to_the_picture_that_it_blurred(monkeypatch, size, blurred):
    picture = shoot(CAMERA, shake(size, 2), 0.005)[blurred]
    (best,) = _select_among(monkeypatch, picture, _proposal(size))
    assert best.is_worth_applying == blurred and (best.blurry > 0.5) == blurred


def test_a_wrong_kernel_is_turned_down_on_a_blurry_picture(monkeypatch):
    (best,) = _select_among(monkeypatch, shoot(CAMERA, shake(15, 2), 0.005)[1], _proposal(35, 5))
    assert best.blurry > 0.5 and not best.is_worth_applying


def test_only_a_rival_of_quite_another_width_is_rescored():
    search = search_of(to_bytes(CAMERA[:200, :200]))
    search.ranked = [Scored(_proposal(size), 2.0, 1.0) for size in (13, 15, 41)]
    with torch.no_grad():
        assert [x.source for x in shortlist.propose(search, Reporter())] == ["13 px", "41 px"]


def test_a_timid_finalist_does_not_beat_one_that_should_gain_more(monkeypatch):
    forecasts = {"13 px": (1.0, 0.2), "41 px": (1.5, 2.0), "5 px": (2.0, 9.0)}

    class Planted:
        def rescored(self, search, finalist):
            return Rescored(finalist, *forecasts[finalist.source], blurry=1.0)

    search = search_of(to_bytes(CAMERA[:200, :200]))
    search.proposals, search.is_exhaustive = [_proposal(size) for size in (13, 41, 5)], True
    search.ranked = [Scored(proposal, 2.0, 1.0) for proposal in search.proposals]
    monkeypatch.setattr(selection, "rank_kernels", lambda search: None)
    monkeypatch.setattr(selection, "FINALIST_PROPOSERS", [shortlist.propose])
    with torch.no_grad():
        ranking = selection.select(search, Planted())
    assert [each.finalist.source for each in ranking] == ["41 px", "13 px", "5 px"]


def test_a_sharp_part_that_is_left_alone_calls_for_no_caution():
    survey = search_of(to_bytes(dead_leaves(200, 0))).first_look
    with torch.no_grad():
        whole = Finalist.everywhere("", Blur.of(_proposal(15).kernel), 1.0, survey, None)
        part = replace(whole, cover=whole.cover * (torch.arange(100) < 20))
        assert whole.share_at_stake == 1 and 0.15 < part.share_at_stake < 0.5
        applied = [Rescored(x, 0.4, 1.2, blurry=1.0).is_worth_applying for x in (whole, part)]
    assert applied == [False, True]


def test_the_search_stops_once_a_gain_is_assured(monkeypatch):
    asked = []

    def later(search, reporter):
        asked.append(search.assured_gain)
        return iter(())

    monkeypatch.setattr(selection, "KERNEL_PROPOSERS", [lambda *_: iter([_proposal(25)])])
    monkeypatch.setattr(selection, "FINALIST_PROPOSERS", [shortlist.propose, later])
    for kernel in shake(25, 2), shake(25, 7):
        with torch.no_grad():
            search = search_of(to_bytes(shoot(CAMERA, kernel, 0.003)[1]))
            selection.select(search, models.load("rescorer", CPU)[1])
    assert asked == [0]  # only after the wrong kernel


@pytest.mark.parametrize(("kernels_gain", "replaced"), [(1.5, False), (2.5, True)])
def test_layers_challenge_the_blur_that_would_be_applied(kernels_gain, replaced):
    """A field fits the two halves of this picture, and a single kernel only blends them."""
    lines = [kernel_from_shape(f"motion:7,{angle}") for angle in (20, 60)]
    left = np.indices((240, 320))[1] < 160
    scene = dead_leaves(320, 1)[:240]
    search = search_of(layered(scene, scene, left, lines)[1])
    one, other = (in_window(torch.from_numpy(line).float(), (15, 15)) for line in lines)
    search.ranked = [best := Scored(Proposal("a blend", (one + other) / 2), 2.0, 1.0)]
    field = Blur(torch.stack([one] * 4 + [other] * 4)[None, :, None], search.frame)
    with torch.no_grad():
        for blur, gain in (best.blur, kernels_gain), (field, 2.0):
            search.finalists.append(Finalist.everywhere("", blur, 2.0, search.first_look, best))
            search.rescored.append(Rescored(search.finalists[-1], gain, 1.0, blurry=1.0))
        rivals = list(layers.propose(search, Reporter()))
    assert any(rival.kernel is None for rival in rivals) == replaced


@pytest.mark.parametrize(("ground", "credited"), [(0.1, True), (0.7, False)])
def test_only_beside_a_lamp_in_the_dark_does_the_scorers_gain_count(ground, credited):
    picture = ground + 0.1 * CAMERA[100:300, 100:300]
    picture[50:56, 45:60] = 1
    survey, blur = search_of(to_bytes(picture)).first_look, Blur.of(_proposal(15).kernel)
    with torch.no_grad():
        gains = Finalist.everywhere("", blur, 20.0, survey, None).gains
    assert (gains[26, 26] == 20) == credited and gains[50:].max() < 20


def test_whole_shots_differ_from_their_truth_by_their_blur(rng):
    scenes = Scenes([np.moveaxis(dead_leaves(300, 0), -1, 0)], rng, drawn_share=0)
    errors = {True: [], False: []}
    for shot in (WholeShot.random(scenes, np.random.default_rng(seed)) for seed in range(30)):
        assert (
            shot.pixels.shape == shot.truth.shape and 0 <= shot.truth.min() <= shot.truth.max() <= 1
        )
        error = shot.pixels / np.iinfo(shot.pixels.dtype).max - shot.truth
        errors[shot.is_blurred].append(error.mean(0).std())
    assert np.median(errors[False]) < 0.4 * np.median(errors[True])


def test_the_examples_hold_each_finalists_true_gain():
    sharp, blurry = shoot(CAMERA[60:220, 170:330], shake(13, 1), 0.003)
    shot = WholeShot(to_bytes(blurry)[None], sharp[None], is_blurred=True)
    with torch.no_grad():
        rows = examples(shot, 7, lambda kind, own=True: models.load(kind, CPU), CPU)
    assert rows[0, -3] > 5 and rows[:, -2:].tolist() == [[1, 7]] * len(rows)


def test_a_planted_gain_is_learned_with_an_interval_that_holds():
    def rows(count):
        features = torch.randn(count, WHOLE_FEATURES, generator=generator)
        gains = 2 + 2 * features[:, 0] + 0.7 * torch.randn(count, generator=generator)
        return torch.column_stack([features, gains, features[:, 1] > 0, torch.arange(count) // 3])

    generator, rescorer = torch.Generator().manual_seed(0), fresh(Rescorer, 0, CPU)
    with torch.no_grad():
        loss, new = RescorerLoss(rescorer, rows(1200), 0), rows(1000)
        minimise(loss, rescorer, Descent(rescorer, 1e-2, 250), iterations=250)
        loss.calibrate()
        gains, deviations, blurry = pooled(rescorer(new[:, :-3]))
    errors = (gains - new[:, -3]).abs()
    assert errors.mean() < 0.7 and ((blurry > 0.5) == new[:, -2]).float().mean() > 0.9
    assert 0.85 < (errors < DEVIATIONS * deviations * rescorer.calibration).float().mean() < 0.95


def test_the_rescorer_is_learned_by_its_command_and_keeps_its_shots(cli):
    Image.fromarray(to_bytes(dead_leaves(200, 0))).save("a.png")
    cli("learn", "rescorer", "a.png", "--shots", 1, "-o", "r.npz")
    assert isinstance(models.read(Path("r.npz"), "rescorer", CPU)[1], Rescorer)
    told = cli("learn", "scorer", "a.png", "--shots", 1, "-o", "r.npz", "--resume", code=2).err
    assert "checkpoint of another model" in told


def test_a_harmful_cell_of_a_field_is_left_alone_and_the_others_keep_their_maps():
    line = in_window(torch.from_numpy(kernel_from_shape("motion:13,30")).float(), (15, 15))
    sharp, blurry = shoot(CAMERA[100:300, :400], line.numpy(), 0.005)
    survey = search_of(to_bytes(np.hstack([sharp[:, :190], blurry[:, 190:]]))).first_look
    blur = Blur(line.expand(1, 2, 1, -1, -1), survey.view.shape)
    with torch.no_grad():
        whole = Finalist.everywhere("a field", blur, 2.0, survey, None)
        pruned = without_harmful_nodes(whole)
    assert pruned.blur.kernels[0, 0].max() == 1 and pruned.blur.kernels[0, 1, 0].equal(line)
    assert not pruned.gains[:, :90].any() and pruned.gains[:, 100:].equal(whole.gains[:, 100:])
    assert pruned.mean_gain > max(whole.mean_gain, 0)
