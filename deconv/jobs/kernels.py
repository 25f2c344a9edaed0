"""From --kernel to a blur that suits the picture, and from a blur to a file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray

from deconv.errors import blaming
from deconv.files.disk import is_store
from deconv.files.kernels import StoredKernels, StoredLayers, read_kernels, write_kernels
from deconv.files.lenses import Lens
from deconv.files.raster import Raster
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.layers import Layers
from deconv.imaging.blur.named import is_name, named_blur
from deconv.imaging.given import given_blur
from deconv.imaging.results import KernelField, KernelResult, as_blur
from deconv.jobs.calibrations import calibration_for, read_calibrations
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
    if path.is_dir() and not is_store(path):
        return _from_folder(path, options, raster)
    stored = read_kernels(path)
    with blaming(path):
        if stored.is_whole:
            blur, notes = as_blur(
                KernelField(
                    kernels=stored.kernels, frame=_frame(stored, raster), by_depth=stored.by_depth
                )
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
            prepared = [given_blur(kernel, options) for kernel in kernels]
            blur = Blur.of_channels([each for each, _ in prepared])
            blur = replace(blur, uncertainty=stored.uncertainty)
            notes += [note for _, more in prepared for note in more]
            notes += _unused(options, "on a measured kernel", ["depth"])
        if metadata and options.kernel_oversampling == 1:
            blur, more = replace(blur, spacing=stored.spacing).at_spacing(metadata.spacing)
            notes += more
    return blur, notes


def _from_folder(
    folder: Path, options: Options, raster: Raster | None
) -> tuple[Blur | None, list[str]]:
    calibrations = read_calibrations(folder)
    if raster is None:
        return None, []
    path, note = calibration_for(Lens.of(raster), calibrations)
    blur, notes = _load(str(path), options, raster) if path else (Blur.of(torch.ones(1, 1)), [])
    return blur, [note, *notes]


def _frame(stored: StoredKernels, raster: Raster | None) -> tuple[int, int] | None:
    """One kernel belongs to a frame only if it is a camera's own. A shake is as wide in a crop."""
    if stored.frame or not stored.lens:
        return stored.frame
    same_camera = raster and stored.lens.camera and Lens.of(raster).camera == stored.lens.camera
    return stored.lens.frame if same_camera else None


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


def default_suffix(result: KernelResult) -> str:
    """The simplest format that holds all of it."""
    blur = as_blur(result)[0]
    if blur.grid != (1, 1) or blur.layers or blur.by_depth is not None or result.fine:
        return ".npz"
    return (
        ".npz"
        if result.pair and blur.channels > 1
        else ".tif"
        if blur.axes == 3 or blur.channels > 1
        else ".png"
    )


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


def save_blur(path: Path, found: object, shot: Raster | None = None) -> list[str]:
    """Save a kernel, a blur or a result's. Returns a warning for anything dropped.

    What a pair or the chart measured keeps the lens of the `shot`, as a calibration.
    """
    measured = found if isinstance(found, KernelResult) and found.pair else None
    lens, fine = Lens.of(shot) if measured and shot else None, measured and measured.fine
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
        lens=lens if lens and lens.camera else None,
        fine=fine.kernels if fine else None,
        oversampling=fine.oversampling if fine else 1,
    )
    return write_kernels(path, stored, blur.central.numpy())
