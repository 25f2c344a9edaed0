"""What the benchmarks share: timing in FFT units, peak memory, and reading the data folder."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch

import deconv
from deconv import api
from deconv.files.images import read_image
from deconv.files.raster import white
from deconv.solvers import BlockProblem, ConstantInertia, Palm, minimise
from tests.scenes import aligned_psnr


def use_device(name):
    """For the public functions, here and in the processes that a benchmark starts."""
    os.environ["BENCHMARK_DEVICE"] = name
    for function in (api.estimate_kernel, api.deblur, api.denoise, api.combine):
        setattr(deconv, function.__name__, partial(function, device=name))


def timed(work):
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def fft_unit():
    """The seconds that one 1024² float32 FFT and its inverse take now."""
    image = torch.rand(1024, 1024)
    return min(timed(lambda: torch.fft.irfft2(torch.fft.rfft2(image)))[1] for _ in range(40))


def _measured(function, arguments):
    use_device(os.environ.get("BENCHMARK_DEVICE", "auto"))
    result, seconds = timed(lambda: function(*arguments))
    with Path("/proc/self/status").open() as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return result, seconds, peak * 1024 / 1e9


def in_fresh_process(function, *arguments):
    """The function's result, its seconds, and the process's peak memory in GB. Linux only."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, arguments).result()


def read(path):
    pixels = read_image(path).as_rgb().pixels
    return pixels / white(pixels.dtype)


def grey(image):
    return image @ [0.299, 0.587, 0.114] if image.ndim == 3 else image


def gain(image, shot, truth, border=40):
    """In dB, of an 8-bit picture's brightness over the shot's, each at its best shift."""
    after, before = (aligned_psnr(grey(x / 255), grey(truth), border) for x in (image, shot))
    return after - before


def table(header, rows):
    print("| " + " | ".join(map(str, header)) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        cells = (f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)


def inertia_table(problem, start, solvers, checkpoints):
    """Each solver's objective after some numbers of iterations."""

    def row(name, solver):
        history = minimise(problem, start, solver, iterations=checkpoints[-1]).history
        reached = [
            history.objective[k] if k < len(history.objective) else "diverged" for k in checkpoints
        ]
        return [name, *reached, round(history.seconds[-1], 1)]

    table(["inertia", *checkpoints, "seconds"], (row(*item) for item in solvers.items()))


class OneBlock(BlockProblem):
    """All blocks as one vector, which with the heavy ball makes iPALM into iPiano."""

    def __init__(self, problem, start):
        self.problem, self.shapes = problem, [block.shape for block in start]
        self.start = (self.join(start),)
        self.penalties, self.convex = [self], all(penalty.convex for penalty in problem.penalties)

    def join(self, blocks):
        return torch.cat([block.flatten() for block in blocks])

    def split(self, vector):
        parts = vector.split([shape.numel() for shape in self.shapes])
        return tuple(part.view(shape) for part, shape in zip(parts, self.shapes, strict=True))

    def smooth(self, blocks, batch=None):
        return self.problem.smooth(self.split(blocks[0]))

    def objective(self, blocks):
        return self.problem.objective(self.split(blocks[0]))

    def gradient(self, index, blocks, batch=None):
        parts = self.split(blocks[0])
        return self.join(self.problem.gradient(i, parts) for i in range(len(parts)))

    def lipschitz(self, index, blocks, batch=None):
        return self.problem.lipschitz(0, self.split(blocks[0]))

    def prox(self, x, step):
        pairs = zip(self.problem.penalties, self.split(x), strict=True)
        return self.join(penalty.prox(part, step) for penalty, part in pairs)


def ipiano_row(problem, start, checkpoints):
    joined = OneBlock(problem, start)
    solver = Palm(ConstantInertia(0.4), backtracking=True, heavy_ball=True)
    inertia_table(joined, joined.start, {"iPiano, 0.4": solver}, checkpoints)
