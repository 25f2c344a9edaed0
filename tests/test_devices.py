"""What a GPU would be asked to do, seen on a stand-in in a process of its own."""

import gc
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
import torchgen
import yaml

from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.tiles import USUAL_BYTES_PER_PIXEL, tile_budget
from deconv.jobs.batch.pools import places_on_hosts
from deconv.options import Options
from deconv.pipelines.combining.clips import ClipRestorer
from deconv.runtime.devices import fast_type, take_gpu
from deconv.solvers.reporter import Reporter
from tests import scenes
from tests.gpu import jobs, stand_in
from tests.gpu.stand_in import NAME, state

SIDE = 96
# Sparse tensors cannot be wrapped. The rest repeat others' operations, and are slow here.
LEFT_TO_A_REAL_GPU = "example", "learn", "batch", "known kernel, ", "pair, ", "blind, by"
# A burst starts with the plain blind search.
ON_THE_STAND_IN = [n for n in jobs.JOBS if n != "blind" and not n.startswith(LEFT_TO_A_REAL_GPU)]


def _afresh(work, arguments, settings):
    usual = {name: getattr(state, name) for name in settings}
    state.work.clear()
    state.operators.clear()
    fast_type.cache_clear()
    vars(state).update(settings)
    try:
        return work(*arguments), state.work, state.operators
    finally:
        vars(state).update(usual)
        gc.collect()


@pytest.fixture(scope="module")
def on_stand_in():
    """Calls a function there. It gives the result, the work by device, and the operators used."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), stand_in.install) as pool:
        yield lambda work, *given, **settings: pool.submit(_afresh, work, given, settings).result()


@cache
def _declared():
    """torch's own list of its operators, with the devices that each has a kernel for."""
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text("utf-8"), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}


def runs_on(operator, device):
    entry = _declared().get(operator.removeprefix("aten::"), {})
    entries = entry, _declared().get(entry.get("structured_delegate"), {})
    keys = {key.strip() for e in entries for row in e.get("dispatch", {}) for key in row.split(",")}
    keys |= {"CPU", "CUDA"} if any("ufunc_inner_loop" in e for e in entries) else set()
    return not keys or device in keys or any(key.startswith("Composite") for key in keys)


def test_the_dispatch_table_is_read_rightly():
    assert runs_on("aten::take", "CUDA") and runs_on("aten::add.Tensor", "MPS")
    assert not runs_on("aten::take", "MPS")


@pytest.mark.parametrize("job", ON_THE_STAND_IN)
def test_the_work_stays_on_the_device_and_every_operator_runs_on_a_gpu(on_stand_in, job):
    result, work, operators = on_stand_in(jobs.work_of, job, "auto", SIDE)
    assert np.isfinite(result).all() and operators
    assert sum(n for key, n in work.items() if key[0] == "cpu") <= 0.02 * work.total()
    for device in ("MPS", "CUDA"):
        assert not {name for name in operators if not runs_on(name, device)}


def test_a_network_uses_bfloat16_on_a_gpu_and_agrees_with_the_cpu(on_stand_in):
    job = "known kernel, network"
    found, work, _ = on_stand_in(jobs.work_of, job, "auto", SIDE, has_bfloat16=True)
    assert work[NAME, "aten::convolution", torch.bfloat16] > work.total() / 2
    assert scenes.psnr(found, jobs.work_of(job, "cpu", SIDE).clip(0, 1)) > 45


def _clip(device, side):
    frames, restorer = (
        scenes.hand_held(jobs.scene(side + 60), 3)[1],
        ClipRestorer(Options(quick=True)),
    )
    return len(restorer.restored(frames, Reporter())), restorer.fallback.warnings


@pytest.mark.parametrize("job", ["known kernel", "combine exposures", "blocks"])
def test_a_device_without_memory_leaves_the_job_to_the_cpu(on_stand_in, job):
    found, _, _ = on_stand_in(jobs.work_of, job, "auto", SIDE, claimed_by_others=80e9 - 2e5)
    np.testing.assert_allclose(found, jobs.work_of(job, "cpu", SIDE), atol=1e-3 * found.max())


def test_a_device_without_memory_leaves_a_clip_to_the_cpu(on_stand_in):
    (frames, warnings), _, _ = on_stand_in(_clip, "auto", SIDE, claimed_by_others=80e9 - 2e5)
    assert frames == 3 and "the CPU took over" in warnings[0]


def _budget():
    picture = Picture.of(np.zeros((8, 8, 3), "u1"), device="auto")
    return tile_budget(picture, USUAL_BYTES_PER_PIXEL)


def test_tiles_follow_the_free_memory(on_stand_in):
    small, large = (on_stand_in(_budget, memory=size)[0] for size in (2e9, 8e9))
    assert large == pytest.approx(4 * small, rel=0.05)


def _gpus_taken(addresses):
    return [take_gpu(place) or state.current for place in places_on_hosts(addresses).values()]


def test_the_workers_of_each_host_take_its_gpus_in_turn(on_stand_in):
    addresses = [f"tcp://{host}:{port}" for port in range(4) for host in ("one", "two")]
    assert on_stand_in(_gpus_taken, addresses)[0] == [0, 0, 1, 1, 2, 2, 0, 0]
