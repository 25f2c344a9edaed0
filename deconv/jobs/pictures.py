"""One job on one image file. The command line, the terminal UI and batches all go through here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deconv import api
from deconv.errors import InputError, blaming
from deconv.files.images import read_image
from deconv.files.raster import Raster
from deconv.files.tables import read_kernel
from deconv.imaging.blur.kernels import checked_kernel
from deconv.imaging.blur.measured import prepare_kernel
from deconv.imaging.blur.shapes import kernel_from_shape
from deconv.imaging.estimate.blind.ipalm import IpalmSettings
from deconv.imaging.picture.picture import Picture
from deconv.imaging.results import ImageResult, KernelResult
from deconv.imaging.simulate.shot import blur_picture
from deconv.jobs.settings import Settings, Task
from deconv.options import ChannelAxis
from deconv.progress import Callback, Status

Array = NDArray[Any]


def load_kernel(settings: Settings) -> tuple[Array | None, list[str]]:
    """The kernel that the settings name, as a file or a shape, and notes about it."""
    if settings.kernel is None:
        return None, []
    path = Path(settings.kernel)
    if (
        not path.exists()
        and settings.kernel.partition(":")[0].isalpha()
        and ":" in settings.kernel[2:]
    ):
        return kernel_from_shape(settings.kernel), []
    stored = read_kernel(path)
    with blaming(path):
        return prepare_kernel(
            stored, oversampling=settings.kernel_oversampling, centre=settings.centre_kernel
        )


def _load_mask(settings: Settings) -> Array | None:
    if settings.mask is None:
        return None
    raster = read_image(settings.mask, settings.max_megapixels)
    return np.asarray(raster.pixels.any(-1)) if raster.axes.endswith("S") else raster.pixels


@dataclass(frozen=True)
class _Axes:
    """How a file's axes map to an array's: time and separate channels first, colour last."""

    order: tuple[int, ...]
    channel_axis: ChannelAxis
    separate_channels: bool = False

    @classmethod
    def of(cls, raster: Raster, settings: Settings, *, volume: bool) -> "_Axes":
        axes, given = raster.axes, settings.parsed_channel_axis
        if not axes or given != "auto":
            return cls(tuple(range(raster.pixels.ndim)), given)
        if volume and "Z" not in axes and "Q" not in axes:
            raise InputError(
                f"the kernel has 3 axes, but the picture's axes ({axes}) have no depth"
            )
        order = sorted(range(len(axes)), key=lambda axis: "CTQZYXS".index(axes[axis]))
        return cls(tuple(order), -1 if "S" in axes else None, "C" in axes)

    def arrange(self, array: Array) -> Array:
        return array.transpose(self.order) if array.ndim == len(self.order) else array

    def restore(self, array: Array) -> Array:
        return array.transpose(np.argsort(self.order))


def _ipalm(settings: Settings) -> IpalmSettings | None:
    given = {
        "fit_weight": settings.ipalm_lambda,
        "sharpness": settings.ipalm_theta,
        "inertia": settings.ipalm_inertia,
        "kernel_caution": settings.ipalm_caution,
        "iterations": settings.ipalm_iterations,
    }
    chosen: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    return IpalmSettings(**chosen) if chosen else None


def find_kernel(
    blurry: Raster, sharp: Raster | None, settings: Settings, callback: Callback | None = None
) -> KernelResult:
    blurry = blurry.as_rgb()
    axes, reference = _Axes.of(blurry, settings, volume=False), None
    channel_axis = axes.channel_axis
    if sharp:
        if set("CT") & set(blurry.axes + sharp.axes):
            raise InputError("a pair needs one channel and one time point: export those first")
        sharp = sharp.as_rgb()
        reference = _Axes.of(sharp, settings, volume=False).arrange(sharp.pixels)
        if settings.channel_axis == "auto" and sharp.layout[-1] != blurry.layout[-1]:
            channel_axis = "auto"  # one is grey and the other colour
    mask = _load_mask(settings)
    result = api.estimate_kernel(
        axes.arrange(blurry.pixels),
        sharp=reference,
        size=settings.size,
        region=settings.parsed_region,
        method=settings.blind_method,
        ipalm=_ipalm(settings),
        linear=settings.linear,
        mask=None if mask is None else axes.arrange(mask),
        channel_axis=channel_axis,
        device=settings.device,
        callback=callback,
    )
    return replace(
        result, warnings=(*blurry.notes, *(sharp.notes if sharp else ()), *result.warnings)
    )


def _restore(
    raster: Raster, settings: Settings, run: Callable[..., ImageResult], volume: bool
) -> ImageResult:
    """Call `run` on the arranged pixels. Separately recorded channels each have their own noise."""
    axes, mask = _Axes.of(raster, settings, volume=volume), _load_mask(settings)
    pixels, mask = axes.arrange(raster.pixels), None if mask is None else axes.arrange(mask)
    shared = {
        name: getattr(settings, name)
        for name in ("prior", "model", "strength", "sigma", "as_float", "device")
    }
    results: list[ImageResult] = []
    for index, part in enumerate(pixels if axes.separate_channels else [pixels]):
        own = mask[index] if mask is not None and mask.shape == pixels.shape != part.shape else mask
        results.append(run(part, mask=own, channel_axis=axes.channel_axis, **shared))
        if results[-1].status is Status.CANCELLED:
            break
    image = results[0].image
    if axes.separate_channels:
        image = np.stack([*(result.image for result in results), *pixels[len(results) :]])
    warnings = dict.fromkeys([*raster.notes, *(w for result in results for w in result.warnings)])
    return replace(results[-1], image=axes.restore(image), warnings=tuple(warnings))


def deblur(
    raster: Raster,
    kernel: Array | KernelResult | None,
    settings: Settings,
    callback: Callback | None = None,
) -> ImageResult:
    def run(pixels: Array, **shared: Any) -> ImageResult:
        return api.deblur(
            pixels,
            kernel,
            noise=settings.noise,
            background=settings.background,
            method=settings.method,
            iterations=settings.iterations,
            inertia=settings.inertia,
            size=settings.size,
            region=settings.parsed_region,
            blind_method=settings.blind_method,
            ipalm=_ipalm(settings),
            linear=settings.linear,
            callback=callback,
            **shared,
        )

    array = kernel.kernel if isinstance(kernel, KernelResult) else kernel
    return _restore(raster, settings, run, array is not None and array.ndim == 3)


def denoise(raster: Raster, settings: Settings, callback: Callback | None = None) -> ImageResult:
    def run(pixels: Array, **shared: Any) -> ImageResult:
        return api.denoise(pixels, callback=callback, **shared)

    return _restore(raster, settings, run, False)


def blur(raster: Raster, kernel: Array, settings: Settings, outliers: float, seed: int) -> Array:
    axes = _Axes.of(raster, settings, volume=kernel.ndim == 3)
    picture = Picture.of(
        axes.arrange(raster.pixels),
        axes=kernel.ndim,
        channel_axis=axes.channel_axis,
        device=settings.device,
        linear=settings.linear,
    )
    shot = blur_picture(
        picture,
        checked_kernel(kernel)[0],
        sigma=settings.sigma or 0.0,
        outliers=outliers,
        poisson=settings.noise == "poisson",
        seed=seed,
    )
    return axes.restore(shot.numpy())


def with_pixels(raster: Raster, pixels: Array, job: str, settings: Settings) -> Raster:
    """The input's metadata around a result, with a line of history for formats that keep one."""
    history = f"deconv {job} {settings.flags()}".strip()
    return replace(raster, pixels=pixels, native={**raster.native, "history": history})


def check_settings(task: Task, settings: Settings) -> None:
    """Raise now what every file of a batch would raise, by trying the settings on a stand-in."""
    kernel, _ = load_kernel(settings)
    # Each of these raises if its setting is unusable.
    _ = _load_mask(settings), _ipalm(settings), settings.parsed_region, settings.parsed_channel_axis
    own = replace(
        settings if kernel is not None else settings.without_search(),
        mask=None,
        channel_axis="auto",
    )
    axes = 2 if kernel is None else kernel.ndim
    stand_in = Raster(np.zeros((1,) * axes), "ZYX"[-axes:])
    if task != "kernel":
        deblur(stand_in, np.ones((1,) * axes), replace(own, iterations=min(own.iterations or 1, 1)))
