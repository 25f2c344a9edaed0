"""Volumes that are restored by parts."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import dask.array
import numpy as np
import pytest
import tifffile
import zarr
from distributed import LocalCluster
from scipy import ndimage

import deconv
from deconv.files import stores
from deconv.files.images import read_image, write_image
from deconv.files.raster import Raster
from deconv.imaging.picture.metadata import Metadata, Optics, Spacing
from deconv.jobs import large, resuming
from deconv.jobs.batch.blocks import run_blocks
from deconv.options import Options
from deconv.pipelines import blockwise
from tests.scenes import filaments

LUCY = {"method": "richardson-lucy", "iterations": 4}
USUAL_BYTES = blockwise._BYTES
KERNEL = "gaussian:1.2,1,1"
FLAGS = "--kernel", KERNEL, "--method", "richardson-lucy", "--iterations", 4
SETTINGS = Options(kernel=(KERNEL,), max_megapixels=0.3, **LUCY)


@pytest.fixture
def volume(rng, monkeypatch):
    monkeypatch.setattr(blockwise, "_BYTES", {2: 1, 3: 1})  # each block is then one chunk
    monkeypatch.setattr(stores, "_USUAL_CHUNKS", {"Z": 16, "Y": 50, "X": 50})
    light = ndimage.gaussian_filter(filaments((20, 130, 150), 25, 0), (1.2, 1, 1))
    return rng.poisson(2000 * light + 20).astype("u2")


def assert_no_seam(found, whole):
    assert abs(found - whole).max() < 0.01 * whole.max()


def saved(name, pixels, axes="ZYX"):
    optics = (Optics(aperture=1.1, emission=520.0),) * (2 if "C" in axes else 1)
    about = Metadata(spacing=Spacing((0.4, 0.1, 0.1)), optics=optics)
    native = {"channel_names": ["DAPI", "GFP"][: len(optics)]}
    write_image(Path(name), Raster(pixels, axes, metadata=about, native=native))
    return Path(name)


@pytest.mark.parametrize("source", ["in.ome.zarr", "in.ome.tif"])
@pytest.mark.parametrize("target", ["out.ome.zarr", "out.ome.tif"])
def test_a_file_over_the_limit_is_restored_by_parts_with_its_metadata(cli, volume, source, target):
    saved(source, np.stack([volume, volume[::-1] // 2]), "CZYX")
    facts = json.loads(
        cli("deblur", source, *FLAGS, "--max-megapixels", 0.7, "-o", target, "--json").out
    )
    assert facts["settings"]["tiles"] == 2 * 3 * 3
    cli("deblur", source, *FLAGS, "--as-float", "-o", "whole.ome.tif")
    found, whole = read_image(Path(target)), read_image(Path("whole.ome.tif"))
    assert_no_seam(found.pixels, whole.pixels)
    assert found.axes == "CZYX" and found.metadata.spacing == whole.metadata.spacing
    assert found.metadata.optics[1].emission == 520
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("layout", [{"imagej": True}, {"byteorder": ">"}, {"rowsperstrip": 7}])
def test_tiffs_as_other_programs_write_them(cli, volume, layout):
    tifffile.imwrite("in.tif", volume, metadata={"axes": "ZYX"}, **layout)
    cli("deblur", "in.tif", *FLAGS, "--max-megapixels", 0.3, "-o", "out.tif")
    whole = deconv.deblur(volume, KERNEL, as_float=True, **LUCY).image
    assert_no_seam(tifffile.imread("out.tif"), whole)


def test_the_default_shows_no_seam_and_keeps_what_was_never_recorded(volume):
    volume[:, :, 100:] = 0
    whole = deconv.deblur(volume, KERNEL, noise="poisson", as_float=True, iterations=24).image
    out = zarr.zeros(volume.shape, dtype="f4")
    lazy = dask.array.from_array(volume, chunks=32)
    result = deconv.deblur(lazy, KERNEL, noise="poisson", iterations=24, out=out)
    assert result.image is out and result.settings["tiles"] == 9
    assert abs(out[:] - whole).max() < 0.03 * whole.max() and not out[:, :, 100:].any()


def test_a_zarr_result_has_a_pyramid_of_means(cli, rng):
    np.save("wide.npy", plane := rng.uniform(0, 1, (70, 1101)).astype("f4"))
    cli("deblur", "wide.npy", "--kernel", "gaussian:0.01", "-o", "out.zarr")
    group = zarr.open_group("out.zarr", mode="r")
    levels = [group[level["path"]] for level in group.attrs["multiscales"][0]["datasets"]]
    assert [level.shape for level in levels] == [(70, 1101), (35, 551), (18, 276)]
    assert levels[1][3, 5] == pytest.approx(plane[6:8, 10:12].mean())


@pytest.mark.parametrize("target", ["out.ome.zarr", "out.ome.tif"])
def test_an_interrupted_run_leaves_no_output_and_carries_on(volume, target):
    source, target = saved("in.ome.zarr", volume), Path(target)
    job = large.LargeJob(source, target, SETTINGS)
    assert run_blocks(job, callback=lambda progress: progress.fraction > 0.5) is None
    assert not target.exists()
    job = large.LargeJob(source, target, SETTINGS)
    assert job.pending == [4, 5, 6, 7, 8] and run_blocks(job)
    whole = deconv.deblur(volume, KERNEL, as_float=True, **LUCY).image
    assert_no_seam(read_image(target).pixels, whole)


def test_blocks_from_other_settings_are_not_carried_on(volume):
    source, target = saved("in.ome.zarr", volume), Path("out.zarr")
    run_blocks(large.LargeJob(source, target, SETTINGS), callback=lambda p: p.fraction > 0.5)
    assert len(large.LargeJob(source, target, SETTINGS.without(["iterations"])).pending) == 9


def test_blocks_are_not_carried_on_with_an_older_kernel_moved_onto_the_name(volume):
    np.save("other.npy", np.arange(27.0).reshape(3, 3, 3))
    np.save("psf.npy", np.ones((3, 3, 3)))
    work = saved("in.ome.zarr", volume), Path("out.zarr"), replace(SETTINGS, kernel=("psf.npy",))
    run_blocks(large.LargeJob(*work), callback=lambda progress: progress.fraction > 0.3)
    assert len(large.LargeJob(*work).pending) < 9
    Path("other.npy").replace("psf.npy")
    assert len(large.LargeJob(*work).pending) == 9


@pytest.mark.parametrize("moves", [1, 2])
def test_a_kill_while_a_store_is_replaced_does_not_block_the_next_run(volume, monkeypatch, moves):
    work = saved("in.ome.zarr", volume[:4]), saved("out.zarr", volume[:2]), SETTINGS
    job, move, done = large.LargeJob(*work), Path.replace, []

    def move_and_die(source, target):
        if source.is_dir():
            done.append(target)
        move(source, target)
        if len(done) == moves:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", move_and_die)
        run_blocks(job)
    run_blocks(large.LargeJob(*work))
    assert read_image(work[1]).pixels.mean() == pytest.approx(volume[:4].mean(), rel=0.02)


def test_a_header_of_any_size_is_refused_before_its_blocks_are_listed(cli, volume):
    header = saved("huge.zarr", volume) / "0" / ".zarray"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"shape": [100_000] * 3}))
    assert "GB are free" in cli("deblur", "huge.zarr", *FLAGS, code=2).err


def test_a_stored_list_of_blocks_opens(stored):
    state = json.loads((stored / "blocks-1" / "state.json").read_text())
    done = resuming.done_parts(stored / "blocks-1")
    assert state["version"] == resuming.VERSION and done == {0: "converged", 2: "iteration limit"}


def test_a_dask_worker_that_dies_loses_no_block(volume):
    """The workers cut blocks of the usual size, so the blocks here are time points."""
    source = saved("in.ome.zarr", np.stack([np.roll(volume, n, 2) for n in range(8)]), "TZYX")
    blockwise._BYTES = USUAL_BYTES
    job = large.LargeJob(source, Path("out.zarr"), SETTINGS)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            cluster.wait_for_workers(2, timeout=60)
            run_blocks(
                job, cluster.scheduler_address, lambda p: workers[0].kill() if p.fraction else None
            )
            assert workers[0].wait(5)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    whole = deconv.deblur(read_image(source).pixels, KERNEL, as_float=True, **LUCY).image
    assert_no_seam(read_image(Path("out.zarr")).pixels, whole)


def test_what_cannot_work_is_refused_before_any_work(cli, volume, monkeypatch):
    source, small = saved("in.ome.zarr", volume), ("--max-megapixels", 0.35)
    Path("mine.zarr").mkdir()
    refusals = {
        "needs a kernel": (),
        "is saved as .ome.zarr": (*FLAGS, "-o", "out.npy"),
        "one of the inputs": (*FLAGS, "-o", source),
        "is a folder": (*FLAGS, "-o", "mine.zarr"),
        "--only cannot be used": (*FLAGS, "--only", "0,0,50,50"),
    }
    for cause, flags in refusals.items():
        assert cause in cli("deblur", source, *small, *flags, code=2).err
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
    assert "GB are free" in cli("deblur", source, *small, *FLAGS, code=2).err
    assert not list(Path().glob(".*"))
