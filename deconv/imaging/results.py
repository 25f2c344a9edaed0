"""What the public functions return."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.layers import Layers
from deconv.imaging.blur.maps import BlurMap
from deconv.imaging.blur.mtf import Curve, curves_of, middle_psf
from deconv.imaging.blur.outline import Outline
from deconv.imaging.picture.arrays import as_tensor, like
from deconv.imaging.picture.metadata import Spacing
from deconv.imaging.picture.tone import NO_CURVE, SRGB, ToneCurve
from deconv.progress import Status, worst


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
    moved_share : the share of the picture that was left out, because it moved or has another depth.
    """

    shift: tuple[int, ...]
    rotation: float
    zoom: float
    gain: float
    offset: float
    outlier_share: float
    explained: float
    moved_share: float = 0.0


@dataclass(frozen=True, kw_only=True)
class FinePsf:
    """A camera's PSF, with the square of its pixels, on a grid `oversampling` times as fine.

    `kernels` is a NumPy array with the axes of a `KernelField`'s. Sharpening makes it negative.
    """

    kernels: Any = dataclasses.field(repr=False)
    oversampling: int


@dataclass(frozen=True, kw_only=True)
class KernelField:
    """A kernel for each place and channel.

    Attributes
    ----------
    kernels : with the axes (row of nodes, column of nodes, channel, space...). The nodes lie in
        the middles of equal cells, and one channel stands for all.
    frame : the picture's rows and columns, if there are several nodes.
    by_depth : (node, channel, space...) from a volume's first plane to its last, if the kernel
        changes on the way.
    """

    kernels: Any
    frame: tuple[int, int] | None = None
    by_depth: Any = None


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """A blur that a blind search proposed, the gain in dB that is expected, and its deviation."""

    source: str
    gain: float
    blur: Blur = dataclasses.field(repr=False)
    deviation: float | None = None

    @property
    def kernel(self) -> Any:
        """As a NumPy array. Of a field, the central one."""
        return self.blur.central.cpu().numpy()


@dataclass(frozen=True, kw_only=True)
class KernelResult:
    """A kernel, and how it was found.

    Attributes
    ----------
    kernel : non-negative, summing to 1, for true convolution, with its centre at `size // 2`.
    settings : the values that were used, whether given or chosen.
    history : the objective after each step of the last stage.
    residual : what the model leaves unexplained in the part of the picture that was used.
    widths : (point, axis): the full width at half maximum of each of those, in pixels.
    field : every kernel, if they differ by place or channel. `kernel` is then the central one,
        averaged over the channels.
    points : the places of the stars or beads that were used. `residual` is then their picture.
    verdict : of a blind search: "solved", "sharp", "soft", "unsolved", "blank" or "forced".
        Unless it is the first or the last, `kernel` is no blur.
    candidates : all that the blind searches found, the best first.
    layers : if the blur changes at an edge, what `deblur` needs of the parts. `kernel` and
        `field` are then those of the main blurred part.
    pair : the fit to the sharp picture, if there was one.
    moved : true where the `residual` was left out of a pair's fit, because it did not fit.
    fine : the PSF on a finer grid, if the sharp picture was finer than the blurry one.
    mtf50_error : how far off `mtf50` is at most, nine times in ten, if that is known.
    uncertainty : how wrong the kernel may be: near 0 if measured, about 1 if blind, and up to 2.
    curve : the tone curve that was undone to find it, if that was decided.
    """

    kernel: Any
    status: Status
    settings: dict[str, Any]
    warnings: tuple[str, ...] = ()
    history: tuple[float, ...] = dataclasses.field(default=(), repr=False)
    residual: Any = dataclasses.field(default=None, repr=False)
    pair: PairFit | None = None
    points: Any = dataclasses.field(default=None, repr=False)
    widths: Any = dataclasses.field(default=None, repr=False)
    field: KernelField | None = None
    moved: Any = dataclasses.field(default=None, repr=False)
    fine: FinePsf | None = None
    mtf50_error: tuple[float | None, ...] | None = None
    uncertainty: float = 1.0
    curve: ToneCurve | None = dataclasses.field(default=None, repr=False)
    verdict: str | None = None
    candidates: tuple[Candidate, ...] = dataclasses.field(default=(), repr=False)
    layers: Layers | None = dataclasses.field(default=None, repr=False)

    @property
    def confidence(self) -> float | None:
        """After a blind search, the gain in dB that is expected of the kernel."""
        return self.settings.get("confidence")

    @property
    def interval(self) -> tuple[float, float] | None:
        """If the verdict is "solved", the dB between which the true gain lies nine times in ten."""
        return self.settings.get("interval")

    @property
    def mtf50(self) -> tuple[float | None, ...]:
        """Along each axis, the cycles per pixel at which half of a pattern's contrast is left.

        It is None where more than half is left at the highest frequency that the kernel shows.
        """
        return middle_psf(*self._nodes).mtf50

    @property
    def mtf(self) -> list[Curve]:
        """The curves of every place and channel."""
        return curves_of(*self._nodes, self.field.frame if self.field else None)

    @property
    def outline(self) -> Outline | None:
        """The shape of a flat kernel, which prints as a few words."""
        psf = middle_psf(*self._nodes)
        return Outline.of(psf.values, psf.oversampling) if psf.values.ndim == 2 else None

    @property
    def _nodes(self) -> tuple[Any, int]:
        if self.fine:
            return self.fine.kernels, self.fine.oversampling
        return as_blur(self.field or self.kernel)[0].kernels.cpu().numpy(), 1

    @property
    def extent(self) -> tuple[int, ...]:
        """Pixels along each axis that hold 98% of the kernel's mass."""
        return kernels.extent(as_tensor(self.kernel, "kernel"))

    @property
    def fwhm(self) -> tuple[float, ...]:
        """The full width at half maximum along each axis, in pixels."""
        return kernels.full_width_half_maximum(as_tensor(self.kernel, "kernel"))


@dataclass
class FrameFacts:
    """One frame's part in a combined picture.

    Attributes
    ----------
    sharpness : its fine detail against its contrast. It compares only frames of one scene.
    shift : down and across, in pixels, from the reference.
    weight : its share of the result.
    kernel : its own blur, in a burst.
    left_out : why it could not be used.
    """

    name: str
    sharpness: float = 0.0
    shift: tuple[float, float] | None = None
    weight: float = 0.0
    kernel: Any = dataclasses.field(default=None, repr=False)
    left_out: str = ""


@dataclass(frozen=True, kw_only=True)
class ImageResult:
    """A restored picture, and how it was made.

    Attributes
    ----------
    image : in the input's shape and units.
    kernel : the kernel that was used, or None after `denoise`.
    field, layers, uncertainty, curve : as in `KernelResult`.
    frames : after `combine`, each frame's name, sharpness, shift, weight and kernel.
    settings : the values that were used, whether given or chosen.
    history : the objective after each step of the method's main loop, summed over the tiles. It
        is empty if the method has no such loop.
    """

    image: Any
    kernel: Any
    status: Status
    settings: dict[str, Any]
    warnings: tuple[str, ...] = ()
    field: KernelField | None = None
    layers: Layers | None = dataclasses.field(default=None, repr=False)
    uncertainty: float = 0.0
    curve: ToneCurve | None = dataclasses.field(default=None, repr=False)
    frames: tuple[FrameFacts, ...] = dataclasses.field(default=(), repr=False)
    undone: BlurMap | None = dataclasses.field(default=None, repr=False)
    history: tuple[float, ...] = dataclasses.field(default=(), repr=False)

    @cached_property
    def blur_map(self) -> Any:
        """(H, W): the width in pixels of the blur that was undone at each pixel, or 0 if none.

        A line's width is its length, and any other kernel's that of the line that spreads as far.
        """
        return None if self.undone is None else like(self.image, self.undone.widths())

    @property
    def verdict(self) -> str | None:
        """As in `KernelResult`, if the kernel was found blind."""
        return self.settings.get("verdict")

    @property
    def confidence(self) -> float | None:
        return self.settings.get("confidence")

    @property
    def interval(self) -> tuple[float, float] | None:
        return self.settings.get("interval")


Result = TypeVar("Result", KernelResult, ImageResult)


def joined_settings(each: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The settings of a run that took the channels one by one, with each one's under "channels"."""
    return {**each[-1], "channels": list(each)}


def joined_kernels(each: Sequence[KernelResult]) -> KernelResult:
    """One result from those of each channel."""
    blur = Blur.of_channels([as_blur(result)[0] for result in each])
    # The one that stands for all is a solved one, if there is any.
    leader = max(reversed(each), key=lambda result: result.verdict in ("solved", "forced"))
    warnings = [
        f"channel {n}: {text}" for n, result in enumerate(each, 1) for text in result.warnings
    ]
    return dataclasses.replace(
        with_blur(leader, blur, blur.kernels),
        status=worst(result.status for result in each),
        settings=joined_settings([result.settings for result in each])
        | leader.settings
        | {"size": max(blur.shape), "kernel_uncertainty": blur.uncertainty},
        warnings=tuple(warnings),
        candidates=(),
    )


def as_blur(given: object) -> tuple[Blur, list[str]]:
    """A kernel, a field or a whole result as a checked blur, and any warning about it."""
    if isinstance(given, Blur):
        return given, []
    if isinstance(given, KernelResult | ImageResult):
        blur, warnings = as_blur(given.field or given.kernel)
        spacing = Spacing(
            given.settings.get("spacing", (None,) * 3), given.settings.get("unit", "")
        )
        return dataclasses.replace(
            blur,
            curved={SRGB: True, NO_CURVE: False, None: None}.get(given.curve),
            layers=given.layers,
            uncertainty=given.uncertainty,
            spacing=spacing,
            orientation=given.settings.get("orientation", 1),
        ), warnings
    if not isinstance(given, KernelField):
        kernel, warnings = kernels.checked_kernel(given)
        return Blur.of(kernel), warnings
    nodes = as_tensor(given.kernels, "field")
    if nodes.ndim not in (5, 6) or not nodes.numel():
        raise InputError(
            f"a field of kernels needs 5 or 6 axes, not the shape {tuple(nodes.shape)}"
        )
    checked, notes = zip(*map(kernels.checked_kernel, nodes.flatten(0, 2)), strict=True)
    if given.frame is None and nodes.shape[:2] != (1, 1):
        raise InputError("a field with several nodes needs the frame that they are spread over")
    blur = Blur(
        torch.stack(checked).view(nodes.shape), given.frame and (given.frame[0], given.frame[1])
    )
    if given.by_depth is not None:
        deeper = as_blur(
            KernelField(kernels=as_tensor(given.by_depth, "field")[None], frame=(1, 1))
        )[0]
        if (deeper.axes, blur.axes, deeper.channels) != (3, 3, blur.channels):
            raise InputError("the kernels by depth need three axes, and the field's channels")
        blur = dataclasses.replace(blur, by_depth=deeper.kernels[0])
    return blur, list(dict.fromkeys(note for some in notes for note in some))


def with_blur(result: Result, blur: Blur, source: object) -> Result:
    """`result` with this blur, in the kind of array that `source` is."""
    by_depth = None if blur.by_depth is None else like(source, blur.by_depth)
    field = KernelField(kernels=like(source, blur.kernels), frame=blur.frame, by_depth=by_depth)
    return dataclasses.replace(
        result,
        layers=blur.layers,
        uncertainty=blur.uncertainty,
        kernel=like(source, blur.central),
        field=None if blur.is_one_kernel else field,
    )
