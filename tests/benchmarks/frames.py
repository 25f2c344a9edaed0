"""Several frames: quality on the test scenes, cost, and the choice of solver."""

from itertools import islice

import numpy as np
import torch

import deconv
from deconv.operators.convolution import FourierGrid, power
from deconv.options import Options
from deconv.penalties import NonNegative
from deconv.pipelines.combining import clips
from deconv.solvers import BlockProblem, DynamicInertia, Palm, minimise
from deconv.solvers.conjugate import conjugate_gradients
from deconv.solvers.reporter import Reporter
from tests.benchmarks.common import fft_unit, gain, grey, in_fresh_process, table, timed
from tests.benchmarks.unseen import SUMMARY, summary, unseen_scenes
from tests.scenes import (
    dead_leaves,
    hand_held,
    photograph,
    shake,
    shaky_clip,
    through_air,
    to_bytes,
)


def bench_frames(data):
    """Every ninth test scene: the lead of combining over deblurring the sharpest frame alone."""
    leads = {"five hand-held shots": [], "40 frames through turbulence": []}
    for n, scene in enumerate(islice(unseen_scenes(data), 0, None, 9)):
        plain = grey(scene)[:256, :256]
        sets = hand_held(scene, 5, n), (plain, [to_bytes(x) for x in through_air(plain, 40, n)])
        for found, (truth, frames) in zip(leads.values(), sets, strict=True):
            result = deconv.combine(frames, reference=0 if len(frames) == 5 else None)
            alone = deconv.deblur(frames[result.settings["reference"]]).image
            found.append(gain(result.image, alone, truth))
    table(SUMMARY, (summary(*item) for item in leads.items()))


def bench_clip(data):
    """Twenty frames of a shaky pan over three test scenes: the gain, and the flicker."""

    def row(seed, scene):
        truths, frames = shaky_clip(scene[:300], 20, seed)
        restorer = clips.ClipRestorer(Options())
        (restored, seconds), unit = (
            timed(
                lambda: [
                    x
                    for group in clips.groups(frames)
                    for x in restorer.restored(group, Reporter())
                ]
            ),
            fft_unit(),
        )
        restored = [old if new is None else new for old, new in zip(frames, restored, strict=True)]
        gains = [gain(*each) for each in zip(restored, frames, truths, strict=True)]
        ours, sharp = (abs(np.diff(x, axis=0)).mean() for x in (np.array(restored) / 255, truths))
        return [seed, f"{np.mean(gains):.1f}", f"{ours / sharp:.2f}", round(seconds / unit / 20)]

    header = ["scene", "mean gain, dB", "change against the sharp clip's", "FFT units a frame"]
    table(header, (row(*item) for item in enumerate(islice(unseen_scenes(data), 0, None, 18))))


def _stream(count):
    """The same few frames over and over cost as much as new ones."""
    scene = np.tile(dead_leaves(160, 0)[..., 1], (3, 4))
    few = [to_bytes(frame) for frame in through_air(scene, 20)]
    return timed(lambda: deconv.combine(few[n % 20] for n in range(count)))[1] / fft_unit() / count


def bench_long_sequence():
    """Frames of 640×480 through turbulence, from a generator."""
    rows = ((count, in_fresh_process(_stream, count)) for count in (200, 2000))
    header = ["frames", "FFT units a frame", "peak GB"]
    table(header, ([count, f"{units:.1f}", f"{peak:.2f}"] for count, (units, _, peak) in rows))


def _large_burst(count):
    scene = dead_leaves(520, 0).astype("f4").repeat(2, 0).repeat(2, 1)
    tiles = [photograph(scene, shake(41, n), seed=n)[1] for n in range(count)]
    frames = [np.tile(tile, (3, 4, 1)) for tile in tiles]
    return timed(lambda: deconv.combine(frames))[1]


def bench_large_burst():
    """Ten frames of 12 megapixels, against a blind deblur of one."""
    (one, _, _), (ten, _, peak) = (in_fresh_process(_large_burst, count) for count in (1, 10))
    print(f"{ten:.0f} s, which is {ten / one:.1f} times one frame's, in {peak:.2f} GB")


class _SumOverFrames(BlockProblem):
    """The mean over frames of ½‖mᵢ(kᵢ ∗ x − yᵢ)‖², where each frame has a tenth masked."""

    penalties = (NonNegative(),)

    def __init__(self, count):
        self.grid, self.samples = FourierGrid((256, 256)), count
        each = torch.from_numpy(np.stack([shake(21, n) for n in range(count)])).float()
        self.transfers, self.masks = self.grid.transfer(each), torch.ones(count, 256, 256)
        for n, mask in enumerate(self.masks):
            mask[(at := 37 * n % 176) : at + 80, 176 - at : 256 - at] = 0
        scene = torch.from_numpy(dead_leaves(256, 0)[..., 1]).float()
        self.frames = self.blurred(scene) + 0.01 * torch.randn(count, 256, 256)

    def blurred(self, x, batch=None):
        return self.grid.inverse(self.grid.forward(x) * self.transfers[_all_or(batch)])

    def pulled(self, misfits, batch=None):
        spectra = self.grid.forward(misfits * self.masks[_all_or(batch)])
        return self.grid.inverse((spectra * self.transfers[_all_or(batch)].conj()).mean(0))

    def smooth(self, blocks, batch=None):
        misfits = self.blurred(blocks[0], batch) - self.frames[_all_or(batch)]
        return (misfits * self.masks[_all_or(batch)]).square().sum((1, 2)).mean() / 2

    def gradient(self, index, blocks, batch=None):
        return self.pulled(self.blurred(blocks[0], batch) - self.frames[_all_or(batch)], batch)

    def lipschitz(self, index, blocks, batch=None):
        return torch.tensor(1.0)


def _all_or(batch):
    return slice(None) if batch is None else batch


def bench_frame_solvers():
    """64 blurry frames: three preconditioned steps on full gradients, and the time to match."""
    problem = _SumOverFrames(64)
    grid, start = problem.grid, problem.frames[0]
    inverse = 1 / (power(problem.transfers).mean(0) + 1e-4)
    step, seconds = timed(
        lambda: conjugate_gradients(
            lambda x: problem.pulled(problem.blurred(x)),
            -problem.gradient(0, (start,)),
            lambda x: grid.inverse(grid.forward(x) * inverse),
            3,
        )
    )
    level = float(problem.smooth(((start + step).clamp_min(0),)))
    solvers = {
        "iPALM": Palm(DynamicInertia()),
        "iSPALM-SARAH": Palm(DynamicInertia(0.5), "sarah", batch_size=4),
    }
    rows = [["conjugate gradients", seconds]]
    for name, solver in solvers.items():
        history = minimise(problem, (start,), solver, iterations=40).history
        rows.append([name, history.seconds_to_reach(level)])
    table(["solver", "seconds"], ([name, f"{seconds:.2f}"] for name, seconds in rows))
