"""The method `lens`, and a soft lens in the default search."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import deconv
from deconv.imaging.blind import selection
from deconv.imaging.blur.soft_lens import SoftLens
from deconv.imaging.picture import tiles
from deconv.ui.captions import VERDICTS
from tests.lenses import colour_gain, through_lens
from tests.scenes import dead_leaves, photograph, psnr, shake

SCENE = dead_leaves(320, 0)
TRUTH, SOFT = through_lens(SCENE, 0.9)


def sharpened(shot, **options):
    return deconv.deblur(shot, blind_method="lens", **options)


@pytest.mark.parametrize("fringes", [(), ((1.2, 0.4), (-0.8, 0.0))])
@pytest.mark.parametrize("widths", [(0.3, 0.3), (0.5, 1.2), (1.9, 2.5)])
def test_a_lens_is_read_back_from_its_kernels(widths, fringes):
    blur = SoftLens((300, 500), *widths, fringes).blur()
    read = SoftLens.of(blur.trimmed())
    assert (read.middle, read.corners) == pytest.approx(widths, abs=0.02)
    assert np.allclose(read.fringes, fringes, atol=0.02)
    assert SoftLens.of(replace(blur, uncertainty=0)) is None
    assert SoftLens.of(replace(blur, kernels=blur.kernels.roll(1, 3))) is None


def test_a_slight_blur_is_measured_and_undone():
    result = sharpened(SOFT)
    assert result.verdict == "solved" and result.settings["fringes"] is None
    assert result.settings["lens_sigma"] == pytest.approx((0.9, 0.9), abs=0.15)
    assert psnr(result.image / 255, TRUTH) > psnr(SOFT / 255, TRUTH) + 1.2


def test_the_blur_may_widen_towards_the_corners():
    middle, corners = sharpened(through_lens(SCENE, 0.6, 1.4)[1]).settings["lens_sigma"]
    assert (middle, corners) == pytest.approx((0.6, 1.4), abs=0.25)


def test_fringes_are_measured_and_undone():
    truth, shot = through_lens(SCENE, 0.8, fringe=2)
    result = sharpened(shot)
    assert result.settings["fringes"] == pytest.approx((2, -2), abs=0.5)
    assert colour_gain(result.image, shot, truth) > 1.5


def test_a_crisp_subject_and_its_soft_background_are_left_alone():
    scene = ndimage.gaussian_filter(SCENE, (3, 3, 0))
    scene[80:240, 80:240] = SCENE[80:240, 80:240]
    result = sharpened(shot := through_lens(scene, 0)[1])
    assert result.verdict == "sharp" and np.array_equal(result.image, shot)


def test_grain_is_neither_smoothed_nor_much_raised():
    scene = SCENE.copy()
    scene[:, :140] = 0.5
    shot = through_lens(scene, 0.9)[1]
    result = sharpened(shot)
    after, before = (x[:, :110].std() for x in (result.image, shot))
    assert result.verdict == "solved" and before <= after < 1.3 * before


def test_tiles_leave_no_seams(monkeypatch):
    shot = through_lens(SCENE, 0.7, 1.2, fringe=1.5)[1]
    whole = sharpened(shot).image
    monkeypatch.setattr(tiles, "_TILE", 50_000)
    tiled = sharpened(shot)
    assert tiled.settings["tiles"] > 1 and abs(tiled.image - whole.astype(int)).max() <= 2


def test_a_saved_lens_gives_the_same_picture(cli):
    Image.fromarray(through_lens(SCENE, 0.9, fringe=1.5)[1]).save("a.png")
    cli("deblur", "a.png", "--blind-method", "lens", "-o", "blind.png")
    cli("kernel", "--blurry", "a.png", "--method", "lens", "-o", "lens.npz")
    cli("deblur", "a.png", "--kernel", "lens.npz", "-o", "known.png")
    shot, blind, known = (np.asarray(Image.open(f"{x}.png")) for x in ("a", "blind", "known"))
    assert np.array_equal(blind, known) and not np.array_equal(blind, shot)


@pytest.mark.parametrize(
    "shot",
    [SOFT[..., 1], SOFT[:45, :201], SOFT / 255, SOFT.astype("u2") * 257, SOFT[None, :99] / 255],
)
def test_any_kind_of_picture_keeps_its_shape_and_type(shot):
    result = sharpened(shot)
    assert result.verdict == "solved" and np.isfinite(result.image).all()
    assert (result.image.shape, result.image.dtype) == (shot.shape, shot.dtype)


def test_what_is_no_soft_lens_is_left_and_named():
    assert sharpened(np.full((80, 80, 3), 90, "u1")).verdict == "blank"
    assert sharpened(through_lens(SCENE, 3)[1]).verdict == "unsolved"
    with pytest.raises(deconv.InputError, match="too small to measure a lens"):
        sharpened(SOFT[:20])


@pytest.fixture
def two_proposers(monkeypatch):
    kept = [x for x in selection.KERNEL_PROPOSERS if x.name in ("learned", "lens")]
    monkeypatch.setattr(selection, "KERNEL_PROPOSERS", kept)
    monkeypatch.setattr(selection, "FINALIST_PROPOSERS", [])


def test_the_default_search_takes_the_lens_but_not_for_a_shake(two_proposers):
    assert (
        deconv.estimate_kernel(through_lens(SCENE[:200, :200], 1.2)[1]).settings["source"] == "lens"
    )
    shaken = deconv.estimate_kernel(photograph(SCENE[:200, :200], shake(11))[1])
    assert "lens" not in [each.source for each in shaken.candidates]


def test_a_slightly_soft_picture_that_is_left_is_told_its_remedy(two_proposers, monkeypatch):
    monkeypatch.setattr(selection, "CAUTION", 100)
    result = deconv.estimate_kernel(SOFT[:200, :200])
    assert result.verdict == "soft" and "--blind-method lens" in result.warnings[0]
    assert "the lens method" in VERDICTS[result.verdict]
