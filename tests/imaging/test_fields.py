"""Blur that varies across the frame, and between colours."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage import data

import deconv
from deconv.imaging.blind.paths import roundness
from deconv.imaging.blind.poses import Poses
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.jobs.kernels import save_blur
from deconv.operators.convolution import resize_centred
from tests.scenes import aligned_psnr, kernel_error, psnr, rolled, to_bytes

SHARP = data.camera()[20:300, 100:420] / 255


def streak(length, degrees):
    line = ndimage.gaussian_filter(np.pad(kernel_from_shape(f"motion:{length},{degrees}"), 3), 0.6)
    return resize_centred(torch.from_numpy(line / line.sum()), (15, 15)).float()


NODES = torch.stack(
    [streak(5 + 2 * row, 20 + 25 * column) for row in range(3) for column in range(3)]
).view(3, 3, 1, 15, 15)


@pytest.fixture
def shot(cli):
    save_blur(Path("lens.npz"), Blur(NODES, SHARP.shape))
    np.save("sharp.npy", SHARP)
    cli("blur", "sharp.npy", "--kernel", "lens.npz", "--sigma", 0.003, "-o", "shot.npy")
    return np.load("shot.npy")


@pytest.mark.parametrize(
    "choice",
    [{}, {"prior": "tv"}, {"method": "wiener"}, {"method": "richardson-lucy", "iterations": 15}],
)
def test_every_method_takes_a_field_and_beats_its_central_kernel(shot, choice):
    result = deconv.deblur(shot, deconv.KernelField(kernels=NODES, frame=SHARP.shape), **choice)
    central = deconv.deblur(shot, result.kernel, **choice).image
    assert psnr(result.image, SHARP) > max(psnr(central, SHARP), psnr(shot, SHARP)) + 0.5


def test_a_field_of_equal_kernels_has_no_seam(rng):
    shot = ndimage.convolve(SHARP, kernel := NODES[1, 1, 0].numpy()) + rng.normal(
        0, 0.003, SHARP.shape
    )
    field = deconv.KernelField(kernels=np.tile(kernel, (2, 2, 1, 1, 1)), frame=SHARP.shape)
    whole, cut = (deconv.deblur(shot, blur, prior="tv").image for blur in (kernel, field))
    assert psnr(cut[125:155], whole[125:155].clip(0, 1)) > 45


def test_a_pair_calibrates_a_lens(cli, shot):
    facts = json.loads(
        cli(
            "kernel",
            "--sharp",
            "sharp.npy",
            "--blurry",
            "shot.npy",
            "--grid",
            "3,3",
            "--report",
            "r.png",
            "--json",
        ).out
    )
    assert (facts["output"], facts["grid"]) == ("shot_kernel.npz", [3, 3])
    found = np.load(facts["output"])["kernels"][:, :, 0]
    for corner in ((0, 0), (0, 2), (2, 0), (2, 2)):
        own, central = (
            kernel_error(k, NODES[corner][0].numpy()) for k in (found[corner], found[1, 1])
        )
        assert own < central / 2
    told = cli("deblur", "shot.npy", "--kernel", "shot_kernel.npz", "--save-kernel", "k.png").err
    ideal = deconv.deblur(shot, deconv.KernelField(kernels=NODES, frame=SHARP.shape)).image
    assert "only the central one" in told
    assert psnr(np.load("shot_deblurred.npy"), SHARP) > psnr(ideal, SHARP) - 1.5


def test_a_kernel_for_each_colour_removes_fringes(colour_scene):
    kernels = [np.roll(np.pad(kernel_from_shape("disc:1.5"), 3), step, 1) for step in (-1, 0, 1)]
    blurry = np.stack(
        [ndimage.convolve(colour_scene[..., c], k) for c, k in enumerate(kernels)], -1
    )
    one, each = (
        deconv.estimate_kernel(blurry, sharp=colour_scene, per_channel=on) for on in (False, True)
    )
    assert one.field is None and each.field.kernels.shape[:3] == (1, 1, 3)
    plain, mended = (
        psnr(deconv.deblur(blurry, found).image, colour_scene) for found in (one, each)
    )
    assert mended > plain + 4


def test_a_roll_turns_the_kernel_about_the_middle():
    poses = Poses(
        torch.zeros(3, 9, 9).index_fill(1, torch.tensor(4), 1) * (torch.arange(9) == 4),
        torch.tensor([-0.02, 0, 0.02]),
    )
    middle, right = poses.kernels_at(torch.tensor([[0.0, 0], [0, 100]]))
    assert middle[4, 4] > 0.999 and right[2:7:2, 4].tolist() == pytest.approx([1 / 3] * 3, abs=1e-4)


def test_a_rolling_camera_is_found_blind_unless_a_field_is_forbidden():
    sharp, blurry = rolled(data.astronaut()[..., 1] / 255, 13, 2)
    seen = []
    result = deconv.deblur(to_bytes(blurry), callback=lambda progress: seen.append(progress.field))
    assert result.field and any(field is not None and field.ndim == 4 for field in seen)
    single = deconv.deblur(to_bytes(blurry), grid=(1, 1))
    scores = [aligned_psnr(x, sharp) for x in (result.image / 255, single.image / 255, blurry)]
    assert single.field is None and scores[0] > max(scores[1:]) + 0.5


def test_neither_a_loop_nor_a_path_with_a_bright_head_passes_for_a_defocus():
    disc = torch.from_numpy(kernel_from_shape("disc:7")).float()
    inner = resize_centred(torch.from_numpy(kernel_from_shape("disc:6")), disc.shape)
    loop = disc * (inner < 0.5 * inner.max())
    comet = streak(11, 0)
    comet[6:9, 1:4] += 0.06
    assert roundness([disc]) > 0.95 and max(roundness([loop]), roundness([comet])) < 0.5


def test_the_sharp_part_under_a_field_comes_back_as_it_was():
    sharp = np.hstack([data.camera()[60:310, 100:350], data.gravel()[:250, :250]]) / 255
    shot = to_bytes(np.hstack([sharp[:, :250], ndimage.gaussian_filter(sharp, 2.5)[:, 250:]]))
    image, soft = deconv.deblur(shot, grid=(2, 4)).image / 255, np.s_[:, 280:]
    assert psnr(image[soft], sharp[soft]) > psnr(shot[soft] / 255, sharp[soft]) + 1
    assert psnr(image[:, :200], sharp[:, :200]) > 35


@pytest.mark.parametrize("orientation", [3, 6, 7, 8])
def test_a_field_follows_the_exif_orientation(cli, shot, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    for name, pixels in (("upright", to_bytes(SHARP)), ("turned", to_bytes(SHARP))):
        Image.fromarray(pixels).save(f"{name}.png", exif=exif if name == "turned" else b"")
        cli("blur", f"{name}.png", "--kernel", "lens.npz")
    turn = {3: Image.ROTATE_180, 6: Image.ROTATE_270, 7: Image.TRANSVERSE, 8: Image.ROTATE_90}[
        orientation
    ]
    expected = np.array(Image.open("upright_blurred.png").transpose(turn), int)
    assert abs(np.array(Image.open("turned_blurred.png")) - expected).max() <= 1
    there_and_back = Blur(NODES, SHARP.shape).turned(orientation).turned(1)
    assert torch.equal(there_and_back.kernels, NODES) and there_and_back.frame == SHARP.shape


def test_bad_fields(cli, shot):
    arrays = dict(np.load("lens.npz"))
    np.savez("newer.npz", **arrays | {"version": 4})
    np.savez("odd.npz", **arrays | {"kernels": np.ones(3)})
    Path("cut.npz").write_bytes(Path("lens.npz").read_bytes()[:500])
    np.save("turned.npy", shot.T)
    for command, cause in {
        "deblur shot.npy --kernel newer.npz": "newer deconv",
        "deblur shot.npy --kernel odd.npz": "do not fit together",
        "deblur shot.npy --kernel cut.npz": "cut off",
        "deblur turned.npy --kernel lens.npz": "frame of 280×320, not of 320×280, and no EXIF",
        "kernel --blurry shot.npy --sharp sharp.npy --grid 30,30": "too fine",
        "kernel --blurry shot.npy --grid 0,2": "at least 1",
    }.items():
        told = cli(*command.split(), code=2).err
        assert cause in told and told.count("\n") == 1


def test_kernels_of_format_1_still_open(cli, stored):
    np.save("a.npy", SHARP[:40, :60])
    cli(
        "deblur",
        "a.npy",
        "--kernel",
        stored / "kernels-1.npz",
        "--prior",
        "tv",
        "--save-kernel",
        "k.npz",
    )
    old, new = np.load(stored / "kernels-1.npz"), np.load("k.npz")
    np.testing.assert_allclose(new["kernels"], old["kernels"], atol=1e-7)
    assert (new["doubt"], list(new["frame"])) == (0.5, [40, 60])
