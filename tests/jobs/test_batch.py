import csv
import json
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import psutil
import pytest
from distributed import LocalCluster

import deconv
from deconv.files.images import read_image
from deconv.files.kernels import read_kernels
from deconv.jobs.batch import pools
from deconv.jobs.batch.ledger import open_ledger
from deconv.jobs.batch.run import run_batch
from deconv.jobs.resuming import recipe_of
from deconv.options import Options
from tests.scenes import kernel_error, shake, shoot, to_bytes

QUICK = ("--kernel", "disc:2", "--prior", "tv", "--jobs", "1")
SETTINGS = Options(kernel=("disc:2",), prior="tv")


def save(name, image):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    iio.imwrite(name, to_bytes(image))


def report(folder="out"):
    with Path(folder, "report.csv").open(encoding="utf-8-sig") as file:
        return {row["file"]: row for row in csv.DictReader(file)}


@pytest.fixture
def many(scene):
    for n in range(12):
        save(f"in/{n:02}.png", np.roll(scene, 5 * n, 1))
    return 12


def whole_outputs():
    paths = list(Path("out").glob("*.png"))
    assert all(read_image(path).pixels.shape == (200, 200) for path in paths)
    return len(paths)


def test_a_folder_with_everything_in_it(cli, scene):
    names = ["a.png", "a.jpg", "deep/er/b.TIF", "=1+1<img src=x>.png"]
    for name in names:
        save(f"in/{name}", scene[:50, :50])
    Path("in/notes.txt").write_text("not a picture")
    Path("in/broken.png").write_bytes(Path("in/a.png").read_bytes()[:99])
    assert "broken.png: the file is cut off" in cli("batch", "in", "in/out", *QUICK, code=1).err
    rows = report("in/out")
    assert {name: row["status"] for name, row in rows.items()} == {
        **dict.fromkeys([*names[:3], f"'{names[3]}"], "done"),
        "broken.png": "failed",
    }
    assert rows["a.png"]["kernel_extent"] == "5×5" and all(
        Path("in/out", n).exists() for n in names
    )
    page = Path("in/out/report.html").read_text()
    assert "&lt;img src=x&gt;" in page and "<img src=x>" not in page and page.count("<img ") == 16
    cli("deblur", "in/a.png", *QUICK[:4])
    assert np.array_equal(iio.imread("a_deblurred.png"), iio.imread("in/out/a.png"))

    Path("in/broken.png").unlink()
    summary = json.loads(cli("batch", "in", "in/out", *QUICK, "--json").out)
    assert (summary["total"], summary["unchanged"]) == (4, 4)


def test_only_what_changed_is_redone_and_other_files_are_safe(cli, scene):
    def counts(*flags, code=0):
        summary = json.loads(cli("batch", "in", "out", *flags, "--json", code=code).out)
        return summary["done"], summary["unchanged"], list(summary["failures"])

    for name in "abcd":
        save(f"in/{name}.png", scene[:40, :40])
    save("out/d.png", scene)
    Path("k.txt").write_text("1 1 1")
    flags = "--kernel", "k.txt", *QUICK[2:]
    assert counts(*flags, code=1) == (3, 0, ["d.png"])
    assert iio.imread("out/d.png").shape == scene.shape
    Path("in/a.png").touch()
    save("in/b.png", scene[:41, :41])
    Path("out/c.png").unlink()
    assert counts(*flags, "--overwrite") == (3, 1, [])
    Path("k.txt").write_text("1 2 1")
    save("out/a.png", scene)  # retouched by its owner
    assert counts(*flags, code=1) == (3, 0, ["a.png"])


def test_pairs_denoising_and_blind(cli, scene):
    sharp, blurry = shoot(scene[:140, :140], shake(9), 0.002)
    for name, image in (("sharp/a.tif", sharp), ("in/a.png", blurry), ("in/lone.png", blurry)):
        save(name, image)
    assert "lone.png: no single sharp" in cli("batch", "in", "out", "--sharp", "sharp", code=1).err
    kernel = read_kernels(Path("out", report()["a.png"]["output"])).kernels[0, 0, 0]
    assert kernel_error(kernel / kernel.sum(), shake(9)) < 0.01
    cli("batch", "sharp", "clean", "--denoise", "--sigma", 30)
    assert np.diff(iio.imread("clean/a.tif") / 255).std() < np.diff(sharp).std()
    save("sharp/b.png", blurry)
    summary = json.loads(cli("batch", "sharp", "blind", "--json").out)
    assert "left as it is" in report("blind")["a.tif"]["warnings"]
    assert summary["verdicts"] == {"restored": 1, "sharp": 1, "unsolved": 0}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_an_interrupted_batch_carries_on(cli, many, name):
    how = getattr(signal, name)
    flags = *QUICK, "--iterations", "60"
    process = psutil.Popen([sys.executable, "-m", "deconv", "batch", "in", "out", *flags])
    while not Path("out/01.png").exists():
        assert process.poll() is None
        time.sleep(0.01)
    workers = process.children()
    process.send_signal(how)
    assert process.wait(60) == (130 if how == signal.SIGINT else -how)
    _, alive = psutil.wait_procs(workers, 5)
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)
    finished = whole_outputs()
    summary = json.loads(cli("batch", "in", "out", *flags, "--json").out)
    assert 2 <= summary["unchanged"] == finished < many == whole_outputs()


def test_a_full_disk_leaves_nothing_half_written(cli, scene):
    resource = pytest.importorskip("resource")
    save("in/small.png", scene[:30, :30])
    np.save("in/large.npy", np.tile(scene, (2, 2)))

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    command = [sys.executable, "-m", "deconv", "batch", "in", "out", *QUICK]
    finished = subprocess.run(command, preexec_fn=limit, capture_output=True, text=True)
    assert (
        finished.returncode == 1
        and "large.npy" in finished.stderr
        and "cannot write" in finished.stderr
    )
    assert Path("out/small.png").exists() and not list(Path("out").rglob("*.npy"))
    assert json.loads(cli("batch", "in", "out", *QUICK, "--json").out)["done"] == 1


def _once_under_way(action):
    """A callback that acts once, when three files are done."""
    pending = [action]

    def callback(progress):
        if progress.iteration >= 3 and pending:
            pending.pop()()

    return callback, pending


def test_a_local_worker_that_dies_loses_nothing(many):
    def kill():
        next(p for p in psutil.Process().children() if "spawn_main" in str(p.cmdline())).kill()

    callback, pending = _once_under_way(kill)
    summary = run_batch(Path("in"), Path("out"), "deblur", SETTINGS, jobs=1, callback=callback)
    assert not pending and summary.done == whole_outputs() == many


def test_a_dask_worker_that_dies_loses_nothing(many):
    with LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address=None, processes=True
    ) as cluster:
        address = cluster.scheduler_address
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--host",
            "127.0.0.1",
        ]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            cluster.wait_for_workers(2, timeout=60)
            callback, pending = _once_under_way(workers[0].kill)
            summary = run_batch(
                Path("in"), Path("out"), "deblur", SETTINGS, scheduler=address, callback=callback
            )
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert not pending and summary.done == whole_outputs() == many


@pytest.mark.parametrize("cause", ["has no workers", "was lost"])
def test_a_cluster_that_cannot_work_is_one_line_and_a_report(cli, many, monkeypatch, cause):
    monkeypatch.setattr(pools, "_WAITING_SECONDS", 0.5 if "workers" in cause else 60)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        closing = threading.Timer(2.0, cluster.close if "lost" in cause else list)
        closing.start()
        flags = *QUICK[:4], "--scheduler", cluster.scheduler_address
        assert cause in cli("batch", "in", "out", *flags, code=1).err
        closing.join()
    assert {row["status"] for row in report().values()} == {"waiting"}


def test_two_batches_cannot_share_a_folder(cli, many):
    with open_ledger(Path("out")):
        assert "another batch" in cli("batch", "in", "out", *QUICK, code=2).err


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_stored_state_still_carries_on(cli, stored, version):
    shutil.copytree(stored / f"batch-{version}", ".", dirs_exist_ok=True)
    with open_ledger(Path("out")) as ledger:
        assert ledger.outcome("a.png").extent == "5×5" and not ledger.is_foreign("a.png")
    # Another version made that output, so it is redone once, with no need for --overwrite.
    for counts in ((1, 0), (0, 1)):
        summary = json.loads(cli("batch", "in", "out", *QUICK, "--json").out)
        assert (summary["done"], summary["unchanged"]) == counts


def test_a_change_to_the_code_or_to_a_shipped_model_is_noticed(monkeypatch):
    Path("package/shipped").mkdir(parents=True)
    monkeypatch.setattr(deconv, "__file__", "package/__init__.py")
    recipes = set()
    for name in ("__init__.py", "shipped/network.npz") * 2:
        Path("package", name).write_text(str(len(recipes)))
        recipes.add(recipe_of("deblur", SETTINGS))
    assert len(recipes) == 4


def test_floats_get_a_format_that_holds_them(cli, scene):
    save("in/a.png", scene[:40, :40])
    cli("batch", "in", "out", *QUICK, "--as-float")
    assert read_image(Path("out/a.png.tif")).pixels.dtype == np.float32
