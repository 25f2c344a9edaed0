"""Every option, declared once. Flags are made from these, so this module must load at once."""

import math
import shlex
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, Self

from deconv.errors import InputError, require_choice

Task = Literal["deblur", "denoise", "kernel", "combine"]
Size = int | Sequence[int] | None
ChannelAxis = int | Literal["auto"] | None
Region = tuple[int, int, int, int]
"""Left, top, width and height, in pixels."""
OwnDenoiser = Callable[[Any, float], Any]
"""Takes a tensor as (batch, channel, row, column) and its noise level, and returns its like."""

LARGEST_KERNEL = 151
MAX_MEGAPIXELS = 500.0
DEEPEST = 2000.0  # in µm: no objective with a mismatch that matters reaches further

# Each restoration method's class in deconv.imaging.restore, by the name that chooses it.
METHODS = {
    "richardson-lucy": "lucy:Lucy",
    "wiener": "wiener:Wiener",
}
PRIORS = {
    "network": "network:NetworkMethod",
    "student-t": "plug_and_play:PlugAndPlay",
    "tv": "total_variation:TotalVariationMethod",
    "dictionary": "plug_and_play:PlugAndPlay",
}
# And by the kind of picture that gets it unasked, or for the caller's own denoiser.
DEFAULT_METHODS = {
    "photon counts": "photon:Photons",
    "photograph": "two_priors:TwoPriors",
    "soft lens": "lens:LensMethod",
    "custom": "plug_and_play:CustomPlugAndPlay",
}

KNOWN, SEARCH, RESTORING, INPUT = "Known kernel (PSF)", "Finding the kernel", "Restoring", "Input"
COMPARING, IPALM = "Expert: classical methods", "Expert: the iPALM paper's blind model"
FRAMES = "Combining frames"
PANELS = FRAMES, KNOWN, SEARCH, RESTORING, INPUT, COMPARING, IPALM


@dataclass(frozen=True)
class Declaration:
    """An option's help, the panel that shows it, and the commands that take it.

    Attributes
    ----------
    metavar, parse : for a flag that is written as text, its form, and what reads that.
    """

    help: str
    panel: str
    commands: str
    choices: Collection[str] = ()
    metavar: str | None = None
    parse: Callable[[str], object] | None = None


def _option(default: Any, panel: str, commands: str, help: str, **more: Any) -> Any:
    return field(default=default, metadata={"as": Declaration(help, panel, commands, **more)})


def _region(text: str) -> Region:
    left, top, width, height = map(int, text.split(","))
    return left, top, width, height


def _mask_or_box(text: str) -> Path | Region:
    is_box = "," in text and not text.strip("0123456789,-+ ") and not Path(text).exists()
    return _region(text) if is_box else Path(text)


def _grid(text: str) -> tuple[int, int]:
    rows, columns = map(int, text.split(","))
    return rows, columns


def _numbers(text: str) -> tuple[float, ...]:
    return tuple(map(float, text.split(",")))


def _channel_axis(text: str) -> ChannelAxis:
    return "auto" if text.lower() == "auto" else None if text.lower() == "none" else int(text)


# fmt: off
@dataclass(frozen=True, kw_only=True)
class Options:
    """What the caller asked for. A field is also a flag, and None means "choose"."""

    kernel: tuple[str, ...] = _option(
        (), KNOWN, "deblur blur",
        "A file, or a folder of calibrations; "
        "a shape: gaussian:2, disc:4, motion:15,30, moffat:3,2.5 or airy:4; or optics: "
        "widefield:NA,WAVELENGTH_NM or the same after confocal:, spinning-disk: or two-photon:, "
        "or lightsheet:NA,WAVELENGTH_NM,SHEET_MICRONS. Repeat it for each channel.",
        metavar="KERNEL")
    depth: float | None = _option(
        None, KNOWN, "deblur blur", "For optics: the µm from the coverslip to the first plane.")
    kernel_oversampling: int = _option(
        1, KNOWN, "deblur blur", "How many of the kernel file's pixels span one of the picture's.")
    centre_kernel: bool = _option(
        False, KNOWN, "deblur blur", "Move the kernel's centre of mass to its centre.")

    size: Size = _option(
        None, SEARCH, "deblur kernel", "The kernel's side in pixels. It is found if left out.",
        metavar="PIXELS", parse=int)
    region: Region | None = _option(
        None, SEARCH, "deblur kernel", "The part of the picture to find the kernel in.",
        metavar="LEFT,TOP,WIDTH,HEIGHT", parse=_region)
    only: Path | Region | None = _option(
        None, SEARCH, "deblur kernel",
        "Find the blur in this part, and change nothing else. A mask is white there, "
        "and may be rough.",
        metavar="MASK|LEFT,TOP,WIDTH,HEIGHT", parse=_mask_or_box)
    refocus: bool = _option(
        False, SEARCH, "deblur kernel", "Also sharpen what is out of focus beside a sharp part.")
    grid: tuple[int, int] | None = _option(
        None, SEARCH, "deblur kernel",
        "Find a kernel for each cell of this grid. 1,1 allows only one kernel.",
        metavar="ROWS,COLUMNS", parse=_grid)
    per_channel: bool = _option(
        False, SEARCH, "kernel",
        "From a pair or the chart, find a kernel for each colour, to remove fringes.")
    force: bool = _option(
        False, SEARCH, "deblur kernel",
        "Take the best blind kernel even if it is uncertain, and keep a restoration even where it "
        "seems to do harm.")
    quick: bool = _option(
        False, SEARCH, "deblur kernel",
        "Try only the learned search for one kernel. That is sooner, and solves fewer pictures.")
    candidate: int | None = _option(
        None, SEARCH, "deblur kernel", "Take this blind kernel, counting from 1 for the best.")
    blind_method: str = _option(
        "auto", SEARCH, "deblur kernel",
        "How to find the kernel without a sharp picture. Points are stars or beads, and lens is "
        "for slight softness and colour fringes.",
        choices=("auto", "lens", "points", "ipalm", "ipalm-single-scale"))

    reference: int | None = _option(
        None, FRAMES, "combine", "The frame to line the others up with, counting from 0.")
    keep: float | None = _option(
        None, FRAMES, "combine", "The share of the frames to use, the best first, such as 0.2.")
    case: str = _option(
        "auto", FRAMES, "combine", "What the frames are, if deconv takes them for something else.",
        choices=("auto", "burst", "focus", "turbulence", "stars"))
    restore: bool = _option(
        True, FRAMES, "combine", "Sharpen the merged picture, or leave that to another program.")

    prior: str | OwnDenoiser | None = _option(
        None, RESTORING, "deblur denoise",
        "What sharp pictures are taken to look like. Volumes can only use tv.", choices=PRIORS)
    model: Path | None = _option(
        None, RESTORING, "deblur denoise", "Use your own prior, from deconv learn.")
    strength: float = _option(
        1.0, RESTORING, "deblur denoise combine", "Above 1 smooths more, and below 1 less.")
    amount: float = _option(
        1.0, RESTORING, "deblur denoise",
        "How much of the restoration to keep, from 0 to 1. The rest is the shot as it was.")
    sigma: float | None = _option(
        None, RESTORING, "deblur denoise blur",
        "The noise's standard deviation, in the picture's units or as a small share of white.")
    as_float: bool = _option(
        False, RESTORING, "deblur denoise combine",
        "Store floats, so that nothing is rounded or clipped.")
    noise: str = _option(
        "auto", RESTORING, "deblur blur",
        "The noise model. Poisson is for photon counts, as from stars and fluorescence.",
        choices=("auto", "gaussian", "poisson"))
    background: float | None = _option(
        None, RESTORING, "deblur", "The constant level under the photon counts.")

    linear: bool | None = _option(
        None, INPUT, "deblur kernel blur combine mtf",
        "Undo the sRGB curve and work in linear light, or do not. It is chosen for each picture.")
    mask: Path | None = _option(
        None, INPUT, "deblur denoise kernel", "An image that is not zero at the pixels to ignore.")
    voxel_size: tuple[float, ...] | None = _option(
        None, INPUT, "deblur kernel blur",
        "The picture's voxel size in µm, in place of its file's.",
        metavar="Z,Y,X", parse=_numbers)
    series: int | None = _option(
        None, INPUT, "deblur denoise kernel blur mtf",
        "Which of a file's images to use, from 0.")
    channel_axis: ChannelAxis = _option(
        "auto", INPUT, "deblur denoise kernel blur",
        "The colour axis of a plain array, or none for a stack.",
        metavar="NUMBER|none", parse=_channel_axis)
    max_megapixels: float = _option(
        MAX_MEGAPIXELS, INPUT, "deblur denoise kernel blur compare learn combine mtf",
        "Refuse a larger file. To deblur, OME-Zarr and plain TIFF are then read by parts.")
    device: str = _option(
        "auto", INPUT, "deblur denoise kernel blur learn example combine", "Where to compute.",
        choices=("auto", "cpu", "cuda", "mps"))

    method: str = _option(
        "auto", COMPARING, "deblur", "Run a classical deconvolution instead, to compare with.",
        choices=("auto", *METHODS))
    iterations: int | None = _option(
        None, COMPARING, "deblur", "The number of steps in the method's main loop.")
    inertia: bool = _option(False, COMPARING, "deblur", "Speed up Richardson-Lucy with inertia.")

    ipalm_lambda: float | None = _option(
        None, IPALM, "deblur kernel", "The weight of the fit: 1e6, or 1e5 from coarse to fine.")
    ipalm_theta: float | None = _option(
        None, IPALM, "deblur kernel", "The sharpness of the log penalty: 1e4.")
    ipalm_inertia: float | None = _option(
        None, IPALM, "deblur kernel", "Use this constant inertia in place of the dynamic one.")
    ipalm_caution: float | None = _option(
        None, IPALM, "deblur kernel", "What the kernel's step is divided by: 5.")
    ipalm_iterations: int | None = _option(
        None, IPALM, "deblur kernel", "The number of iterations at each scale.")
    # fmt: on

    def __post_init__(self) -> None:
        for name, value in self.changed().items():
            # torch knows more devices, such as cuda:1, and checks them itself.
            is_open = name == "device" or (name == "prior" and callable(value))
            if DECLARATIONS[name].choices and not is_open:
                require_choice(name.replace("_", " "), value, DECLARATIONS[name].choices)
        for name in ("strength", "iterations", "candidate"):
            if (number := getattr(self, name)) is not None and not 0 < number < math.inf:
                raise InputError(f"the {name} must be above 0, not {number}")
        counts = (1, 1) if self.grid is None else self.grid
        if len(counts) != 2 or not all(isinstance(n, Integral) and n > 0 for n in counts):
            raise InputError(f"the grid is its rows and columns, each at least 1, not {self.grid}")
        if self.only is not None and self.region:
            raise InputError("choose one of --only and --region")
        sizes = (1,) if self.voxel_size is None else self.voxel_size
        if not (0 < len(sizes) <= 3 and all(0 < size < math.inf for size in sizes)):
            raise InputError("the voxel size is Z,Y,X or Y,X in µm, with each above 0")
        if not 0 <= self.amount <= 1:
            raise InputError(f"the amount is from 0 to 1, not {self.amount}")
        if not 0 <= (self.sigma or 0) < math.inf:
            raise InputError(f"sigma must be 0 or more, not {self.sigma}")
        if not 0 <= (self.depth or 0) <= DEEPEST:
            raise InputError(f"the depth is in µm, from 0 to {DEEPEST:g}, not {self.depth}")
        if not 0 < (1 if self.keep is None else self.keep) <= 1:
            raise InputError(f"the share to keep is above 0 and at most 1, not {self.keep}")
        if (self.reference or 0) < 0:
            raise InputError(f"the reference counts from 0, so it cannot be {self.reference}")
        if not math.isfinite(self.background or 0):
            raise InputError(f"the background must be a number, not {self.background}")

    @property
    def files(self) -> list[Path]:
        """The inputs that these options name."""
        kernels = (path for path in map(Path, self.kernel) if path.name and path.exists())
        named = *kernels, self.model, self.mask, self.only
        return [path for path in named if isinstance(path, Path)]

    def with_whole_paths(self) -> Self:
        """For a worker, which may run in another folder."""
        files = self.files
        return replace(
            self,
            kernel=tuple(str(Path(k).absolute()) if Path(k) in files else k for k in self.kernel),
            model=self.model and self.model.absolute(),
            mask=self.mask and self.mask.absolute(),
            only=self.only.absolute() if isinstance(self.only, Path) else self.only,
        )

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        pairs = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in pairs if value != field.default}

    def without(self, names: Iterable[str]) -> Self:
        """With these options back at their defaults."""
        return replace(self, **{name: getattr(Options, name) for name in names})

    def without_search(self) -> Self:
        """The options for when the kernel is known."""
        return self.without(FOR_SEARCH)

    def only_for(self, command: str) -> Self:
        return self.without(DECLARATIONS.keys() - taken_by(command))

    def flags(self) -> str:
        """The command-line flags that give these options."""
        return shlex.join(word for item in self.changed().items() for word in _words(*item))


DECLARATIONS: dict[str, Declaration] = {f.name: f.metadata["as"] for f in fields(Options)}


def taken_by(command: str) -> list[str]:
    return [name for name, declared in DECLARATIONS.items() if command in declared.commands.split()]


def in_panels(*panels: str) -> list[str]:
    return [name for name, declared in DECLARATIONS.items() if declared.panel in panels]


FOR_SEARCH = frozenset(in_panels(SEARCH, IPALM)) - {"only", "force"}
"""The options that have no use once the kernel is known."""

FOR_FRAMES = frozenset(in_panels(FRAMES))


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def ignored(names: Iterable[str], reason: str) -> list[str]:
    """A warning for each option that was given, but has no effect."""
    return [f"{flag(name)} has no effect {reason}" for name in names]


def _words(name: str, value: object) -> list[str]:
    if isinstance(value, bool):
        return [flag(name if value else f"no_{name}")]
    if isinstance(value, tuple) and not DECLARATIONS[name].parse:
        return [word for each in value for word in (flag(name), each)]
    if isinstance(value, tuple):
        return [flag(name), ",".join(map(str, value))]
    return [flag(name), "none" if value is None else str(value)]
