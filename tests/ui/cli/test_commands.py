import json
import os
import signal
import subprocess
import sys
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import ndimage

from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.models.archive import read_model
from deconv.solvers.reporter import Reporter
from deconv.ui.cli import console
from tests.scenes import stars, to_bytes


@pytest.fixture
def small(scene):
    iio.imwrite("a.png", to_bytes(scene[:90, :90]))
    return "a.png"


def test_from_a_pair_to_a_restored_picture(cli, samples):
    sharp, blurry = samples / "sharp.png", samples / "blurry.png"
    text = cli("kernel", "--sharp", sharp, "--blurry", blurry, "--report", "report.png").out
    assert all(
        word in text
        for word in (
            "@@",
            "extent",
            "a path over",
            "MTF50",
            "shift",
            "gain 1.00",
            "outliers",
            "explained",
        )
    )
    assert iio.imread("report.png").std() > 0
    result = json.loads(
        cli("deblur", blurry, "--kernel", "blurry_kernel.png", "--prior", "tv", "--json").out
    )
    before, after = (
        json.loads(cli("compare", name, sharp, "--json").out) for name in (blurry, result["output"])
    )
    assert after["psnr"] > before["psnr"] + 8 and after["ssim"] > 0.9
    assert iio.imread(after["output"]).shape == (400, 804, 3)


def test_blind_and_json(cli, samples):
    facts = json.loads(cli("kernel", "--blurry", samples / "clock.png", "--size", 49, "--json").out)
    assert facts["pair"] is None and facts["extent"][1] > 30 and facts["settings"]["size"] == 49
    assert json.loads(cli("compare", *[samples / "clock.png"] * 2, "--json").out)["psnr"] is None


def test_blur_repeats_with_its_seed_and_denoise_undoes_the_noise(cli, small):
    for name, seed in (("b.png", 0), ("c.png", 0), ("d.png", 1)):
        cli(
            "blur",
            small,
            "--kernel",
            "disc:0.4",
            "--sigma",
            15,
            "--outliers",
            0.001,
            "--seed",
            seed,
            "-o",
            name,
        )
    assert Path("b.png").read_bytes() == Path("c.png").read_bytes() != Path("d.png").read_bytes()
    facts = json.loads(cli("denoise", "b.png", "--json").out)
    assert facts["settings"]["sigma"] == pytest.approx(15, rel=0.15)
    assert json.loads(cli("compare", "b_denoised.png", small, "--json").out)["psnr"] > 30


def test_a_hyperstack_is_restored_along_its_own_depth(cli):
    truth = np.stack([100 + gain * stars((12, 30, 30), 6, 0) for gain in (300, 9000)], 1)
    kernel = kernel_from_shape("gaussian:1,1,1")
    shot = ndimage.convolve(truth, kernel[:, None]).astype(np.uint16)
    tifffile.imwrite("a.tif", shot, imagej=True, metadata={"axes": "ZCYX", "spacing": 2.0})
    tifffile.imwrite("k.tif", kernel.astype(np.float32), photometric="minisblack")
    assert "floats" in cli("deblur", "a.tif", "--kernel", "k.tif", "--noise", "poisson").err
    with tifffile.TiffFile("a_deblurred.tif") as tiff:
        assert tiff.series[0].axes == "ZCYX" and tiff.imagej_metadata["spacing"] == 2
        assert (tiff.asarray().max((0, 2, 3)) > 0.5 * truth.max((0, 2, 3))).all()


def test_the_faster_prior_is_suggested_only_where_a_prior_runs(cli, small, rng, monkeypatch):
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=count(0, 10).__next__))
    np.save("sky.npy", rng.poisson(ndimage.gaussian_filter(500 * stars((90, 90), 25, 0) + 9, 1.5)))
    assert "--prior tv" in cli("deblur", small, "--kernel", "gaussian:1.5").err
    output = cli("deblur", "sky.npy", "--kernel", "gaussian:1.5")
    assert "noise poisson" in output.out and "--prior tv" not in output.err


def test_fits_with_a_mask_keeps_nan_and_gains_history(cli, rng):
    sky = ndimage.gaussian_filter(1e6 * stars((50, 50), 5, 0), 1.5) + rng.normal(size=(50, 50))
    sky[7, 9] = np.nan
    fits.writeto("a.fits", sky.astype(np.float32), fits.Header({"CRVAL1": 12.5}))
    np.save("mask.npy", np.eye(50))
    cli("deblur", "a.fits", "--kernel", "gaussian:1.5", "--mask", "mask.npy", "--noise", "poisson")
    image, header = fits.getdata("a_deblurred.fits", header=True)
    assert np.argwhere(np.isnan(image)).tolist() == [[7, 9]] and np.nanmax(image) > 3 * np.nanmax(
        sky
    )
    assert (
        header["CRVAL1"] == 12.5 and "deconv deblur --kernel gaussian:1.5" in header["HISTORY"][0]
    )


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("deblur [red]gone.png", "[red]gone.png: there is no such file"),
        ("deblur \x1b[2J.png", r"\x1b[2J.png: there is no such file"),
        ("denoise empty.png", "empty.png: the file is empty"),
        ("denoise words.png", "words.png: this is not an image"),
        ("denoise .", "a folder"),
        ("deblur a.png --kernel zero.txt", "zero.txt: the kernel is all zero"),
        ("deblur a.png --kernel disc:80", "a.png: the kernel (161×161) is larger"),
        ("deblur a.png --kernel gaussian:1,1,1", "have no depth"),
        ("deblur a.png --kernel blob:2", "no kernel shape"),
        ("deblur a.png --kernel disc:2 -o ./a.png", "one of the inputs"),
        ("deblur a.png --kernel disc:2 -o b.xyz", "unknown output format"),
        ("deblur a.png --kernel disc:2 -o a.png/b.png", "cannot write in"),
        ("deblur a.png --kernel disc:2 --mask flat.png", "the mask has the shape"),
        ("deblur a.png --kernel disc:2 --as-float -o b.png", "cannot hold floats"),
        ("deblur a.png --region 1,2", "LEFT,TOP,WIDTH,HEIGHT"),
        ("deblur a.png --prior magic", "--prior"),
        ("kernel --sharp flat.png --blurry a.png", "the sharp picture is flat"),
        ("kernel --blurry a.png --report r.txt", "end a figure's name"),
        ("kernel", "--blurry"),
        ("blur a.png", "--kernel"),
        ("compare a.png flat.png", "differ in shape"),
        ("learn prior flat.png --components 5000", "fewer than the 5000 components"),
        ("example nmf --data zero.txt --components 9", "zero.txt: a rank of 9"),
        ("batch . out --denoise --kernel disc:2", "--kernel has no use"),
        ("batch . out --strength 0", "strength must be above 0"),
        ("batch . .", "is an input folder"),
        ("tui a.png", "needs a terminal"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(cli, small, command, cause):
    Path("empty.png").touch()
    Path("words.png").write_text("words")
    Path("zero.txt").write_text("0 0\n0 0")
    iio.imwrite("flat.png", np.full((40, 40), 9, np.uint8))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    output = cli(*command.split(), code=2)
    assert cause in output.err and output.err.count("\n") == 1 and not output.out
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("kind", "flags"),
    [
        ("prior", "--components 3 --patch-size 4 --epochs 9999"),
        ("dictionary", "--filters 5 --iterations 99999"),
    ],
)
def test_ctrl_c_keeps_a_model_that_can_be_used(cli, small, monkeypatch, kind, flags):
    report = Reporter.__call__

    def interrupted(reporter, progress=None):
        os.kill(os.getpid(), signal.SIGINT)
        return report(reporter, progress)

    with monkeypatch.context() as patch:
        patch.setattr(Reporter, "__call__", interrupted)
        assert "stopped early" in cli("learn", kind, ".", *flags.split(), "-o", "m.npz").err
    assert read_model(Path("m.npz"))[0] in cli("denoise", small, "--model", "m.npz").out
    assert Path("m_filters.png").exists() == (kind == "dictionary")


@pytest.mark.parametrize(
    "name", ["mixture", "sparse-pca", "pnn", "nmf", "graph-nmf", "weakly-convex", "logistic"]
)
def test_every_example_compares_its_solvers(cli, name):
    sizes = ["--samples", 1000] if name in ("mixture", "sparse-pca") else []
    facts = json.loads(cli("example", name, "--epochs", 1, *sizes, "--json").out)
    assert (
        len(facts["solvers"]) >= 4 and not facts["warnings"] and iio.imread(f"{name}.png").std() > 0
    )


def test_an_example_on_a_spreadsheet(cli, rng):
    rows = [f"{x:.2f};{y:.2f};{'ja' if x > y else 'nein'}" for x, y in rng.normal(size=(200, 2))]
    Path("d.csv").write_text("x;z;Antwort\n" + "\n".join(rows).replace(".", ","), "utf-8-sig")
    facts = json.loads(
        cli("example", "logistic", "--data", "d.csv", "--solver", "sabrina-i", "--json").out
    )
    assert facts["solvers"]["sabrina-i"]["accuracy"] > 0.9


@pytest.mark.parametrize("command", ["deblur", "denoise", "kernel --blurry"])
def test_a_file_past_the_limit_is_refused_before_torch_loads(tmp_path, command):
    iio.imwrite(tmp_path / "a.png", np.zeros((200, 200), np.uint8))
    line = [*command.split(), "a.png", "--max-megapixels", "0.01"]
    script = f"import sys, deconv.ui.cli.app as a; print(a.run({line}), 'torch' in sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path
    )
    assert done.stdout.split() == ["2", "False"] and "megapixels" in done.stderr


def test_help_does_not_load_torch():
    script = "import sys, deconv.ui.cli.app as a, deconv.ui.tui.app; a.run(['deblur', '-h'])\n"
    script += "sys.exit('torch' in sys.modules)"
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert finished.returncode == 0 and "--kernel" in finished.stdout
