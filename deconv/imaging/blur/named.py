"""Blurs that are given by name: shapes, and microscopes."""

from collections.abc import Sequence

import torch

from deconv.errors import blaming
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.optics import MICROSCOPES, described, microscope_kernel
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.metadata import Metadata, Optics


def is_name(text: str) -> bool:
    """Whether this reads as a name with numbers, and not as a path such as C:\\psf.tif."""
    return text.lower() in MICROSCOPES or (text.partition(":")[0].isalpha() and ":" in text[2:])


def named_blur(text: str, metadata: Metadata | None, shape: Sequence[int]) -> Blur | None:
    """For a picture of `shape`. A microscope's is None until there is a picture to fit it to."""
    kind = text.partition(":")[0].lower()
    if kind not in MICROSCOPES:
        return Blur.of(torch.from_numpy(kernel_from_shape(text)).float())
    with blaming(text):
        if metadata is None:
            described(text, Optics(aperture=0.5, emission=500))
            return None
        each = [described(text, stated) for stated in metadata.optics or [Optics()]]
        each = each if len(set(each)) > 1 else each[:1]
        kernels = [microscope_kernel(kind, optics, metadata.spacing, shape) for optics in each]
    return Blur.of_channels([Blur.of(torch.from_numpy(kernel).float()) for kernel in kernels])
