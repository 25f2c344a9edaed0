"""Blur that changes at an edge: real pairs, and simulated subjects of the test scenes."""

from tempfile import TemporaryDirectory

import numpy as np

import deconv
from deconv.imaging.blur.shapes import kernel_from_shape
from tests.benchmarks.common import gain, in_fresh_process, read, table
from tests.benchmarks.unseen import SUMMARY, summary, unseen_scenes
from tests.scenes import blob, gain_within, layered, to_bytes

NO_BLUR = np.ones((1, 1))


def _gains(data, kind, **options):
    for path in sorted((data / "local").glob(f"{kind}*_blurry.webp")):
        shot, truth = (
            to_bytes(read(path)),
            read(path.with_name(path.name.replace("blurry", "sharp"))),
        )
        yield gain(deconv.deblur(shot, **options).image, shot, truth)


def bench_streets(data):
    """Averaged video frames of streets, with people and parallax."""
    table(SUMMARY, [summary("no settings", list(_gains(data, "video")))])


def bench_depth(data):
    """Real defocus that changes with depth."""
    ways = {"--refocus": {"refocus": True}, "no settings": {}}
    rows = (
        summary(f"{kind}, {name}", list(_gains(data, kind, **options)))
        for kind in ("lightfield", "lens")
        for name, options in ways.items()
    )
    table(SUMMARY, rows)


def bench_subjects(data):
    """A part of each second test scene moves by 8 to 26 px before the next, which is sharp."""
    scenes, rng = [scene[:320, :320] for scene in unseen_scenes(data)], np.random.default_rng(0)
    gains = {}
    for n, (subject, ground) in enumerate(zip(scenes[::2], scenes[1::2], strict=False)):
        line = kernel_from_shape(f"motion:{rng.uniform(8, 26)},{rng.uniform(0, 180)}")
        outside = blob((320, 320), 95, n)
        truth, shot = layered(subject, ground, outside < 0, (line, NO_BLUR), seed=n)
        for name, options in {"by itself": {}, "marked": {"only": outside < 10}}.items():
            image = deconv.deblur(shot, **options).image
            for part, where in {"the subject": outside < 0, "behind it": outside > 24}.items():
                gains.setdefault(f"{part}, {name}", []).append(
                    gain_within(where, image, shot, truth)
                )
    table(SUMMARY, (summary(*item) for item in gains.items()))


def _restore(path):
    return deconv.deblur(np.load(path)).settings.get("layers", 0)


def bench_layers_cost(data):
    """Blind, on a collage of test scenes with one motion, and with another for a subject in it."""
    scenes = [scene[:320, :320] for scene in unseen_scenes(data)]

    def row(name, rows, columns, zoom):
        cells = [scenes[n % len(scenes)] for n in range(rows * columns)]
        collage = np.vstack([np.hstack(cells[n::rows]) for n in range(rows)])
        collage = collage.repeat(zoom, 0).repeat(zoom, 1).astype("f4")
        inside, runs = blob(collage.shape[:2], 0.3 * len(collage)) < 0, []
        lines = [
            kernel_from_shape(f"motion:{n * zoom},{angle}") for n, angle in ((17, 20), (11, 100))
        ]
        with TemporaryDirectory() as folder:
            for kernels in ([lines[1]] * 2, lines):
                np.save(path := f"{folder}/shot.npy", layered(collage, collage, inside, kernels)[1])
                runs.append(in_fresh_process(_restore, path))
        (_, uniform, _), (count, seconds, peak) = runs
        return [name, count, round(uniform, 1), round(seconds / uniform, 2), round(peak, 2)]

    header = ["megapixels", "layers", "seconds with one blur", "times that with two", "peak GB"]
    table(header, (row(*case) for case in ((0.6, 2, 3, 1), (12, 5, 6, 2))))
