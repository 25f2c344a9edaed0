"""Lucky imaging, place by place: the mean of each part's sharpest moments, moved into place."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from deconv.imaging.frames.flow import FlowTo, band_passed, warped
from deconv.imaging.frames.sequence import ANOTHER_SCENE, Reader
from deconv.imaging.pair.agreement import agreement
from deconv.imaging.pair.guesses import best_shift
from deconv.imaging.picture.filters import block_mean, fill_holes, gaussian_blur, luminance, resize
from deconv.imaging.results import FrameFacts
from deconv.operators.convolution import extend, window
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

USUAL_SHARE = 0.6  # of the frames: the weights by place do most of the choosing
MOST_FRAMES = 150  # more hardly lower the noise, and are less sharp

_TEMPLATE_FRAMES = 40  # the mean of their warps is nearly none
_SHIFTED_SIDE = 200  # a frame's shift is found in a copy of about this size
_LEAST_AGREEMENT = 0.4  # of two frames' slopes, if they show the same scene
_CELL = 4  # sharpness is measured in cells of this many pixels a side,
_WINDOW = 3.0  # and averaged with this deviation, in cells
_CHOOSINESS = 3.0  # the power of a place's detail that its weight grows with


def _placed(
    read: Reader, facts: Sequence[FrameFacts], chosen: Sequence[int], target: Tensor
) -> Iterator[tuple[FrameFacts, Tensor]]:
    """The frames that show the `target`, in its units. Their facts have their shifts."""
    factor = max(1, min(target.shape) // _SHIFTED_SIDE)
    small = block_mean(target, factor)
    for index, picture in read(set(chosen)):
        frame, about = fill_holes(picture.read()), facts[index]
        frame = extend(frame[window(target.shape)], target.shape, (0, 0))
        if about.shift is None:
            grey = block_mean(luminance(frame), factor)
            down, across = best_shift(grey[None], small)[1]
            moved, inside = warped(grey[None], grey.new_tensor([down, across])[:, None, None])
            calm = gaussian_blur(torch.stack([moved[0], small]), 2)
            about.shift = down * factor, across * factor
            if agreement(calm[0], calm[1], inside.expand_as(small)) < _LEAST_AGREEMENT:
                about.left_out = ANOTHER_SCENE
        if not about.left_out:
            yield about, frame


def _detail(grey: Tensor) -> Tensor:
    calm = gaussian_blur(grey, 0.8)
    bends = calm - gaussian_blur(calm, 1.0)
    return gaussian_blur(block_mean(bends.square_(), _CELL), _WINDOW).clamp_min_(0)


def merged(
    read: Reader,
    facts: Sequence[FrameFacts],
    chosen: Sequence[int],
    first: Tensor,
    reporter: Reporter,
) -> Tensor:
    """From the `chosen` frames, the best first, framed as `first`."""
    grey, early = luminance(first), chosen[:_TEMPLATE_FRAMES]
    total, count = grey * 1e-3, torch.full_like(grey, 1e-3)
    for done, (about, frame) in enumerate(_placed(read, facts, early, grey)):
        moved, inside = warped(luminance(frame)[None], grey.new_tensor(about.shift)[:, None, None])
        total, count = total.addcmul_(moved[0], inside), count.add_(inside)
        if reporter.part(0, 0.15, "lining up")(Progress(fraction=done / len(early))):
            break
    template = total / count
    flow_to, usual = FlowTo(band_passed(template)), _detail(grey)
    usual = usual + 0.05 * usual.mean() + 1e-12
    total, count = first * 1e-12, torch.full_like(grey, 1e-12)
    for done, (about, frame) in enumerate(_placed(read, facts, chosen, grey), 1):
        assert about.shift is not None
        frame = frame * _gain(luminance(frame), grey, about.shift)
        moved, inside = warped(frame, flow_to(band_passed(luminance(frame)), about.shift))
        ratio = ((_detail(luminance(moved)) + 0.02 * usual) / usual).clamp_max_(20)
        weight = resize(ratio.pow_(_CHOOSINESS), grey.shape).mul_(inside)
        total, count = total.addcmul_(moved, weight), count.add_(weight)
        about.weight = float(weight[::4, ::4].median())
        shown = Progress(iteration=done, fraction=done / len(chosen), picture=total / count)
        if reporter.part(0.15, 1, "stacking")(shown):
            break
    return total / count


def _gain(frame: Tensor, target: Tensor, shift: tuple[float, float]) -> Tensor:
    """Haze and thin cloud dim some frames."""
    flow = frame.new_tensor(shift)[:, None, None] / _CELL
    moved, inside = warped(block_mean(frame, _CELL)[None], flow)
    means = ((x * inside).sum().abs() + 1e-9 for x in (block_mean(target, _CELL), moved[0]))
    return (next(means) / next(means)).clamp(0.25, 4)
