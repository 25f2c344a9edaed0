"""Take the blur out of pictures: `estimate_kernel`, `deblur`, `denoise` and `combine`."""

from importlib import import_module
from typing import TYPE_CHECKING

from deconv.errors import InputError
from deconv.progress import Progress, Status

if TYPE_CHECKING:
    from deconv.api import combine, deblur, denoise, estimate_kernel
    from deconv.imaging.blind.ipalm import IpalmSettings
    from deconv.imaging.results import ImageResult, KernelField, KernelResult

__all__ = [
    "ImageResult",
    "InputError",
    "IpalmSettings",
    "KernelField",
    "KernelResult",
    "Progress",
    "Status",
    "combine",
    "deblur",
    "denoise",
    "estimate_kernel",
]


def __getattr__(name: str) -> object:
    """Load torch on first use, so that the command line starts at once."""
    if name in __all__:
        return getattr(import_module("deconv.api"), name)
    raise AttributeError(f"module 'deconv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
