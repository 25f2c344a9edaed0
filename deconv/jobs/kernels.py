"""Kernels between files and blurs."""

from dataclasses import replace
from pathlib import Path

import torch

from deconv.errors import blaming
from deconv.files.kernels import StoredKernels, read_kernels, write_kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.measured import prepare_kernel
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.results import KernelField, as_blur
from deconv.options import Options, ignored

_FOR_MEASURED_KERNELS = ("kernel_oversampling", "centre_kernel")


def load_blur(options: Options) -> tuple[Blur | None, list[str]]:
    """The blur that the options name, as a file or a shape, and notes about it."""
    given = [name for name in _FOR_MEASURED_KERNELS if name in options.changed()]
    if (name := options.kernel) is None:
        return None, ignored(given, "without --kernel")
    path = Path(name)
    if not path.exists() and name.partition(":")[0].isalpha() and ":" in name[2:]:
        return as_blur(kernel_from_shape(name))[0], ignored(given, "on a shape")
    stored = read_kernels(path)
    with blaming(path):
        if stored.doubt is not None:
            blur, notes = as_blur(KernelField(kernels=stored.kernels, frame=stored.frame))
            return replace(blur, doubt=stored.doubt), notes + ignored(given, "on deconv's own .npz")
        prepared = [
            prepare_kernel(
                kernel, oversampling=options.kernel_oversampling, centre=options.centre_kernel
            )
            for kernel in stored.kernels[0, 0]
        ]
    blur = Blur.of_channels([Blur.of(torch.from_numpy(kernel)) for kernel, _ in prepared])
    return blur, list(dict.fromkeys(note for _, notes in prepared for note in notes))


def save_blur(path: Path, found: object) -> list[str]:
    """Save a kernel, a blur or a result's. Returns a warning for anything dropped."""
    blur = as_blur(found)[0].to(torch.device("cpu"))
    stored = StoredKernels(blur.kernels.numpy(), blur.frame, blur.doubt)
    return write_kernels(path, stored, blur.central.numpy())
