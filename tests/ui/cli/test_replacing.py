"""What an output may replace."""

import json
import os
import shutil
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits

from deconv.errors import InputError
from deconv.files import disk
from deconv.files.images import read_image, write_image
from deconv.files.raster import Raster
from deconv.files.replacing import claimed
from deconv.jobs.names import making
from deconv.options import Options
from tests.scenes import to_bytes

QUICK = "--kernel", "gaussian:1", "--method", "wiener"


@pytest.fixture
def cards(scene):
    for card, pixels in ("a", scene[:40, :40]), ("b", scene[40:80, :40]):
        Path(card).mkdir()
        iio.imwrite(f"{card}/IMG.png", to_bytes(pixels))


def contents(path):
    return {file: file.read_bytes() for file in Path(path).rglob("*") if file.is_file()}


def test_a_default_name_replaces_only_a_result_of_the_same_input(cli, cards):
    def output(source):
        return json.loads(cli("deblur", source, *QUICK, "--json").out)["output"]

    first, second = "IMG_deblurred.png", "IMG_deblurred_2.png"
    assert [output(f"{card}/IMG.png") for card in "abab"] == [first, second] * 2
    iio.imwrite("b/IMG.png", 255 - iio.imread("b/IMG.png"))
    assert output("b/IMG.png") == second
    Path("a").rename("moved")
    assert output("moved/IMG.png") == first
    Path(first).write_bytes(b"retouched")
    assert output("moved/IMG.png") == "IMG_deblurred_3.png"
    assert Path(first).read_bytes() == b"retouched"


def test_a_large_input_is_told_from_another_without_being_read(cards, monkeypatch):
    monkeypatch.setattr(disk, "_QUICKLY_READ", 10)
    monkeypatch.setattr(disk, "digest_of", None)
    first = disk.fingerprint(Path("a"))
    assert disk.fingerprint(Path("a").rename("moved")) == first != disk.fingerprint(Path("b"))
    os.utime("moved/IMG.png", (0, 0))
    assert disk.fingerprint(Path("moved")) != first


def test_a_kernel_in_a_store_is_an_input(cli, cards):
    write_image(Path("psf.zarr"), Raster.flat(np.ones((3, 3), "f4")))
    told = cli("deblur", "a/IMG.png", "--kernel", "psf.zarr", "-o", "psf.zarr", code=2).err
    assert "one of the inputs" in told


@pytest.mark.parametrize("name", ["a.ome.tif", "imagej.tif", "plain.tif"])
def test_a_typed_voxel_size_is_saved(cli, rng, name):
    stated = {"axes": "ZYX", "PhysicalSizeZ": 9.0, "spacing": 9.0, "unit": "um"}
    how = {"imagej": name == "imagej.tif", "metadata": None if name == "plain.tif" else stated}
    tifffile.imwrite(name, rng.poisson(99, (5, 20, 20)).astype("u2"), **how)
    cli("deblur", name, *QUICK, "--voxel-size", "0.3,0.1,0.1", "-o", f"out_{name}")
    assert read_image(Path(f"out_{name}")).metadata.spacing.steps == pytest.approx((0.3, 0.1, 0.1))


def test_a_file_that_deconv_did_not_write_keeps_its_name(cli, cards):
    Path("IMG_denoised.png").write_bytes(b"mine")
    assert "IMG_denoised_2.png" in cli("denoise", "a/IMG.png", "--prior", "tv").out
    assert Path("IMG_denoised.png").read_bytes() == b"mine"


def test_a_stored_record_still_names_its_result(cli, stored):
    shutil.copytree(stored / "results-1", ".", dirs_exist_ok=True)
    assert "saved a_deblurred.png" in cli("deblur", "a.png", *QUICK).out


def test_an_output_is_locked_while_it_is_made(cli, cards):
    with claimed([Path("new/out.png")], []):
        told = cli("deblur", "a/IMG.png", *QUICK, "-o", "new/out.png", code=2).err
    assert "another deconv is making it" in told
    assert {path.name for path in Path().iterdir()} == {"a", "b"}
    with making(None, Path("IMG_deblurred.png"), [Path("b/IMG.png")], Options()):
        assert "IMG_deblurred_2.png" in cli("deblur", "a/IMG.png", *QUICK).out


def test_unfinished_work_keeps_its_default_name(cards):
    def holding(card):
        return making(None, Path("out.tif"), [Path(card, "IMG.png")], Options())

    with pytest.raises(KeyboardInterrupt), holding("a"):
        Path(".out.tif.deconv-partial").mkdir()
        raise KeyboardInterrupt
    with holding("b") as other, holding("a") as own:
        assert (own.name, other.name) == ("out.tif", "out_2.tif")


def test_a_second_folder_does_not_replace_the_results_of_the_first(cli, cards):
    def batch(folder, code=0):
        return cli("batch", folder, "out", *QUICK, code=code)

    batch("a")
    first = Path("out/IMG.png").read_bytes()
    assert "--overwrite" in batch("b", code=1).err
    assert Path("out/IMG.png").read_bytes() == first
    assert "--overwrite" in Path("out/report.csv").read_text()
    Path("a").rename("moved")
    assert "1 already up to date" in batch("moved").out
    shutil.copy("b/IMG.png", "moved")
    assert "1 done" in batch("moved").out


@pytest.mark.parametrize("addition", ["labels", "notes", "attribute", "everything"])
def test_a_store_is_replaced_only_if_it_holds_nothing_else(cli, cards, addition):
    for _ in range(2):
        cli("deblur", "a/IMG.png", *QUICK, "-o", "out.zarr")
    group = zarr.open_group("out.zarr", mode="w" if addition == "everything" else "a")
    if addition == "labels":
        group.create_group("labels")
    elif addition == "notes":
        Path("out.zarr/0/notes.txt").write_text("mine")
    elif addition == "attribute":
        group.attrs["sample"] = "mine"
    before = contents("out.zarr")
    assert "did not write" in cli("deblur", "a/IMG.png", *QUICK, "-o", "out.zarr", code=2).err
    with pytest.raises(InputError, match="did not write"):
        write_image(Path("out.zarr"), read_image(Path("a/IMG.png")))
    assert contents("out.zarr") == before


def test_no_output_goes_inside_an_input_store(cli, scene):
    write_image(Path("in.zarr"), Raster.flat(scene[:40, :40]))
    assert "inside" in cli("deblur", "in.zarr", *QUICK, "-o", "in.zarr/0/x.tif", code=2).err


def test_a_picture_that_is_left_as_it_is_keeps_its_bytes(cli, rng):
    iio.imwrite("wall.jpg", to_bytes(rng.normal(0.6, 0.01, (128, 128, 3))), quality=85)
    cli("deblur", "wall.jpg", "-o", "same.jpeg")
    assert Path("same.jpeg").read_bytes() == Path("wall.jpg").read_bytes()
    cli("deblur", "wall.jpg", "-o", "other.png")
    assert read_image(Path("other.png")).format == "PNG"


def test_a_history_line_names_no_folder(cli, scene):
    fits.writeto("sky.fits", scene[:40, :40])
    np.save("psf.npy", np.ones((3, 3)))
    cli("deblur", "sky.fits", "--kernel", Path("psf.npy").absolute(), "--method", "wiener")
    history = "".join(fits.getheader("sky_deblurred.fits")["HISTORY"])
    assert "--kernel psf.npy" in history and "/" not in history
