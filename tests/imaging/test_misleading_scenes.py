"""The blind default on the kinds of picture that mislead a search for one kernel."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import deconv
from deconv.imaging.blind.finalist import Finalist
from deconv.imaging.blind.proposers import steady_motion
from deconv.imaging.blind.scorer import Forecast
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.solvers.reporter import Reporter
from deconv.training.hard_scenes import dunes
from tests.scenes import (
    aligned_psnr,
    dead_leaves,
    gain_within,
    photograph,
    psnr,
    shake,
    shoot,
    to_bytes,
)
from tests.searches import proposal_of, scope_of


def _planet(rng):
    """Bands and clouds on a disc that darkens towards its limb."""
    down, across = np.indices((340, 340)) - 170
    clouds = ndimage.gaussian_filter(rng.normal(size=down.shape), 2)
    limb = (1 - (down**2 + across**2) / 90**2).clip(0) ** 0.3
    return 0.02 + limb * (0.6 + 0.1 * np.sign(np.sin(down / 8)) + 0.3 * clouds)


def test_a_planet_is_restored_with_one_narrow_kernel(rng):
    truth, shot = shoot(_planet(rng), kernel_from_shape("moffat:5"), 0.001)
    result = deconv.deblur((shot * 65535).astype(np.uint16))
    assert result.verdict == "solved" and result.field is None and max(result.kernel.shape) < 70
    assert aligned_psnr(result.image / 65535, truth) > psnr(shot, truth) + 2


def test_a_kernels_width_is_weighed_against_a_lone_object_and_not_the_frame(rng):
    planet, street = (scope_of(to_bytes(x)) for x in (_planet(rng), dead_leaves(340, 1)))
    assert 180 <= planet.scene_side < 220  # the disc, and the reach of the filter that finds it
    assert street.scene_side == 340


def test_a_kernel_that_harms_most_of_the_picture_is_not_applied_to_all_of_it():
    """Sawtooth shading looks like a sharp edge under a wide, one-sided blur."""
    scene = np.moveaxis(dunes(np.ones((3, 260, 260)), np.random.default_rng(2)), 0, -1)
    truth, shot = photograph(scene, shake(11, 2))
    result = deconv.deblur(shot)
    assert result.verdict != "sharp" and gain_within(np.s_[:], result.image, shot, truth) > -1


def _rolled(scene, share):
    return ndimage.rotate(scene, 4 * share, reshape=False, order=1)


def _zoomed(scene, share):
    zoom = 1 + 0.07 * share
    return ndimage.affine_transform(scene, [zoom] * 2, (len(scene) - 1) / 2 * (1 - zoom), order=1)


def _swept(moved):
    """(shot, truth)"""
    scene = data.gravel()[:340, :340] / 255
    mean = np.mean([moved(scene, share) for share in np.linspace(-0.5, 0.5, 15)], 0)
    return mean[20:-20, 20:-20], scene[20:-20, 20:-20]


@pytest.mark.parametrize(
    ("moved", "source"), [(_rolled, "a steady roll"), (_zoomed, "a steady zoom")]
)
def test_a_motion_about_a_sharp_point_is_not_called_sharp(moved, source):
    shot, truth = _swept(moved)
    result = deconv.deblur(to_bytes(shot))
    assert (result.verdict, result.settings["source"]) == ("solved", source)
    assert psnr(result.image / 255, truth) > psnr(shot, truth) + 1


@pytest.mark.parametrize(("mean_gain", "sources"), [(2.0, []), (0.0, ["a steady roll"])])
def test_only_a_path_that_holds_spares_the_search_for_a_roll(monkeypatch, mean_gain, sources):
    scope = scope_of(to_bytes(_swept(_rolled)[0]))
    monkeypatch.setattr(Finalist, "mean_gain", mean_gain)
    with torch.no_grad():
        leader = Finalist.of_kernel(scope, proposal_of(np.ones((1, 1)), forecast=Forecast(2.0)))
        assert [each.source for each in steady_motion.propose(scope, leader, Reporter())] == sources


@pytest.mark.parametrize("seed", [0, 1, 2, 6])
def test_soft_floorboards_in_perspective_are_no_zoom(seed):
    rng, (down, across) = np.random.default_rng(seed), np.indices((320, 320))
    angles = np.arctan2(across - 160, down + rng.uniform(40, 120))
    grain = ndimage.gaussian_filter1d(rng.normal(size=1500), 1)
    boards = np.interp(angles, np.linspace(-1.6, 1.6, len(grain)), grain / grain.std())
    floor = ndimage.gaussian_filter(0.425 + 0.15 * (boards + dead_leaves(320, seed)[..., 1]), 1.2)
    result = deconv.deblur(to_bytes(floor + rng.normal(0, 0.004, floor.shape)))
    assert result.settings["source"] == "lens"
