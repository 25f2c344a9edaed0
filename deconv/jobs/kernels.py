"""From --kernel to a blur that suits the picture, and from a blur to a file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from deconv.errors import InputError, blaming
from deconv.files.kernels import StoredKernels, StoredLayers, read_kernels, write_kernels
from deconv.files.raster import Raster
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.layers import Layers
from deconv.imaging.blur.measured import prepare_kernel
from deconv.imaging.blur.named import is_name, named_blur
from deconv.imaging.estimate.points import kernel_from_beads
from deconv.imaging.results import KernelField, as_blur
from deconv.options import Options, ignored

_FOR_MEASURED_KERNELS = ("kernel_oversampling", "centre_kernel")
_FOR_ANY_KERNEL = (*_FOR_MEASURED_KERNELS, "depth")


def load_blur(options: Options, raster: Raster | None = None) -> tuple[Blur | None, list[str]]:
    """The blur that the options name for this picture, and notes about it.

    With no picture the files and shapes are only checked, and optics give None.
    """
    if not options.kernel:
        return None, _unused(options, "without --kernel")
    loaded = [_load(name, options, raster) for name in options.kernel]
    blurs = [blur for blur, _ in loaded if blur]
    if len(blurs) < len(loaded):
        return None, []
    if len(blurs) > 1:
        # Optics give a kernel for every channel, of which the flag's place picks one.
        picked = (
            is_name(name) and blur.channels == len(blurs)
            for name, blur in zip(options.kernel, blurs, strict=True)
        )
        blurs = [
            blur.channel(c) if own else blur
            for c, (blur, own) in enumerate(zip(blurs, picked, strict=True))
        ]
    return Blur.of_channels(blurs), list(
        dict.fromkeys(note for _, notes in loaded for note in notes)
    )


def _unused(options: Options, reason: str, names: Sequence[str] = _FOR_ANY_KERNEL) -> list[str]:
    return ignored((name for name in names if name in options.changed()), reason)


def _load(name: str, options: Options, raster: Raster | None) -> tuple[Blur | None, list[str]]:
    path, metadata = (
        Path(name),
        raster.metadata.with_voxel_size(options.voxel_size) if raster else None,
    )
    if is_name(name) and not path.exists():
        blur, notes = named_blur(name, metadata, raster.space if raster else (), options.depth)
        return blur, notes + _unused(options, "on a shape", _FOR_MEASURED_KERNELS)
    stored = read_kernels(path)
    with blaming(path):
        if stored.uncertainty is not None:
            blur, notes = as_blur(
                KernelField(kernels=stored.kernels, frame=stored.frame, by_depth=stored.by_depth)
            )
            blur, notes = (
                replace(
                    blur,
                    uncertainty=stored.uncertainty,
                    orientation=stored.orientation,
                    curved=stored.curved,
                    layers=_layers(stored.layers) if stored.layers else None,
                ),
                notes + _unused(options, "on deconv's own .npz"),
            )
        else:
            kernels, notes = _for_channels(stored, raster)
            prepared = [_prepared(kernel, options) for kernel in kernels]
            blur = Blur.of_channels([Blur.of(torch.from_numpy(kernel)) for kernel, _ in prepared])
            notes += [note for _, more in prepared for note in more]
            notes += _unused(options, "on a measured kernel", ["depth"])
        if metadata and options.kernel_oversampling == 1:
            blur, more = replace(blur, spacing=stored.spacing).at_spacing(metadata.spacing)
            notes += more
    return blur, notes


def _layers(stored: StoredLayers) -> Layers:
    each = (as_blur(KernelField(kernels=nodes, frame=stored.frame))[0] for nodes in stored.kernels)
    masks, overlay = (
        None if x is None else torch.from_numpy(x) for x in (stored.masks, stored.overlay)
    )
    return Layers(stored.frame, tuple(blur.kernels for blur in each), masks, stored.covers, overlay)


def _stored(layers: Layers) -> StoredLayers:
    masks, overlay = (None if x is None else x.numpy() for x in (layers.masks, layers.overlay))
    each = tuple(nodes.numpy() for nodes in layers.kernels)
    return StoredLayers(layers.frame, each, masks, layers.covers, overlay)


def _for_channels(stored: StoredKernels, raster: Raster | None) -> tuple[NDArray[Any], list[str]]:
    """The file's kernels as (channel, space...), settling what its format leaves open."""
    kernels = stored.kernels[0, 0]
    if stored.may_be_colour and (raster is None or raster.may_be_colour or raster.channels > 1):
        kernels = kernels[0]
    if len(kernels) > 1 and (kernels == kernels[0]).all():
        return kernels[:1], []
    if stored.is_colour and raster and raster.channels == 1:
        return kernels.mean(0, keepdims=True), [
            "the kernel's colours were averaged for a grey picture"
        ]
    return kernels, []


def _prepared(kernel: NDArray[Any], options: Options) -> tuple[NDArray[np.float32], list[str]]:
    notes = []
    if kernel.ndim not in (2, 3):
        raise InputError(f"a kernel needs 2 or 3 axes, not the shape {kernel.shape}")
    if found := kernel_from_beads(kernel):
        kernel = found.kernel.double().numpy()
        notes = [f"the kernel file shows beads, so one PSF was fitted to {len(found.points)}"]
    prepared, more = prepare_kernel(
        kernel, oversampling=options.kernel_oversampling, centre=options.centre_kernel
    )
    return prepared, notes + more


def save_blur(path: Path, found: object) -> list[str]:
    """Save a kernel, a blur or a result's. Returns a warning for anything dropped."""
    blur = as_blur(found)[0].to(torch.device("cpu"))
    stored = StoredKernels(
        blur.kernels.numpy(),
        blur.frame,
        blur.uncertainty,
        blur.spacing,
        blur.orientation,
        blur.curved,
        by_depth=None if blur.by_depth is None else blur.by_depth.numpy(),
        layers=_stored(blur.layers) if blur.layers else None,
    )
    return write_kernels(path, stored, blur.central.numpy())
