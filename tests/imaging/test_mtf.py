import csv
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import deconv
from deconv.imaging.blur.mtf import Psf
from deconv.imaging.blur.outline import Outline
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.jobs.kernels import save_blur
from tests import views
from tests.scenes import dead_leaves, shake, stars


def square(degrees, sigma, times=6):
    y, x = np.indices((200 * times,) * 2) / times - 100
    turned = (x + 1j * y) * np.exp(1j * np.radians(degrees))
    return views.through_lens(
        0.7 - 0.5 * (np.maximum(abs(turned.real), abs(turned.imag)) < 60), sigma, times
    )


def test_a_gaussian_has_the_mtf50_of_its_formula():
    assert Psf(kernel_from_shape("gaussian:3,1.5")).mtf50 == pytest.approx(
        [0.1874 / 3, 0.1874 / 1.5], rel=0.02
    )
    assert Psf(kernel_from_shape("gaussian:4,3,2")).mtf50 == pytest.approx(
        [0.1874 / s for s in (4, 3, 2)], rel=0.02
    )
    assert Psf(np.ones((1, 1))).mtf50 == (None, None)


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        ("motion:24,30", "a streak of 24 px at 30°"),
        ("disc:4", "a disc of 8.0 px across"),
        ("gaussian:2", "a spot of 4.7 px at half maximum"),
    ],
)
def test_a_shape_is_told_by_what_matters_of_it(rng, shape, words):
    kernel = kernel_from_shape(shape)
    assert str(Outline.of(kernel * rng.uniform(0.9, 1.1, kernel.shape))) == words
    assert Outline.of(shake(21, 2)).kind == "path"


@pytest.mark.parametrize(("degrees", "sigma"), [(5, 0.5), (-17, 2.0)])
def test_each_slanted_edge_is_found_and_measured(cli, degrees, sigma):
    Image.fromarray(views.noisy(square(degrees, sigma), sigma=0.002)).save("a.png")
    edges = json.loads(cli("mtf", "a.png", "-o", "a.csv", "--report", "a.svg", "--json").out)[
        "edges"
    ]
    assert [edge["mtf50"] for edge in edges] == pytest.approx([views.mtf50_of(sigma)] * 4, rel=0.03)
    assert [edge["degrees"] % 90 for edge in edges] == pytest.approx([degrees % 90] * 4, abs=0.5)
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert len(rows) == 4 * len(edges[0]["mtf"]) and Path("a.svg").exists()


def test_a_photograph_is_measured_in_linear_light_and_in_each_colour(cli):
    colours = np.stack([square(7, sigma) for sigma in (1.2, 0.7, 1.0)], -1) ** (1 / 2.2)
    Image.fromarray(views.noisy(colours, sigma=0.002)).save("a.png")
    edge = json.loads(cli("mtf", "a.png", "--json").out)["edges"][0]
    expected = [views.mtf50_of(sigma) for sigma in (1.2, 0.7, 1.0)]
    assert [each["mtf50"] for each in edge["channels"]] == pytest.approx(expected, rel=0.03)


def test_a_picture_without_a_usable_edge_gets_one_line(cli, rng):
    for picture in square(0, 1), 3 * square(5, 1), rng.random((90, 90)), np.full((40, 40), 0.5):
        Image.fromarray(views.noisy(picture)).save("a.png")
        told = cli("mtf", "a.png", code=2).err
        assert "a.png: there is no usable edge" in told and told.count("\n") == 1


@pytest.mark.parametrize("name", ["k.png", "k.csv", "k.npy"])
def test_a_kernel_file_gives_its_curves(cli, name):
    save_blur(Path(name), kernel := kernel_from_shape("disc:5"))
    assert json.loads(cli("mtf", name, "--json").out)["mtf50"] == pytest.approx(
        Psf(kernel).mtf50, rel=1e-3
    )


def test_a_stack_is_drawn_from_the_side(cli):
    np.save("k.npy", kernel_from_shape("gaussian:4,1,1"))
    assert "deep" in cli("mtf", "k.npy", "--report", "r.svg").out
    assert "From the side" in Path("r.svg").read_text()


def test_points_give_the_spread_of_their_widths(rng):
    halves = [
        ndimage.gaussian_filter(3e4 * stars((150, 150), 14, n), s) for n, s in enumerate((1.4, 1.7))
    ]
    found = deconv.estimate_kernel(
        rng.poisson(np.hstack(halves) + 50).astype("f4"), method="points"
    )
    left = found.points[:, 1] < 150
    ratio = np.median(found.widths[~left]) / np.median(found.widths[left])
    assert (
        ratio == pytest.approx(1.7 / 1.4, rel=0.05)
        and 0 < found.mtf50_error[0] < 0.1 * found.mtf50[0]
    )


def test_compare_lines_up_a_hand_held_twin_and_leaves_an_aligned_one(cli):
    scene = ndimage.gaussian_filter(dead_leaves(200, 2).mean(-1), 1)
    for name, view in {"a": scene, "b": views.seen(scene, (180, 190), 1.02, 2), "c": scene}.items():
        Image.fromarray(views.noisy(view, ord(name), 0.002)).save(f"{name}.png")
    moved, aligned = (
        json.loads(cli("compare", name, "a.png", "--json").out) for name in ("b.png", "c.png")
    )
    assert moved["psnr"] > 44 and moved["lining_up"]["rotation"] == pytest.approx(2, abs=0.05)
    assert aligned["lining_up"] is None and aligned["psnr"] > 48
