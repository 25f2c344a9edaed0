"""The restoring network, the camera that it is trained on, and the choices that lead to it."""

from dataclasses import replace
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import deconv
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.layers import Layers
from deconv.imaging.picture import tiles
from deconv.imaging.picture.filters import luminance
from deconv.imaging.restore.colours import with_white_highlights, without_new_hues
from deconv.imaging.simulate.camera import Camera
from deconv.models import file_of
from deconv.options import Options
from deconv.training.runs import learn_network
from tests.scenes import PHONE, photograph, psnr, shake, shoot, stars, to_bytes

KERNEL = shake(15, 2)


def test_a_cameras_jpeg_is_restored_in_its_own_light(colour_scene):
    truth, shot = photograph(colour_scene, KERNEL)
    result = deconv.deblur(shot, KERNEL)
    chosen = [result.settings[name] for name in ("kind", "prior", "tone_curve")]
    assert chosen == ["photograph", "network", "sRGB"] and result.image.dtype == np.uint8
    others = (
        deconv.deblur(shot, KERNEL, **choice).image
        for choice in ({"linear": False}, {"prior": "tv"})
    )
    score = psnr(result.image / 255, truth)
    assert score > psnr(shot / 255, truth) + 5
    assert all(score > psnr(other / 255, truth) + 0.5 for other in others)


def test_a_plain_convolution_gets_no_curve_and_both_priors(scene):
    sharp, blurry = shoot(scene, KERNEL, 0.01)
    result = deconv.deblur(blurry, KERNEL)
    assert (result.settings["tone_curve"], result.settings["second_prior"]) == ("none", "student-t")
    alone = deconv.deblur(blurry, KERNEL, prior="network")
    assert "second_prior" not in alone.settings
    assert psnr(result.image, sharp) > psnr(alone.image, sharp)


def test_a_picture_too_flat_to_show_a_curve_is_not_given_one():
    blurry = shoot(data.brick()[:280, :280] / 255, kernel := shake(19, 2), 0.01)[1]
    assert deconv.deblur(blurry, kernel, prior="tv").settings["tone_curve"] == "none"


def test_a_measurement_does_not_get_the_network(scene, rng):
    counts = (shoot(scene[:80, :80], KERNEL, 0.01)[1] * 3000 + 500).astype(np.uint16)
    assert deconv.deblur(counts, KERNEL).settings["prior"] == "student-t"
    sky = rng.poisson(shoot(3000 * stars((120, 120), 30, 0) + 50, KERNEL, 0)[1])
    assert "prior" not in deconv.deblur(sky, KERNEL).settings


def test_denoising_chooses_its_prior_by_the_noise(colour_scene, rng):
    dim = replace(PHONE, photons=150, read_noise=0.01, qualities=(80,))
    truth, shot = photograph(colour_scene, np.pad([[1.0]], 1), dim)
    result = deconv.denoise(shot)
    assert result.settings["prior"] == "network"
    assert psnr(result.image / 255, truth) > psnr(shot / 255, truth) + 2
    white = colour_scene[:64, :64, 1] + rng.normal(0, 0.08, (64, 64))
    assert deconv.denoise(white).settings["prior"] == "student-t"


def test_hot_pixels_holes_and_a_slightly_wrong_kernel(scene, rng):
    sharp, blurry = shoot(scene, KERNEL, 0.005)
    clean = psnr(deconv.deblur(blurry, KERNEL, prior="network").image, sharp)
    spoilt = np.where(rng.random(blurry.shape) < 0.003, 1.0, blurry)
    spoilt[60:64, 90:94] = np.nan
    image = deconv.deblur(spoilt, KERNEL, prior="network").image
    assert np.array_equal(np.isnan(image), np.isnan(spoilt))
    assert psnr(np.where(np.isnan(image), sharp, image), sharp) > clean - 1
    wrong = ndimage.gaussian_filter(KERNEL, 0.45)
    assert (
        psnr(deconv.deblur(blurry, wrong, prior="network").image, sharp) > psnr(blurry, sharp) + 4
    )


def test_saturated_highlights_send_out_no_waves_under_a_wrong_kernel():
    night, kernel = np.full((300, 300, 3), 0.15), shake(41, 1)
    for row, column in ((70, 70), (90, 120), (60, 200)):
        night[row : row + 5, column : column + 5] = 6, 5, 3
    shot = photograph(night, kernel)[1]
    wrong = kernel * np.linspace(0.5, 1.5, 41)
    restored, far_away = deconv.deblur(shot, wrong, linear=True).image, np.s_[150:240, 20:240]
    assert restored[far_away].std() < shot[far_away].std()


def test_a_hue_that_the_shot_shows_nowhere_is_taken_out():
    shot = torch.full((1, 3, 64, 96), 0.4)
    shot[:, :2, :, :32] = 0.55
    scene = shot.clone()
    scene[:, :2, :, :32], scene[:, 2, :, 44:76] = 0.6, 0.55
    calm = without_new_hues(scene, shot, 21)
    assert float(calm[0, :, 32, 60].max() - calm[0, :, 32, 60].min()) < 0.02
    torch.testing.assert_close(calm[..., :24], scene[..., :24], atol=2e-3, rtol=0)
    torch.testing.assert_close(luminance(calm[0]), luminance(scene[0]))


def test_a_clipped_colour_is_not_outshone_in_a_highlight():
    light, wall = (0.7, 0.8, 1.0), (0.1, 0.2, 0.5)
    scene = torch.tensor([light, wall]).T[None, :, None]
    red_is_clipped = torch.tensor([1.0, 0.6, 0.6]).view(1, 3, 1, 1).expand_as(scene)
    whiter = with_white_highlights(scene, red_is_clipped)[0, :, 0].T
    torch.testing.assert_close(whiter, torch.tensor([(1.0, 0.8, 1.0), wall]))


@pytest.mark.parametrize("colour", [(0.77, 0.92, 1.0), (0.89, 0.95, 0.91), (1.0, 0.96, 0.9)])
def test_a_bright_sky_or_wall_keeps_its_tint(colour):
    flat = torch.tensor(colour).view(1, 3, 1, 1)
    torch.testing.assert_close(with_white_highlights(flat.clone(), flat), flat)


@pytest.mark.parametrize(("name", "values"), [("strength", (0.3, 8)), ("sigma", (0.005, 0.04))])
def test_strength_and_sigma_smooth(scene, name, values):
    blurry = shoot(scene[:100, :100], KERNEL, 0.01)[1]
    crisp, smooth = (deconv.deblur(blurry, KERNEL, prior="network", **{name: v}) for v in values)
    assert abs(np.diff(smooth.image)).mean() < 0.9 * abs(np.diff(crisp.image)).mean()


@pytest.mark.parametrize("shape", [(1, 1), (1, 1, 3), (2, 40), (9, 7, 3), (30, 30, 2)])
@pytest.mark.parametrize("scale", [1, 1e9, -1e-9])
def test_any_size_and_range_stays_finite(rng, shape, scale):
    image = scale * rng.random(shape)
    assert np.isfinite(deconv.denoise(image, prior="network").image).all()
    kernel = np.ones((1, min(3, shape[1])))
    assert np.isfinite(deconv.deblur(image, kernel, prior="network").image).all()


def test_tiles_agree_with_the_whole(monkeypatch):
    shot = photograph(data.astronaut()[:400, :400] / 255, shake(9))[1]
    whole = deconv.deblur(shot, shake(9), as_float=True).image / 255
    monkeypatch.setattr(tiles, "_TILE", tiles._TILE // 10)
    tiled = deconv.deblur(shot, shake(9), as_float=True)
    assert tiled.settings["tiles"] > 1 and psnr(tiled.image / 255, whole.clip(0, 1)) > 48


def test_the_camera_makes_noise_that_grows_with_the_light(rng):
    light = np.repeat([0.05, 0.45], 5000).reshape(1, 100, 100).astype(np.float32)
    shot = Camera(photons=1000, grain=0.6).record(light, rng)[0] - light[0]
    assert shot[50:].std() == pytest.approx(3 * shot[:50].std(), rel=0.1)
    assert np.corrcoef(shot[:, 1:].ravel(), shot[:, :-1].ravel())[0, 1] > 0.3
    assert np.array_equal(Camera().record(light, rng), light)


def test_blur_can_save_as_a_camera_would(cli, colour_scene):
    iio.imwrite("a.png", to_bytes(colour_scene))
    shots = []
    for seed in (1, 1, 2):
        cli("blur", "a.png", "--kernel", "disc:3", "--camera", "--seed", seed)
        shots.append(iio.imread("a_blurred.png"))
    assert np.array_equal(*shots[:2]) and 20 < psnr(shots[0] / 255, shots[2] / 255) < 50


def test_fine_tuning_stops_and_resumes_even_from_format_1(cli, samples, scene):
    def stop(progress):
        return progress.fraction >= 0.5

    how = {"steps": 4, "fine_tune": True, "seed": 0, "callback": stop}
    status = learn_network("network", [samples / "sharp.png"], Path("n.npz"), Options(), **how)
    assert status == "cancelled" and np.load("n.checkpoint.npz")["done"] == 2
    command = "learn", "network", samples / "sharp.png", "--steps", 4, "--fine-tune", "-o", "n.npz"
    assert "pass --resume" in cli(*command, code=2).err
    as_in_format_1("n.checkpoint.npz", "n.checkpoint.npz")
    cli(*command, "--resume")
    assert not Path("n.checkpoint.npz").exists()
    blurry = shoot(scene[:64, :64], KERNEL, 0.01)[1]
    own, usual = (
        deconv.deblur(blurry, KERNEL, **c).image for c in ({"model": "n.npz"}, {"prior": "network"})
    )
    assert 35 < psnr(own, usual.clip(0, 1)) < 100


def test_minutes_decide_the_number_of_steps(samples):
    seen, how = [], {"steps": 3000, "minutes": 1e-6, "seed": 0}
    learn_network(
        "network", [samples / "sharp.png"], Path("n.npz"), Options(), **how, callback=seen.append
    )
    assert [progress.fraction for progress in seen] == [1] and not Path("n.checkpoint.npz").exists()


def test_bad_network_files(cli, samples):
    path = file_of("network")
    arrays = dict(np.load(path))
    name = max(arrays, key=lambda name: arrays[name].size)
    assert path.stat().st_size < 4e6
    np.savez("newer.npz", **arrays | {"version": 3})
    np.savez("narrow.npz", **arrays | {name: arrays[name][:3]})
    np.savez("holed.npz", **arrays | {name: arrays[name] * np.nan})
    Path("cut.npz").write_bytes(path.read_bytes()[:9000])
    causes = {"newer": "newer deconv", "narrow": "shape", "holed": "NaN", "cut": "cut off"}
    for file, cause in causes.items():
        told = cli("denoise", samples / "sharp.png", "--model", f"{file}.npz", code=2).err
        assert f"{file}.npz" in told and cause in told and told.count("\n") == 1


def test_a_network_of_format_1_still_opens(stored, scene):
    """Its weights are zero, which keeps the file small, so it changes little."""
    result = deconv.denoise(scene[:40, :40], sigma=0.01, model=stored / "network-1.npz")
    assert result.settings["prior"] == "network" and psnr(result.image, scene[:40, :40]) > 35


def as_in_format_1(path, output):
    """Its first filters, and their moments, had no inputs for layers."""
    arrays = {k: x[:, :24] if x.shape == (48, 29, 4, 4) else x for k, x in np.load(path).items()}
    np.savez(output, **arrays | {"version": 1})


def test_a_network_of_format_1_restores_one_kernel_as_it_did_and_takes_layers(scene):
    as_in_format_1(file_of("network"), "old.npz")
    blurry = shoot(scene[:64, :64], KERNEL, 0.01)[1]
    old, new = (deconv.deblur(blurry, KERNEL, model=x) for x in ("old.npz", file_of("network")))
    np.testing.assert_array_equal(old.image, new.image)
    nodes = Blur.of(torch.from_numpy(KERNEL).float()).kernels
    layers = Layers(blurry.shape[:2], (nodes,), torch.ones(1, *blurry.shape[:2]))
    layered = deconv.deblur(blurry, Blur(nodes, layers=layers), model="old.npz").image
    assert psnr(layered, new.image) > psnr(blurry, new.image) + 3
