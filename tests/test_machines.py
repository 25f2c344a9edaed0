"""The caller's settings, a container's limits, failing GPUs, and Windows."""

from pathlib import Path

import numpy as np
import pytest
import torch

import deconv
from deconv.jobs.batch import pools
from deconv.options import Options
from deconv.pipelines import fallback
from deconv.runtime import machine, threads
from deconv.ui.cli.app import expanded
from tests.scenes import shake, shoot


@pytest.mark.parametrize("prior", ["network", "student-t"])
def test_autocast_and_a_float64_default_change_nothing(scene, prior):
    blurry = shoot(scene[:60, :60], shake(7), 0.01)[1]
    deconv.models._remembered.cache_clear()
    with torch.autocast("cpu"):
        first = deconv.deblur(blurry, shake(7), prior=prior).image
    torch.set_default_dtype(torch.float64)
    try:
        second = deconv.deblur(blurry, shake(7), prior=prior).image
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    for image in (first, second):
        np.testing.assert_allclose(
            image, deconv.deblur(blurry, shake(7), prior=prior).image, atol=2e-3
        )


def test_threads_follow_the_idle_cores_and_are_given_back(monkeypatch):
    usual, clock = torch.get_num_threads(), {"now": 0.0, "free": 0.0}
    monkeypatch.setattr(machine, "cores", lambda: 8)
    monkeypatch.setattr(threads.time, "monotonic", lambda: clock["now"])
    monkeypatch.setattr(threads._Sample, "now", lambda: threads._Sample(*clock.values()))
    monkeypatch.setattr(threads._budget, "last", threads._Sample.now())
    monkeypatch.setattr(threads._budget, "free", 8)
    torch.set_num_threads(4)
    try:
        with threads.sharing_cores():
            for idle, expected in ((1.1, 1), (7.0, 4), (2.9, 3)):
                clock.update(now=clock["now"] + 1, free=clock["free"] + idle)
                threads.adapt()
                assert torch.get_num_threads() == expected
        assert torch.get_num_threads() == 4
    finally:
        torch.set_num_threads(usual)


@pytest.mark.parametrize(
    "files",
    [
        {"cpu.max": "150000 100000", "memory.max": "9000000000"},
        {
            "cpu/cpu.cfs_quota_us": "150000",
            "cpu/cpu.cfs_period_us": "100000",
            "memory/memory.limit_in_bytes": "9000000000",
        },
    ],
)
def test_a_containers_limits_hold(monkeypatch, files):
    monkeypatch.setattr(machine, "CONTROL_GROUPS", Path())
    monkeypatch.setattr(machine, "allowed_cores", lambda: list(range(64)))
    Path("cpu.max").write_text("max 100000")
    assert machine.cores() == 64
    for name, content in files.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(content)
    assert machine.cores() == 2 and machine.free_memory() < 9e9


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            {"slurm/job_7/cpu.max": "300000 100000", "slurm/memory.max": "2000000000"},
        ),
        (
            "4:cpu,cpuacct:/job\n3:memory:/job/task",
            {
                "cpu/job/cpu.cfs_quota_us": "300000",
                "cpu/job/cpu.cfs_period_us": "100000",
                "memory/job/task/memory.limit_in_bytes": "2000000000",
            },
        ),
    ],
)
def test_a_schedulers_limits_hold(monkeypatch, membership, files):
    monkeypatch.setattr(machine, "CONTROL_GROUPS", Path())
    monkeypatch.setattr(machine, "MEMBERSHIP", Path("own"))
    monkeypatch.setattr(machine, "allowed_cores", lambda: list(range(64)))
    for name, content in {**files, "own": membership, "cpu.max": "800000 100000"}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(content)
    assert machine.cores() == 3 and machine.free_memory() < 2e9


def test_a_batch_has_a_worker_for_each_gpu(monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 1e12)
    monkeypatch.setattr(machine, "cores", lambda: 100)
    assert [pools.worker_count(None, 50, gpus) for gpus in (0, 1, 3)] == [50, 1, 3]


@pytest.mark.parametrize(
    ("errors", "last_device", "warning"),
    [
        (["CUDA out of memory"], "cuda", "tiles were smaller"),
        (["CUDA out of memory"] * 2, "cpu", "the CPU took over"),
        (["no kernel for this operator"], "cpu", "no kernel for this operator"),
    ],
)
def test_a_failing_gpu_gives_way(monkeypatch, errors, last_device, warning):
    monkeypatch.setattr(fallback, "choose_device", lambda *_: torch.device("cuda"))
    errors = list(errors)

    def job(options):
        if errors:
            raise RuntimeError(errors.pop())
        return deconv.ImageResult(
            image=options.device, kernel=None, status="converged", settings={}
        )

    result = fallback.on_any_device(job, Options(), None)
    assert result.image == last_device and warning in result.warnings[0]
    errors.append("no kernel")
    with pytest.raises(RuntimeError):
        fallback.on_any_device(job, Options(device="cuda"), None)


def test_wildcards_expand_where_the_shell_leaves_them():
    for name in ("a[1].png", "b.png"):
        Path(name).touch()
    assert expanded(["learn", "*.png", "a[1].p?g", "*.tif"]) == [
        "learn", "a[1].png", "b.png", "a[1].png", "*.tif"
    ]  # fmt: skip


def test_no_module_imports_what_windows_lacks():
    root = Path(__file__).parents[1]
    lacking = {"fcntl", "pty", "pwd", "resource", "termios"}
    for path in (*root.glob("deconv/**/*.py"), *root.glob("tests/**/*.py")):
        lines = (line.split() for line in path.read_text("utf-8").splitlines() if line[:1] in "if")
        assert not any(w[0] in ("import", "from") and w[1] in lacking for w in lines if w), path
