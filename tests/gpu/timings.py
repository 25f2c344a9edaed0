"""The main jobs at full size: their time, their peak memory on the device, and a profile."""

import cProfile
import io
import pstats
import time
from functools import cache, partial

import numpy as np
import torch
from scipy import fft

import deconv
from deconv.imaging.blur.shapes import kernel_from_shape
from tests import scenes
from tests.gpu.jobs import photograph, scene

LUCY = "Richardson-Lucy on 256×512×512"
_LUCY_STEPS = 20
_PROFILED_LINES = 30


def _pair(scale):
    sharp, blurry = scenes.shoot(scene(1024 // scale + 20).mean(2), scenes.shake(21), 0.003)
    return partial(deconv.estimate_kernel, blurry, sharp=sharp)


def _known(scale):
    _, shot, kernel = photograph(1000 // scale)
    return partial(deconv.deblur, np.tile(shot, (3, 4, 1)) if scale == 1 else shot, kernel)


def _blind(scale):
    return partial(deconv.deblur, photograph(1000 // scale)[1])


def _stack(scale):
    counts = np.random.default_rng(0).poisson(100, [n // scale for n in (64, 512, 512)])
    return np.tile(counts.astype("f4"), (4, 1, 1)), kernel_from_shape("gaussian:3,2,2").astype("f4")


def _lucy(scale):
    return partial(deconv.deblur, *_stack(scale), method="richardson-lucy", iterations=_LUCY_STEPS)


# Each job's maker, and its goal in seconds on an H100. That of the last is the plain loop's time.
TIMED = {
    "A kernel from a pair of 1024²": (_pair, 0.3),
    "12 megapixels with a known kernel": (_known, 1.0),
    "One megapixel, blind": (_blind, 1.5),
    LUCY: (_lucy, None),
}


@cache
def _job(name, scale):
    return TIMED[name][0](scale)


def _seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def timed(name, device, scale):
    """From array to array. A GPU plans its FFTs for each size, so it warms up at full size."""
    _job(name, max(scale, 8) if device == "cpu" else scale)(device=device)
    work, on_cuda = partial(_job(name, scale), device=device), device == "cuda"
    if on_cuda:
        torch.cuda.reset_peak_memory_stats()
    seconds = min(_seconds(work) for _ in range(1 if device == "cpu" else 2))
    return {
        "seconds": seconds,
        "peak_gb": torch.cuda.max_memory_allocated() / 1e9 if on_cuda else None,
    }


def plain_lucy(device, scale):
    """The seconds of the textbook loop, in CuPy, or where there is no CUDA in NumPy and SciPy."""
    arrays, transforms = np, fft
    if device == "cuda":
        import cupy as arrays

        transforms = arrays.fft
    stack, kernel = _stack(scale)

    def loop():
        counts, shape = arrays.asarray(stack), stack.shape
        transfer = transforms.rfftn(arrays.asarray(kernel), shape, (0, 1, 2))
        mirrored, estimate = transfer.conj(), arrays.full_like(counts, stack.mean())
        for _ in range(_LUCY_STEPS):
            blurred = transforms.irfftn(transforms.rfftn(estimate) * transfer)
            estimate *= transforms.irfftn(transforms.rfftn(counts / blurred) * mirrored)
        return estimate.get() if device == "cuda" else estimate

    return min(_seconds(loop) for _ in range(2))


def profile(name, device, scale):
    """Where the time goes: by operation on the device, and by function on the host."""
    work, text = partial(_job(name, scale), device=device), io.StringIO()
    with cProfile.Profile() as calls:
        work()
    pstats.Stats(calls, stream=text).sort_stats("cumulative").print_stats("deconv", _PROFILED_LINES)
    if device == "cuda":
        with torch.profiler.profile() as operations:
            work()
        text.write(operations.key_averages().table("self_device_time_total", _PROFILED_LINES))
    return text.getvalue()
