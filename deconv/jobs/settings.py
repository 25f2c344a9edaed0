"""Everything that a job can be told. A field is also the command line's flag of that name."""

import shlex
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Literal

from deconv.errors import InputError
from deconv.options import (
    MAX_MEGAPIXELS,
    BlindMethod,
    ChannelAxis,
    Device,
    NoiseModel,
    Prior,
    Region,
    RestoreMethod,
)

Task = Literal["deblur", "denoise", "kernel"]
_ENDINGS = {"deblur": "deblurred", "denoise": "denoised", "blur": "blurred"}


@dataclass(frozen=True, kw_only=True)
class Settings:
    kernel: str | None = None
    kernel_oversampling: int = 1
    centre_kernel: bool = False

    size: int | None = None
    region: str | None = None
    blind_method: BlindMethod = "auto"
    ipalm_lambda: float | None = None
    ipalm_theta: float | None = None
    ipalm_inertia: float | None = None
    ipalm_caution: float | None = None
    ipalm_iterations: int | None = None

    prior: Prior | None = None
    model: Path | None = None
    strength: float = 1.0
    sigma: float | None = None
    as_float: bool = False

    noise: NoiseModel = "auto"
    background: float | None = None
    method: RestoreMethod = "auto"
    iterations: int | None = None
    inertia: bool = False

    linear: bool = False
    mask: Path | None = None
    channel_axis: str = "auto"
    max_megapixels: float = MAX_MEGAPIXELS
    device: Device = "auto"

    @property
    def parsed_region(self) -> Region | None:
        if self.region is None:
            return None
        try:
            left, top, width, height = map(int, self.region.split(","))
        except ValueError:
            raise InputError(
                f"write the region as LEFT,TOP,WIDTH,HEIGHT, not {self.region}"
            ) from None
        return left, top, width, height

    @property
    def parsed_channel_axis(self) -> ChannelAxis:
        if self.channel_axis.lower() in ("auto", "none"):
            return "auto" if self.channel_axis.lower() == "auto" else None
        try:
            return int(self.channel_axis)
        except ValueError:
            raise InputError(
                f"the channel axis is a number or none, not {self.channel_axis}"
            ) from None

    @property
    def files(self) -> list[Path]:
        """The inputs that these settings name."""
        kernel = Path(self.kernel) if self.kernel and Path(self.kernel).is_file() else None
        return [path for path in (kernel, self.model, self.mask) if path]

    def without_search(self) -> "Settings":
        """The settings for when the kernel is known."""
        return replace(self, **{name: getattr(Settings, name) for name in SEARCH_SETTINGS})

    def changed(self) -> dict[str, object]:
        """The settings that differ from their defaults."""
        pairs = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in pairs if value != field.default}

    def flags(self) -> str:
        """The command-line flags that give these settings."""
        words = []
        for name, value in self.changed().items():
            words += [flag(name)] if value is True else [flag(name), str(value)]
        return shlex.join(words)


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split())


INPUT_SETTINGS = _names("mask channel_axis max_megapixels device")
KERNEL_FILE_SETTINGS = _names("kernel kernel_oversampling centre_kernel")
IPALM_SETTINGS = _names("ipalm_lambda ipalm_theta ipalm_inertia ipalm_caution ipalm_iterations")
SEARCH_SETTINGS = ("size", "region", "blind_method", *IPALM_SETTINGS)
PRIOR_SETTINGS = _names("prior model strength sigma as_float")
TASK_SETTINGS: dict[Task, tuple[str, ...]] = {
    "deblur": tuple(field.name for field in fields(Settings)),
    "denoise": (*PRIOR_SETTINGS, *INPUT_SETTINGS),
    "kernel": (*SEARCH_SETTINGS, "linear", *INPUT_SETTINGS),
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def default_output(source: Path, job: str, suffix: str) -> Path:
    """A name in the current folder, after the input's."""
    return Path(f"{source.stem}_{_ENDINGS.get(job, job)}{suffix}")
