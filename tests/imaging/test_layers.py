"""Blur that changes at an edge: moving subjects, depth, and parts that the caller marks."""

import json
from functools import cache
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
import torch

import deconv
from deconv.imaging.blind.layers.lines import motion_of
from deconv.imaging.blind.paths import is_curved
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.kernels import in_window
from deconv.imaging.blur.layers import Layers
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.picture import tiles
from deconv.training.layered_shots import LayeredShot
from deconv.training.scenes import Scenes
from tests.scenes import blob, dead_leaves, gain_within, layered, psnr

SIDE = 280
OUTSIDE = blob((SIDE, SIDE), 80)
SUBJECT, FAR = OUTSIDE < 0, OUTSIDE > 24
NONE, LINE, DISC = np.ones((1, 1)), kernel_from_shape("motion:15,30"), kernel_from_shape("disc:3.5")
KERNELS = {
    "moving": (LINE, NONE),
    "two motions": (LINE, kernel_from_shape("motion:9,110")),
    "portrait": (NONE, DISC),
}


@cache
def shot_of(name):
    return layered(dead_leaves(SIDE, 1), dead_leaves(SIDE, 2), SUBJECT, KERNELS[name])


@cache
def restored(name, **options):
    return deconv.deblur(shot_of(name)[1], **options)


def true_blur(name):
    near, far = (torch.from_numpy(kernel).float() for kernel in KERNELS[name])
    masks = torch.from_numpy(np.stack([SUBJECT, ~SUBJECT])).float()
    each = Blur.of(near).kernels, Blur.of(far).kernels
    return Blur(each[0], layers=Layers((SIDE, SIDE), each, masks, (0, 0, SIDE, SIDE)))


def test_a_moving_subject_is_restored_and_the_scene_behind_it_is_not_touched():
    (truth, shot), result = shot_of("moving"), restored("moving")
    assert result.verdict == "solved" and gain_within(SUBJECT, result.image, shot, truth) > 3
    assert np.mean(result.image[FAR] != shot[FAR]) < 0.01
    assert motion_of(torch.from_numpy(result.kernel)).norm() == pytest.approx(15, abs=1.5)


@pytest.mark.parametrize("contrast", [0.06, 0.12])
def test_a_faint_scene_behind_a_subject_is_not_touched_either(contrast):
    faint = 0.4 + contrast * dead_leaves(SIDE, 2)
    truth, shot = layered(dead_leaves(SIDE, 1), faint, SUBJECT, KERNELS["moving"])
    image = deconv.deblur(shot).image
    assert gain_within(SUBJECT, image, shot, truth) > 3
    assert gain_within(FAR, image, shot, truth) > -0.5


def test_the_map_has_the_width_that_was_undone():
    widths = restored("moving").blur_map
    assert widths.shape == (SIDE, SIDE) and np.mean(widths[FAR] > 0) < 0.01
    assert np.median(widths[SUBJECT]) == pytest.approx(15, abs=2)
    flat = np.full((40, 50), 0.5)
    assert deconv.deblur(flat, LINE).blur_map == pytest.approx(np.full((40, 50), 15), abs=0.5)
    assert not deconv.deblur(flat).blur_map.any() and not deconv.denoise(flat).blur_map.any()
    assert isinstance(deconv.deblur(torch.from_numpy(flat), LINE).blur_map, torch.Tensor)


def test_parts_that_moved_differently_are_both_restored():
    (truth, shot), result = shot_of("two motions"), restored("two motions")
    assert all(gain_within(part, result.image, shot, truth) > 2.5 for part in (SUBJECT, FAR))


def test_a_soft_background_is_left_alone_unless_refocusing_is_asked_for():
    (truth, shot), result = shot_of("portrait"), restored("portrait")
    assert np.array_equal(result.image, shot) and "--refocus" in " ".join(result.warnings)
    result = restored("portrait", refocus=True)
    assert result.verdict == "solved" and gain_within(FAR, result.image, shot, truth) > 2.5
    assert gain_within(OUTSIDE < -12, result.image, shot, truth) > -0.3


@pytest.mark.parametrize("only", [OUTSIDE < 10, (30, 40, 220, 200)], ids=["mask", "box"])
def test_nothing_changes_outside_a_marked_part(only):
    truth, shot = shot_of("two motions")
    marked = only
    if isinstance(only, tuple):
        marked = np.pad(np.ones((200, 220), bool), [(40, 40), (30, 30)])
    result = deconv.deblur(shot, only=only)
    assert np.array_equal(result.image[~marked], shot[~marked])
    assert not result.blur_map[~marked].any()
    assert gain_within(SUBJECT & marked, result.image, shot, truth) > 3


def test_a_marked_part_also_limits_a_known_kernel():
    truth, shot = shot_of("moving")
    image = deconv.deblur(shot, LINE, only=SUBJECT).image
    assert np.array_equal(image[~SUBJECT], shot[~SUBJECT])
    assert gain_within(SUBJECT, image, shot, truth) > 3


def test_a_region_no_longer_harms_what_is_sharp():
    (truth, shot), result = shot_of("moving"), restored("moving", region=(85, 85, 110, 110))
    assert gain_within(SUBJECT, result.image, shot, truth) > 2
    assert gain_within(FAR, result.image, shot, truth) > -0.5


@pytest.mark.parametrize("how", [{}, {"prior": "tv"}, {"method": "wiener"}])
def test_every_method_takes_layers(how):
    truth, shot = shot_of("two motions")
    image = deconv.deblur(shot, true_blur("two motions"), linear=True, **how).image
    assert all(gain_within(part, image, shot, truth) > 2 for part in (OUTSIDE < -12, FAR))


def test_tiles_of_layers_agree_with_the_whole(monkeypatch):
    shot, blur = shot_of("two motions")[1], true_blur("two motions")
    whole = deconv.deblur(shot, blur).image
    monkeypatch.setattr(tiles, "_TILE", 40_000)
    tiled = deconv.deblur(shot, blur)
    assert tiled.settings["tiles"] > 1 and psnr(tiled.image / 255, whole / 255) > 38


def test_the_command_line_saves_layers_their_map_and_a_report(cli):
    iio.imwrite("a.png", shot_of("moving")[1])
    saving = "--save-kernel", "k.npz", "--save-map", "map.tif", "--report", "report.png"
    facts = json.loads(cli("deblur", "a.png", *saving, "--json").out)
    assert facts["settings"]["layers"] >= 1 and np.load("k.npz")["version"] == 2
    np.testing.assert_allclose(tifffile.imread("map.tif"), restored("moving").blur_map, atol=0.1)
    assert iio.imread("report.png").std() > 20
    cli("deblur", "a.png", "--kernel", "k.npz", "-o", "again.png", "--save-map", "map.png")
    assert psnr(iio.imread("again.png") / 255, iio.imread("a_deblurred.png") / 255) > 50
    assert abs(iio.imread("map.png") - tifffile.imread("map.tif")).max() < 0.6
    iio.imwrite("b.png", shot_of("moving")[1][:90])
    assert "only the main kernel" in cli("deblur", "b.png", "--kernel", "k.npz").err


def test_kernels_of_format_2_still_open(cli, stored):
    iio.imwrite("a.png", (255 * dead_leaves(64, 0)).astype("u1"))
    cli(
        "deblur", "a.png", "--kernel", stored / "kernels-2.npz", "--save-kernel", "k.npz", "--force"
    )
    old, new = np.load(stored / "kernels-2.npz"), np.load("k.npz")
    for name in ("layer_0", "layer_1", "masks", "covers", "overlay"):
        np.testing.assert_allclose(new[name], old[name], atol=1e-6)
    changed = (iio.imread("a_deblurred.png") != iio.imread("a.png")).any(-1)
    assert changed.mean() > 0.3 and not changed[old["overlay"]].any()
    for name, broken in {"masks": old["masks"] * 3, "overlay": old["overlay"][1:]}.items():
        np.savez("bad.npz", **dict(old) | {name: broken})
        assert "damaged" in cli("deblur", "a.png", "--kernel", "bad.npz", code=2).err


@pytest.mark.parametrize("painted", ["grey.jpg", "layer.png"])
def test_a_mask_reads_as_people_save_it(cli, painted):
    shot = shot_of("moving")[1]
    iio.imwrite("a.png", shot)
    iio.imwrite("grey.jpg", (255 * SUBJECT).astype("u1"), quality=60)
    iio.imwrite("layer.png", np.dstack([0 * shot, (255 * SUBJECT).astype("u1")]))
    cli("deblur", "a.png", "--kernel", "motion:15,30", "--only", painted)
    changed = (iio.imread("a_deblurred.png") != shot).any(-1)
    assert changed[SUBJECT].mean() > 0.8 and not changed[OUTSIDE > 2].any()


def test_a_batch_takes_the_flags_for_layers(cli):
    Path("in").mkdir()
    iio.imwrite("in/a.png", shot := shot_of("portrait")[1][:128, :128])
    command = "batch", "in", "out", "--only", "0,0,64,64", "--refocus", "--save-map", "--jobs", 1
    cli(*command)
    changed = (iio.imread("out/a.png") != shot).any(-1)
    assert 0 < changed.sum() == changed[:64, :64].sum()
    assert tifffile.imread("out/a.png_map.tif")[:64, :64].max() > 3
    Path("out/a.png_map.tif").unlink()
    cli(*command)
    assert Path("out/a.png_map.tif").exists()


def test_a_part_that_cannot_be_used_gets_one_line(cli):
    iio.imwrite("a.png", shot := shot_of("moving")[1][:100, :120])
    iio.imwrite("small.png", np.full((50, 60), 255, "u1"))
    iio.imwrite("empty.png", np.zeros((100, 120), "u1"))
    iio.imwrite("clear.png", np.dstack([shot, 0 * shot[..., 0]]))
    tifffile.imwrite("volume.tif", np.stack([shot[..., 0]] * 8))
    for command, cause in {
        "a.png --only small.png": "is 50×60, but the picture is 100×120",
        "a.png --only empty.png": "is empty",
        "a.png --only missing.png": "missing.png",
        "a.png --only 100,0,40,40": "does not lie inside",
        "a.png --only 0,0,90,9": "too small",
        "a.png --only 1,2,3": "write --only as",
        "a.png --only 0,0,50,50 --region 0,0,50,50": "choose one",
        "a.png --refocus --kernel disc:2": "one was given",
        "a.png --save-map map.xyz": "unknown output format",
        "clear.png": "wholly transparent",
        "volume.tif --only 0,0,50,50": "volume",
        "volume.tif --only 0,0,50,50 --kernel gaussian:1,1,1": "volume",
    }.items():
        told = cli("deblur", *command.split(), code=2).err
        assert cause in told and told.count("\n") == 1, command
    with pytest.raises(deconv.InputError, match="a box is"):
        deconv.deblur(shot, only=(1, 2, 3))


def test_the_simulators_shares_say_which_kernel_blurred_each_pixel(rng):
    scenes = Scenes([np.moveaxis(dead_leaves(200, 0), -1, 0)], rng, drawn_share=0)
    shots = [LayeredShot.random(scenes, 96, rng) for _ in range(30)]
    assert all((shot.shares.sum(0) - 1).abs().max() < 1e-3 for shot in shots)
    assert any(shot.overlay.any() for shot in shots) and max(len(s.kernels) for s in shots) > 3
    errors = {True: [], False: []}
    for shot in shots:
        unblurred = shot.shares[[kernel.size == 1 for kernel in shot.kernels]].sum(0)
        for sharp in errors:
            where = unblurred > 0.999 if sharp else unblurred < 0.001
            errors[sharp].append((shot.shot - shot.truth).mean(0)[where].abs())
    assert torch.cat(errors[True]).mean() < 0.4 * torch.cat(errors[False]).mean()


def test_a_curved_path_is_told_from_straight_motions_and_their_blends(rng):
    y, x = np.indices((41, 41)) - 20
    for _ in range(20):
        lines = [
            in_window(torch.as_tensor(kernel_from_shape(f"motion:{length},{angle}")), (41, 41))
            for length, angle in rng.uniform((4, 0), (30, 180), (3, 2))
        ]
        assert not any(map(is_curved, [*lines, sum(lines) / 3]))
        radius, turn = rng.uniform((6, 0), (15, 2 * np.pi))
        arc = np.exp(-((np.hypot(y, x) - radius) ** 2)) * (x * np.cos(turn) + y * np.sin(turn) > 0)
        assert is_curved(torch.as_tensor(arc / arc.sum(), dtype=torch.float32))
