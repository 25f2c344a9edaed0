"""What the public functions return."""

from dataclasses import dataclass, field
from typing import Any

from deconv.imaging.blur import kernels
from deconv.imaging.picture.picture import as_tensor
from deconv.progress import Status


@dataclass(frozen=True, kw_only=True)
class PairFit:
    """How a blurry picture relates to a sharp one: blurry ≈ gain · (kernel ∗ sharp) + offset.

    Attributes
    ----------
    shift : whole pixels along each axis by which the scene moved from sharp to blurry.
    rotation, zoom : of the blurry picture, in degrees anticlockwise and as a ratio.
    gain, offset : the exposure, with integer pictures taken as 0 to 1.
    outlier_share : the share of pixels more than three deviations from the model.
    explained : the share of the other pixels' variance that the model explains.
    """

    shift: tuple[int, ...]
    rotation: float
    zoom: float
    gain: float
    offset: float
    outlier_share: float
    explained: float


@dataclass(frozen=True, kw_only=True)
class KernelResult:
    """A kernel, and how it was found.

    Attributes
    ----------
    kernel : non-negative, summing to 1, for true convolution, with its centre at `size // 2`.
    settings : the values that were used, whether given or chosen.
    history : the objective after each step of the last stage.
    residual : what the model leaves unexplained in the part of the picture that was used.
    pair : the fit to the sharp picture, if there was one.
    """

    kernel: Any
    status: Status
    settings: dict[str, Any]
    warnings: tuple[str, ...] = ()
    history: tuple[float, ...] = field(default=(), repr=False)
    residual: Any = field(default=None, repr=False)
    pair: PairFit | None = None

    @property
    def extent(self) -> tuple[int, ...]:
        """Pixels along each axis that hold 98% of the kernel's mass."""
        return kernels.extent(as_tensor(self.kernel, "kernel"))

    @property
    def fwhm(self) -> tuple[float, ...]:
        """The full width at half maximum along each axis, in pixels."""
        return kernels.full_width_half_maximum(as_tensor(self.kernel, "kernel"))


@dataclass(frozen=True, kw_only=True)
class ImageResult:
    """A restored picture, and how it was made.

    Attributes
    ----------
    image : in the input's shape and units.
    kernel : the kernel that was used, or None after `denoise`.
    settings : the values that were used, whether given or chosen.
    """

    image: Any
    kernel: Any
    status: Status
    settings: dict[str, Any]
    warnings: tuple[str, ...] = ()
