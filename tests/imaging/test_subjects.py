"""A subject as one thing: its bare parts, its outline, and what a rough mark says of it."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import deconv
from deconv.imaging.blind.layers.partition import Partition
from deconv.imaging.blind.layers.silhouette import silhouette
from deconv.imaging.blur.local import LocalBlur
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.priors.network.layered import layer_planes
from deconv.operators.convolution import FourierGrid
from tests.scenes import blob, dead_leaves, gain_within, layered, to_bytes

NONE = np.ones((1, 1))


def test_a_silhouette_takes_in_a_bare_middle_and_drops_a_doubtful_neighbour():
    gain = torch.zeros(120, 160)
    gain[20:90, 20:90], gain[35:75, 35:75], gain[45:65, 90:150] = 4, 0, 1
    part = silhouette(Partition(None, [0], gain.sign()[None], gain[None]))
    assert part[17:93, 17:93].min() == 1
    assert part[:, 102:].max() == 0 and 0 < part[55, 97] < 1


def test_a_silhouette_without_a_sure_part_is_the_mask_itself():
    masks = torch.full((1, 40, 40), 0.1)
    assert torch.equal(silhouette(Partition(None, [0], masks, 0 * masks)), masks[0])


@pytest.mark.parametrize("seed", range(3))
def test_streaky_clouds_over_a_sharp_town_are_no_moving_subject(seed):
    rng = np.random.default_rng(seed)
    octaves = (
        ndimage.gaussian_filter(rng.normal(size=(170, 300)), (size, 8 * size)) * size**1.3
        for size in (0.8, 1.6, 3.2)
    )
    sky, town = sum(octaves), dead_leaves(300, seed)[:130, :, 1]
    picture = to_bytes(np.vstack([0.6 + 0.1 * sky / sky.std(), town]))
    assert np.array_equal(deconv.deblur(picture).image, picture)


@pytest.mark.parametrize("seed", [2, 4])
def test_a_soft_part_of_the_scene_does_not_move_with_the_subject(seed):
    ground, outside = dead_leaves(280, seed + 9), blob((280, 280), 85, seed)
    ground[:, 80:] = ndimage.gaussian_filter(ground, (1, 2.5, 0))[:, 80:]
    line = kernel_from_shape(f"motion:17,{30 * seed}")
    truth, shot = layered(dead_leaves(280, seed), ground, outside < 0, (line, NONE))
    image = deconv.deblur(shot).image
    assert gain_within(outside < 0, image, shot, truth) > 3
    assert gain_within(outside > 24, image, shot, truth) > -0.5


@pytest.mark.parametrize("seed", range(3))
def test_a_subjects_kernel_is_kept_off_a_sharp_scene_with_little_detail(seed):
    ground, outside = 0.4 + 0.2 * dead_leaves(280, seed + 9), blob((280, 280), 95, seed)
    line = kernel_from_shape(f"motion:17,{50 * seed}")
    truth, shot = layered(dead_leaves(280, seed), ground, outside < 0, (line, NONE))
    image = deconv.deblur(shot).image
    assert gain_within(outside < 0, image, shot, truth) > 3
    assert gain_within(outside > 24, image, shot, truth) > -0.5


def test_two_subjects_within_one_mark_each_keep_their_own_motion():
    outlines = blob((220, 220), 80, 1), blob((220, 220), 62, 2)
    lines = kernel_from_shape("motion:15,30"), kernel_from_shape("motion:13,110")
    pairs = [
        layered(dead_leaves(220, n), dead_leaves(220, n + 2), outside < 0, (line, NONE))
        for n, (outside, line) in enumerate(zip(outlines, lines, strict=True))
    ]
    truth, shot = map(np.hstack, zip(*pairs, strict=True))
    outside, is_left = np.hstack(outlines), np.arange(440) < 220
    image = deconv.deblur(shot, only=outside < 10).image
    for side in is_left, ~is_left:
        assert gain_within((outside < 0) & side, image, shot, truth) > 2.5


def test_a_mark_on_a_sharp_part_does_it_no_harm():
    truth, shot = layered(*[dead_leaves(200, 4)] * 2, np.zeros((200, 200), bool), (NONE, NONE))
    image = deconv.deblur(shot, only=(30, 30, 140, 140)).image
    assert gain_within(np.s_[30:170, 30:170], image, shot, truth) > -0.3


def test_the_restoring_network_is_shown_each_pixels_own_kernel():
    across = torch.from_numpy(kernel_from_shape("motion:15,0")).float()
    mask = torch.tensor([1.0, 0.5, 0.0]).repeat_interleave(16).expand(1, 48, 48)
    blur = LocalBlur([across], mask).on_grid(FourierGrid((48, 48)), (0, 0))
    moved, mixed, sharp = torch.cat(layer_planes(blur), 1)[0, :, 0, ::16].T
    variance = np.arcsinh(15**2 / 12 / 8)
    assert moved.tolist() == pytest.approx([0, variance, 0, 1, 0], abs=0.05)
    assert mixed.tolist() == pytest.approx([0, variance / 2, 0, 0.5, 1], abs=0.05)
    assert sharp.tolist() == pytest.approx([0] * 5, abs=1e-3)
