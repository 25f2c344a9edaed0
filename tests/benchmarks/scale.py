"""Time and memory on large pictures and folders, and the terminal UI's responses."""

import atexit
import os
import re
import select
import struct
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
from skimage import data as pictures

import deconv
from deconv.files.images import read_image, write_image
from deconv.files.raster import Raster
from deconv.imaging.picture import tiles
from tests.benchmarks.common import fft_unit, in_fresh_process, table, timed
from tests.scenes import kernel_error, psnr, shake, shoot, to_bytes

COMMAND = [sys.executable, "-m", "deconv"]


def _photograph(height, width, kernel):
    """A sharp and a blurry collage of randomly placed pictures, in 8-bit colour."""
    rng = np.random.default_rng(0)
    sources = [pictures.astronaut(), pictures.coffee(), pictures.chelsea(), pictures.rocket()]
    scene = np.zeros((height + len(kernel) + 300, width + len(kernel) + 300, 3), np.uint8)
    for top, left in np.ndindex(len(scene) // 280, scene.shape[1] // 280):
        source = np.rot90(sources[rng.integers(4)], rng.integers(4))
        y, x = (rng.integers(n - 280) for n in source.shape[:2])
        scene[280 * top : 280 * top + 280, 280 * left : 280 * left + 280] = source[
            y : y + 280, x : x + 280
        ]
    scene = scene[: height + len(kernel) - 1, : width + len(kernel) - 1]
    return tuple(map(to_bytes, shoot(scene.astype(np.float32) / 255, kernel, 0.005)))


def _job(folder, job, size):
    blurry = read_image(folder / "blurry.tif").pixels
    if job == "pair":
        sharp = read_image(folder / "sharp.tif").pixels
        found, seconds = timed(lambda: deconv.estimate_kernel(blurry, sharp=sharp))
        return f"kernel error {kernel_error(found.kernel, shake(size)):.2g}", seconds
    kernel, prior = (None, None) if job == "blind and restored" else (shake(size), job)
    if job == "a field of 4×5":
        nodes = np.tile(kernel, (4, 5, 1, 1, 1))
        kernel, prior = deconv.KernelField(kernels=nodes, frame=blurry.shape[:2]), "network"
    result, seconds = timed(lambda: deconv.deblur(blurry, kernel, prior=prior))
    write_image(folder / "result.tif", Raster.flat(result.image))
    return f"{result.settings['tiles']} tiles, {result.verdict or 'known'}", seconds


def bench_large():
    """Colour photographs of 1 and 12 megapixels, each job in a new process."""

    def rows(folder):
        for height, width, size, jobs in (
            (3000, 4000, 61, ("pair", "blind and restored")),
            (3000, 4000, 21, ("network", "a field of 4×5", "tv")),
            (1000, 1000, 21, ("network", "blind and restored")),
        ):
            for name, image in zip(
                ("sharp", "blurry"), _photograph(height, width, shake(size)), strict=True
            ):
                write_image(folder / f"{name}.tif", Raster.flat(image))
            for job in jobs:
                (note, seconds), _, peak = in_fresh_process(_job, folder, job, size)
                units = round(seconds / fft_unit())
                yield [
                    f"{height * width / 1e6:.1f}",
                    f"{job}, {size} px",
                    units,
                    f"{seconds:.1f}",
                    f"{peak:.2f}",
                    note,
                ]

    with TemporaryDirectory() as folder:
        table(["megapixels", "job", "FFT units", "seconds", "peak GB", ""], rows(Path(folder)))


def bench_tiles():
    """A 900² colour picture in four tiles, against the same in one."""
    kernel, usual = shake(21), tiles._TILE
    blurry = _photograph(900, 900, kernel)[1] / 255
    for prior in ("network", "tv"):
        whole = deconv.deblur(blurry, kernel, prior=prior).image.clip(0, 1)
        tiles._TILE = usual // 3
        tiled = deconv.deblur(blurry, kernel, prior=prior)
        tiles._TILE = usual
        print(f"{prior}: {psnr(tiled.image, whole):.1f} dB over {tiled.settings['tiles']} tiles")


_CROWDED = """
import sys, time, deconv
from skimage.data import camera
from tests.scenes import shake, shoot
sharp, blurry = shoot(camera()[:400, :400] / 255, shake(21), 0.01)
deconv.estimate_kernel(blurry, sharp=sharp)
print(flush=True), input()
start = time.perf_counter()
for _ in range(5 if sys.argv[1] == "pair" else 1):
    deconv.estimate_kernel(blurry, sharp=sharp if sys.argv[1] == "pair" else None)
print(time.perf_counter() - start)
"""


def bench_crowded():
    """Two searches at once, against one alone."""

    def seconds(job, count):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        runs = [
            subprocess.Popen([sys.executable, "-c", _CROWDED, job], **pipes) for _ in range(count)
        ]
        for run in runs:
            run.stdout.readline()
        for run in runs:
            print(file=run.stdin, flush=True)
        return max(float(run.communicate()[0]) for run in runs)

    for job in ("pair", "blind"):
        alone, both = seconds(job, 1), seconds(job, 2)
        print(f"{job}: {alone:.1f} s alone, {both / alone:.2f} times as long beside another")


def bench_batch():
    """Folders of 256² pictures with a known kernel, on one core and on two."""
    blurry = _photograph(1400, 1400, shake(15))[1]

    def row(count, cores):
        with TemporaryDirectory() as folder:
            for n in range(count):
                crop = blurry[5 * n : 5 * n + 256, 3 * n : 3 * n + 256, 1]
                write_image(Path(folder, "in", f"{n}.png"), Raster.flat(crop))
            command = [
                "taskset",
                "-c",
                f"0-{cores - 1}",
                *COMMAND,
                "batch",
                "in",
                "out",
                "--kernel",
                "disc:3",
            ]
            start, peak = time.perf_counter(), 0
            process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
            while process.poll() is None:
                with suppress(psutil.Error):
                    peak = max(
                        peak, sum(p.memory_info().rss for p in [process, *process.children()])
                    )
                time.sleep(0.2)
            assert process.returncode == 0
            return [count, cores, f"{time.perf_counter() - start:.1f}", f"{peak / 1e9:.2f}"]

    table(
        ["files", "cores", "seconds", "peak GB"],
        (row(*case) for case in ((20, 2), (200, 2), (200, 1))),
    )


class _Terminal:
    """The UI on a pseudo-terminal of 120×40."""

    def __init__(self, *arguments):
        import fcntl
        import pty
        import termios

        self.port, far = pty.openpty()
        fcntl.ioctl(far, termios.TIOCSWINSZ, struct.pack("4H", 40, 120, 0, 0))
        environment = os.environ | {"TERM": "xterm-256color"}
        self.process = subprocess.Popen(
            [*COMMAND, "tui", *arguments], stdin=far, stdout=far, stderr=far, env=environment
        )
        os.close(far)
        atexit.register(self.process.kill)  # or a failed run would slow every later benchmark

    def until(self, pattern):
        """The seconds until the pattern shows, and all that was drawn meanwhile."""
        start, drawn = time.perf_counter(), b""
        while not re.search(pattern, drawn[-200_000:]):
            assert time.perf_counter() - start < 40, pattern
            assert select.select([self.port], [], [], 40)[0], pattern
            drawn += os.read(self.port, 1 << 16)
        return time.perf_counter() - start, drawn

    def press(self, key, pattern):
        os.write(self.port, key)
        return self.until(pattern)[0]


def bench_tui():
    """The real program on a pseudo-terminal, with a 12-megapixel photograph."""
    blurry = _photograph(3000, 4000, shake(31))[1]
    alone = min(timed(lambda: deconv.estimate_kernel(blurry))[1] for _ in range(2))
    with TemporaryDirectory() as folder:
        write_image(path := Path(folder, "large.jpg"), Raster.flat(blurry))
        terminal = _Terminal(path)
        print(f"first screen: {terminal.until(b'Quit')[0]:.2f} s")
        terminal.until(b"restoring")
        print(f"cancel while restoring: {terminal.press(b'c', b'Cancelled'):.2f} s")
        first = terminal.press(b"r", b"trying")
        watched, drawn = terminal.until(b"restoring")
        watched += first
        frames = len(set(re.findall(rb"scale [\d.]+  step \d+  [\d.]+ s", drawn)))
        print(f"solve: {alone:.1f} s alone, {watched:.1f} s watched ({watched / alone:.2f})")
        print(f"{frames / watched:.1f} new frames a second")
        terminal.until(rb"restoring \d")
        for key in b"\t\t\t\t2":
            terminal.press(bytes([key]), b".")
            time.sleep(0.2)
        answer = terminal.press(b"\r", b"Strength: 2")
        print(f"a new strength shows in: {answer:.2f} s")
        start = time.perf_counter()
        terminal.press(b"q", rb"\x1b\[\?1049l")
        terminal.process.wait()
        print(f"quit: {time.perf_counter() - start:.2f} s, exit code {terminal.process.returncode}")
