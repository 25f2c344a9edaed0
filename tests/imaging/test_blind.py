import io
import json

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage import data

import deconv
from deconv.imaging.blind import selection
from deconv.imaging.blind.proposers import Proposer, learned, two_tones
from deconv.imaging.blind.ranking import Ranking
from deconv.imaging.blind.spectrum import Spectrum
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.restore.pilot_crop import PilotCrop
from tests.scenes import aligned_psnr, kernel_error, photograph, psnr, shake, shoot, to_bytes
from tests.searches import proposal_of, propose_only, scope_of

CAMERA = data.camera()[20:320, 100:400] / 255
_FROM_MIDDLE = np.hypot(*np.indices((240, 240)) / 120 - 1)


def smoothed_error(found, truth):
    """A blind kernel may lie a fraction of a pixel off, which a thin path would not forgive."""
    return kernel_error(*(ndimage.gaussian_filter(np.pad(k, 4), 1) for k in (found, truth)))


@pytest.mark.parametrize(
    "kernel",
    [shake(9, 1), shake(25, 3), kernel_from_shape("motion:17,30"), kernel_from_shape("disc:5")],
)
def test_finds_the_kernel_and_its_size(kernel):
    result = deconv.estimate_kernel(to_bytes(shoot(CAMERA, kernel, 0.01)[1]))
    assert smoothed_error(result.kernel, kernel) < 0.1 and not result.warnings


def test_copes_with_jpeg_and_clipped_highlights():
    kernel, buffer = shake(19, 3), io.BytesIO()
    blurry = shoot(1.3 * data.astronaut()[:320, 60:380] / 255, kernel, 0.005)[1]
    Image.fromarray(to_bytes(blurry)).save(buffer, "JPEG", quality=75)
    assert (
        smoothed_error(deconv.estimate_kernel(np.array(Image.open(buffer))).kernel, kernel) < 0.15
    )


def _striped():
    rows, columns = np.indices(CAMERA.shape)
    stripes = np.sin(1.9 * columns + 0.9 * rows + 6 * np.sin(rows / 60)) * (CAMERA > 0.5)
    return to_bytes(0.8 * CAMERA + 0.2 * stripes)


@pytest.mark.parametrize(
    "picture", [data.camera()[:300, 100:400], data.chelsea()[:, 50:350], _striped()]
)
def test_a_sharp_picture_comes_back_as_it_was(picture):
    result = deconv.deblur(picture)
    assert np.array_equal(result.image, picture) and result.image is not picture
    assert "sharp already" in result.warnings[0] and result.kernel.max() == 1


def test_a_sharp_subject_before_a_soft_background_is_left_alone():
    picture, (rows, columns) = data.coffee()[50:306, 150:406, 1] / 255, np.indices((256, 256))
    subject = np.hypot(rows - 128, columns - 128) < 50
    portrait = np.where(subject, picture, ndimage.gaussian_filter(picture, 2))
    assert deconv.estimate_kernel(portrait).kernel.max() == 1


def test_a_region_finds_the_blur_of_a_moving_subject():
    kernel = kernel_from_shape("motion:15,0")
    sharp, blurry = shoot(data.camera()[20:330, 20:500] / 255, np.pad(kernel, 1), 0.003)
    blurry[:, 280:] = sharp[:, 280:]
    result = deconv.estimate_kernel(blurry, region=(10, 0, 260, 280))
    assert smoothed_error(result.kernel, kernel) < 0.1
    assert result.settings["region"] == (10, 0, 260, 280)


def test_the_kernel_can_be_watched_and_cancelled():
    blurry, seen = shoot(CAMERA, shake(15), 0.005)[1], []

    def watch(progress):
        seen.append((progress.scale, progress.fraction, progress.kernel.copy()))
        return len(seen) == 20

    result = deconv.deblur(blurry, callback=watch)
    scales, fractions, kernels = zip(*seen, strict=True)
    assert result.status == "cancelled" and np.array_equal(result.image, blurry)
    assert len(seen) == 20 and scales[0] < scales[-1] and sorted(fractions) == list(fractions)
    assert all(kernel.sum() == pytest.approx(1, abs=1e-5) for kernel in kernels)


@pytest.mark.parametrize(
    ("method", "settings"),
    [("ipalm", {}), ("ipalm-single-scale", {"iterations": 800, "fit_weight": 2e4})],
)
def test_the_papers_model_recovers_a_kernel(method, settings):
    kernel, ipalm = shake(9, 1), deconv.IpalmSettings(**settings)
    blurry = shoot(data.camera()[60:170, 190:300] / 255, kernel, 1e-4)[1]
    result = deconv.estimate_kernel(blurry, size=9, method=method, ipalm=ipalm)
    assert smoothed_error(result.kernel, kernel) < 0.15


def test_searches_that_cannot_start():
    for cause, picture, settings in [
        ("too small", CAMERA[:15, :60], {}),
        ("too small for a kernel of 41", CAMERA[:60, :60], {"size": 41}),
        ("does not lie inside", CAMERA, {"region": (200, 200, 200, 50)}),
        ("whole number", CAMERA, {"size": 0}),
    ]:
        with pytest.raises(deconv.InputError, match=cause):
            deconv.estimate_kernel(picture, **settings)


def _drawn(lines):
    page = Image.new("RGB", (300, 240), "white")
    pen = ImageDraw.Draw(page)
    for n in range(12):
        if lines:
            pen.ellipse((20 * n, 15 * n, 20 * n + 70, 15 * n + 40), outline="black", width=2)
        else:
            pen.rectangle((0, 20 * n, 40, 20 * n + 12), "navy")
            pen.text((50, 20 * n), f"File Edit View {37**n} Window Help", "black", font_size=13)
    return np.array(page)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda rng: to_bytes(rng.random((200, 200, 3))), "only noise"),
        (lambda rng: np.full((80, 80), 0.5), "is flat"),
        (lambda rng: to_bytes(rng.normal(0.6, 0.004, (200, 200))), "is flat"),
        (lambda rng: to_bytes(rng.normal(0.01, 0.01, (200, 200, 3))), "almost black"),
        (lambda rng: to_bytes(rng.normal(0.7 - 0.25 * _FROM_MIDDLE**2, 0.006)), "is flat"),
        (lambda rng: to_bytes(rng.normal(np.exp(-8 * _FROM_MIDDLE**2), 0.006)), "no kernel was"),
        (lambda rng: _drawn(lines=True), "sharp already"),
        (lambda rng: _drawn(lines=False), "sharp already"),
    ],
)
def test_what_shows_no_blur_comes_back_with_a_true_reason(rng, make, reason):
    result = deconv.deblur(picture := make(rng))
    assert np.array_equal(result.image, picture) and reason in result.warnings[0]


@pytest.mark.parametrize(
    ("kernel", "gain"), [(shake(19, 3), 3), (kernel_from_shape("gaussian:1.4"), 1.5)]
)
def test_a_cameras_jpeg_is_restored_blind(kernel, gain):
    truth, shot = photograph(data.astronaut()[:260, 100:360] / 255, kernel)
    result = deconv.deblur(shot)
    assert result.verdict == "solved" and result.confidence > 1
    before = psnr(shot[..., 1] / 255, truth[..., 1])
    gained = aligned_psnr(result.image[..., 1] / 255, truth[..., 1]) - before
    low, high = result.interval
    assert gained > max(gain, low) and low < result.confidence < high


def _small_print(rng):
    page = Image.new("RGB", (300, 300), (240, 236, 225))
    for top in range(6, 290, 22):
        line = "".join(rng.choice(list("etaoin shrdlu cmfwyp 1947"), 45))
        ImageDraw.Draw(page).text((6, top), line, (40, 40, 50), font_size=17)
    return np.array(page) / 255


@pytest.mark.parametrize(("seed", "start"), [(2, "print"), (4, "then print")])
def test_small_print_is_found_from_its_two_tones(rng, monkeypatch, seed, start):
    both = Proposer("learned", learned.propose), Proposer("two tones", two_tones.propose)
    monkeypatch.setattr(selection, "KERNEL_PROPOSERS", both)
    kernel = shake(21, seed)
    result = deconv.estimate_kernel(photograph(_small_print(rng), kernel)[1])
    from_print = next(each for each in result.candidates if each.source.endswith(start))
    assert smoothed_error(from_print.blur.central.numpy(), kernel) < 0.05
    assert smoothed_error(result.kernel, kernel) < 0.05


def test_shaken_print_is_restored_though_it_looks_sharp_at_first(rng):
    page = _small_print(rng)
    truth, shot = photograph(page, shake(15, 12))
    with torch.no_grad():
        assert scope_of(shot).first_look.share_that_is("sharp") > 0.75
    restored = deconv.deblur(shot).image[..., 1] / 255
    assert aligned_psnr(restored, truth[..., 1]) > psnr(shot[..., 1] / 255, truth[..., 1]) + 5
    assert deconv.deblur(photograph(page, np.pad([[1.0]], 1))[1]).verdict == "sharp"


@pytest.mark.parametrize(("gamma", "curve"), [(1, "none"), (2.2, "sRGB")])
def test_the_scorer_settles_a_tone_curve_that_is_in_doubt(monkeypatch, gamma, curve):
    kernel = shake(17, 3)
    shot = shoot(CAMERA**gamma, kernel, 0.001)[1].clip(0) ** (1 / gamma)
    monkeypatch.setattr(PilotCrop, "curve_odds", lambda crop: 0.0)
    with torch.no_grad():
        found = Ranking(scope_of(to_bytes(shot), curve_odds=0.0)).curve_for(proposal_of(kernel))
    assert found.name == curve


def test_a_new_proposer_is_one_function_in_the_table(monkeypatch):
    kernel = shake(15, 4)
    propose_only(monkeypatch, proposal_of(kernel, "the truth"))
    result = deconv.estimate_kernel(shoot(CAMERA[:160, :160], kernel, 0.005)[1])
    assert (result.verdict, result.settings["source"]) == ("solved", "the truth")
    assert 0 < result.candidates[0].deviation < result.confidence


def test_a_grid_insists_on_a_field_even_for_a_sharp_picture():
    result = deconv.estimate_kernel(CAMERA[:200, :200], grid=(1, 2))
    assert result.verdict == "forced" and result.field is not None


def test_an_unsolved_picture_is_called_that_and_can_be_forced(cli, monkeypatch):
    monkeypatch.setattr(selection, "CAUTION", 100)
    Image.fromarray(to_bytes(shoot(CAMERA[:150, :150], shake(13), 0.005)[1])).save("a.png")
    told = cli("kernel", "--blurry", "a.png")
    assert "looks blurry" in told.err and "unsolved" in told.out and "rank 2" in told.out
    facts = json.loads(cli("kernel", "--blurry", "a.png", "--force", "-o", "k.npy", "--json").out)
    assert facts["verdict"] == "forced" and facts["confidence"] == facts["candidates"][0]["gain"]
    assert facts["interval"] is None
    assert smoothed_error(np.load("k.npy"), shake(13)) < 0.15
    assert "no candidate 30" in cli("deblur", "a.png", "--candidate", 30, code=2).err


@pytest.mark.parametrize("radius", [3, 6.5])
def test_the_spectrum_finds_a_disc_under_a_tone_curve_and_jpeg(radius):
    disc = kernel_from_shape(f"disc:{radius}")
    shot = photograph(data.astronaut()[:400, :400] / 255, disc)[1]
    spectrum = Spectrum(torch.from_numpy((shot[..., 1] / 255) ** 2.2).float(), 0.002)
    found = spectrum.disc(40)
    assert kernel_error(found.numpy(), disc) < 0.1 and spectrum.gain(found) > 0
