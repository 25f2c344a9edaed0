"""From the kernel that a caller gives to a blur, alike for a file and for an array."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.measured import prepare_kernel
from deconv.imaging.picture.arrays import as_tensor
from deconv.imaging.points.search import kernel_from_beads
from deconv.imaging.results import ImageResult, KernelField, KernelResult, as_blur
from deconv.options import Options


@dataclass(frozen=True)
class _OfChannels:
    kernels: Sequence[object]


def one_of(kernel: object, channel_kernels: Sequence[object] | None) -> object:
    """The kernel, or the channels' kernels, as one value for `given_blur`."""
    if channel_kernels is None:
        return kernel
    if kernel is not None or not len(channel_kernels):
        raise InputError("give either a kernel, or channel_kernels with one for each channel")
    return _OfChannels(channel_kernels)


def _measured(kernel: NDArray[Any], options: Options) -> tuple[Blur, list[str]]:
    notes = []
    if kernel.ndim not in (2, 3) or not kernel.size:
        raise InputError(f"a kernel needs 2 or 3 axes, not the shape {kernel.shape}")
    if found := kernel_from_beads(kernel):
        kernel = found.kernel.double().numpy()
        notes = [f"the kernel shows beads, so one PSF was fitted to {len(found.points)}"]
    prepared, more = prepare_kernel(
        kernel, oversampling=options.kernel_oversampling, centre=options.centre_kernel
    )
    return Blur.of(torch.from_numpy(prepared)), notes + more


def given_blur(given: object, options: Options) -> tuple[Blur, list[str]]:
    """With notes on what was done. A plain array may be a measurement, and is prepared as one."""
    if isinstance(given, Blur | KernelField | KernelResult | ImageResult):
        return as_blur(given)
    if isinstance(given, _OfChannels):
        blurs, notes = zip(*(given_blur(each, options) for each in given.kernels), strict=True)
        return Blur.of_channels(blurs), [*dict.fromkeys(note for some in notes for note in some)]
    return _measured(as_tensor(given, "kernel").cpu().double().numpy(), options)
