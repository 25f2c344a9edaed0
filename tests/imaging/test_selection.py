"""Which proposers run, rescoring their finalists on the whole picture, and choosing one."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from skimage import data

from deconv.imaging.blind import selection
from deconv.imaging.blind.finalist import SUBJECT, Finalist
from deconv.imaging.blind.hints import Hints
from deconv.imaging.blind.proposers import Proposer, layers
from deconv.imaging.blind.ranking import Ranking
from deconv.imaging.blind.scorer import Forecast
from deconv.imaging.blind.selection import Search
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.kernels import in_window
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.picture.tone import NO_CURVE
from deconv.solvers.reporter import Reporter
from tests.scenes import dead_leaves, layered, shake, shoot, to_bytes
from tests.searches import proposal_of, propose_only, scope_of

CAMERA = data.camera() / 255


@pytest.fixture(autouse=True)
def _without_gradients():
    with torch.no_grad():
        yield


def _shake(size, seed=2, **facts):
    return proposal_of(shake(size, seed), f"{size} px", **facts)


def _searched(picture, **changes):
    return Search.run(scope_of(to_bytes(picture), stated_curve=NO_CURVE, **changes), Reporter())


@pytest.mark.parametrize("size", [19, 81])
@pytest.mark.parametrize("blurred", [False, True])
def test_a_kernel_is_worth_applying_only_to_the_picture_that_it_blurred(monkeypatch, size, blurred):
    propose_only(monkeypatch, _shake(size))
    (best,) = (search := _searched(shoot(CAMERA, shake(size, 2), 0.005)[blurred])).finalists
    assert search.is_worth_applying(best) == blurred and (best.forecast.blurry > 0.5) == blurred


def test_neither_no_blur_nor_a_doubtful_kernel_is_called_a_solution():
    scope = scope_of(to_bytes(CAMERA[:100, :100]))
    none, shaken = (Finalist.of_kernel(scope, x) for x in (proposal_of(np.ones((1, 1))), _shake(9)))
    each = (none, 1.0), (shaken, 3.0), (shaken, 1.0)
    finalists = [replace(x, forecast=Forecast(1.0, deviation)) for x, deviation in each]
    worth = map(Search(scope, Ranking(scope)).is_worth_applying, finalists)
    assert [*worth] == [False, False, True]


def test_a_wrong_kernel_is_turned_down_on_a_blurry_picture(monkeypatch):
    propose_only(monkeypatch, _shake(35, 5))
    (best,) = (search := _searched(shoot(CAMERA, shake(15, 2), 0.005)[1])).finalists
    assert best.forecast.blurry > 0.5 and not search.is_worth_applying(best)


def test_only_a_rival_of_quite_another_width_is_rescored(monkeypatch):
    propose_only(monkeypatch, *(_shake(size, forecast=Forecast(2.0)) for size in (13, 15, 41)))
    monkeypatch.setattr(Ranking, "add", lambda ranking, found: ranking.ranked.extend(found))
    monkeypatch.setattr(Search, "_enter", lambda search, new, _: search.finalists.extend(new))
    assert [x.source for x in _searched(CAMERA[:200, :200]).finalists] == ["13 px", "41 px"]


def test_a_gain_counts_for_less_the_less_sure_it_is():
    scope = scope_of(to_bytes(CAMERA[:100, :100]))
    forecasts = {"timid": Forecast(0.4, 0.2), "fair": Forecast(1.5, 2), "wild": Forecast(2.0, 9)}
    any_kernel = Finalist.of_kernel(scope, _shake(9))
    each = [replace(any_kernel, source=name, forecast=x) for name, x in forecasts.items()]
    ranked = Search(scope, Ranking(scope), each).best_first()
    assert [finalist.source for finalist in ranked] == ["fair", "timid", "wild"]


@pytest.mark.parametrize(
    ("subject", "kernel", "first"), [(3.0, 5.0, SUBJECT), (-0.2, 1.0, SUBJECT), (1.5, 7.0, "9 px")]
)
def test_a_subject_gives_way_only_to_a_kernel_that_gains_far_more(subject, kernel, first):
    scope = scope_of(to_bytes(CAMERA[:100, :100]))
    whole = replace(Finalist.of_kernel(scope, _shake(9)), forecast=Forecast(kernel, 1))
    part = replace(whole, source=SUBJECT, forecast=Forecast(subject, 1))
    assert Search(scope, Ranking(scope), [whole, part]).best_first()[0].source == first


def test_a_sharp_part_that_is_left_alone_calls_for_no_caution():
    whole = Finalist.of_kernel(scope_of(to_bytes(dead_leaves(200, 0))), _shake(15))
    part = replace(whole, cover=whole.cover * (torch.arange(100) < 20))
    assert whole.share_at_stake == 1 and 0.15 < part.share_at_stake < 0.5
    assured = [selection.assured_gain(Forecast(0.2, 1.2), x.share_at_stake) for x in (whole, part)]
    assert assured[0] < 0 < assured[1]


def test_the_search_stops_once_a_gain_is_assured(monkeypatch):
    propose_only(monkeypatch, _shake(25), finalists=[Proposer("later", lambda *_: iter(()))])
    right, wrong = (_searched(shoot(CAMERA[:300], shake(25, n), 0.003)[1]) for n in (2, 7))
    assert "later" in wrong.seconds and "later" not in right.seconds


def test_a_sharp_picture_is_spared_the_slow_proposers_unless_the_caller_insists():
    usual, forced = (_searched(data.page() / 255, hints=Hints(insist=x)) for x in (False, True))
    assert not {"shapes", "edges", "field"} & {*usual.seconds}
    assert {"shapes", "edges"} < {*forced.seconds}


def test_lines_replace_a_kernel_that_only_blends_them_and_count_against_it(monkeypatch):
    lines = [kernel_from_shape(f"motion:11,{angle}") for angle in (20, 100)]
    left, scene = np.indices((240, 320))[1] < 160, dead_leaves(320, 1)[:240]
    blend = sum(in_window(torch.from_numpy(line), (15, 15)) for line in lines).numpy() / 2
    propose_only(monkeypatch, proposal_of(blend), finalists=[Proposer("layers", layers.propose)])
    search = _searched(layered(scene, scene, left, lines)[1] / 255)
    assert len(search.best_first()[0].blur.each_layer()) >= 2
    assert search.measured["given"][0].outdone_share > 0.5


def test_layers_are_found_after_a_wide_kernel_that_is_worth_nothing():
    line, scene = kernel_from_shape("motion:13,20"), dead_leaves(320, 1)
    scope = scope_of(
        layered(scene, scene, np.indices((320, 320))[1] < 160, [line, np.ones((1, 1))])[1]
    )
    with torch.inference_mode():
        leader = Finalist.of_kernel(scope, _shake(75))
        (found,) = layers.propose(scope, leader, Reporter())
    assert found.survey is scope.first_look is not leader.survey and found.blur.is_layered


@pytest.mark.parametrize(("ground", "credited"), [(0.1, True), (0.7, False)])
def test_only_beside_a_lamp_in_the_dark_does_the_crops_gain_count(ground, credited):
    picture = ground + 0.1 * CAMERA[100:300, 100:300]
    picture[50:56, 45:60] = 1
    gains = Finalist.of_kernel(scope_of(to_bytes(picture)), _shake(15, forecast=Forecast(20))).gains
    assert (gains[26, 26] == 20) == credited and gains[50:].max() < 20


def test_hints_ask_for_the_kind_of_blur_that_they_name():
    kernel = Blur.of(torch.ones(1, 1))
    field = replace(kernel, kernels=kernel.kernels.expand(2, 2, -1, -1, -1))
    asked = [
        Hints(grid=grid).ask_for(x) for grid in ((2, 2), (1, 1), None) for x in (field, kernel)
    ]
    assert asked == [True, *[False] * 5]
