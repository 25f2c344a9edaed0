"""Finding a kernel in, restoring or blurring one image file."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.files.images import count_series, read_image
from deconv.files.raster import Raster
from deconv.imaging.blind.ipalm import from_options
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.tone import NO_CURVE, SRGB
from deconv.imaging.results import ImageResult, KernelResult, as_blur
from deconv.imaging.simulate.shot import blur_picture
from deconv.jobs.kernels import load_blur
from deconv.options import Options, Region, Task
from deconv.pipelines import one_picture
from deconv.pipelines.one_picture import Source
from deconv.progress import Callback

Array = NDArray[Any]
_PAINTED = 0.25  # of a mask's brightest value


def _load_mask(options: Options) -> Array | None:
    if options.mask is None:
        return None
    raster = read_image(options.mask, options.max_megapixels)
    return np.asarray(raster.pixels.any(-1)) if raster.axes.endswith("S") else raster.pixels


def _load_only(options: Options) -> Array | None:
    """What was painted: in a light colour on black, or in any colour on a transparent layer."""
    if not isinstance(options.only, Path):
        return None
    raster = read_image(options.only, options.max_megapixels).as_rgb()
    if raster.alpha is not None and raster.alpha.min() == 0:
        levels = raster.alpha
    else:
        levels = raster.pixels.max(-1) if raster.layout.endswith("S") else raster.pixels
    # JPEG and soft brushes leave specks and fringes that are nearly black.
    return np.asarray(levels > _PAINTED * levels.max())


def _transparent(raster: Raster) -> Array | None:
    if raster.alpha is None or raster.is_stack or raster.alpha.all():
        return None
    if not raster.alpha.any():
        raise InputError("the picture is wholly transparent: there is nothing to work from")
    return np.asarray(raster.alpha == 0).reshape(raster.space)


@dataclass(frozen=True)
class _Arranged:
    """A file's picture with its axes in the pipeline's order, and the options that say which."""

    source: Source
    options: Options
    order: tuple[int, ...]

    @classmethod
    def of(cls, raster: Raster, options: Options, *, volume: bool = False) -> Self:
        axes, order, separate = raster.axes, tuple(range(raster.pixels.ndim)), False
        if axes and options.channel_axis == "auto":
            axes = "CYX" if raster.may_be_colour and not volume else axes
            if volume and "Z" not in axes and "Q" not in axes:
                raise InputError(
                    f"the kernel has 3 axes, but the picture's axes ({axes}) have no depth"
                )
            order = tuple(sorted(order, key=lambda axis: "CTQZYXS".index(axes[axis])))
            separate = "C" in raster.axes and "S" not in axes
            options = replace(
                options, channel_axis=-1 if "S" in axes else 0 if "C" in axes else None
            )
        mask = _load_mask(options)
        if mask is not None and mask.ndim == len(order):
            mask = mask.transpose(order)
        metadata = replace(raster.metadata, separate_channels=separate)
        if axes and "Q" not in axes:
            metadata = replace(metadata, deep="Z" in axes)
        pixels = raster.pixels.transpose(order)
        source = Source(pixels, mask, metadata, _load_only(options), _transparent(raster))
        return cls(source, options, order)

    def as_stored(self, array: Array) -> Array:
        return array.transpose(np.argsort(self.order))

    def finished(self, result: ImageResult, raster: Raster) -> ImageResult:
        warnings = (*raster.notes, *result.warnings)
        return replace(result, image=self.as_stored(result.image), warnings=warnings)


def examined(raster: Raster, options: Options) -> Examination:
    """As a flat picture."""
    arranged = _Arranged.of(raster, options)
    return arranged.source.examined(2, arranged.options)


def read_reference(path: Path, options: Options) -> Raster:
    """The sharp shot of a pair: the same series as the blurry one, unless it has only one."""
    several = options.series is not None and count_series(path) > 1
    return read_image(path, options.max_megapixels, options.series if several else None)


def find_kernel(
    blurry: Raster, sharp: Raster | None, options: Options, callback: Callback | None = None
) -> KernelResult:
    arranged, reference = _Arranged.of(blurry.as_rgb(), options), None
    if sharp:
        if set("CT") & set(blurry.axes + sharp.axes):
            raise InputError("a pair needs one channel and one time point: export those first")
        reference = _Arranged.of(sharp.as_rgb(), replace(options, mask=None)).source
    # Where one is grey and the other colour, no one axis suits both.
    alike = not sharp or sharp.layout[-1] == blurry.layout[-1]
    result = one_picture.estimate_kernel(
        arranged.source, reference, arranged.options if alike else options, callback
    )
    notes = (*blurry.notes, *(sharp.notes if sharp else ()))
    return replace(result, warnings=(*notes, *result.warnings))


def axes_of_search(raster: Raster, options: Options) -> int:
    if not raster.is_stack:
        return 2
    arranged = _Arranged.of(raster, options)
    return one_picture.axes_of_search(arranged.source, arranged.options)


def deblur(
    raster: Raster,
    kernel: Blur | KernelResult | None,
    options: Options,
    callback: Callback | None = None,
) -> ImageResult:
    if kernel is None and raster.cmyk:
        # No one ink shows the whole scene, so the search looks at their colours.
        found = find_kernel(replace(raster, notes=()), None, options, callback)
        result = deblur(raster, found, options.without_search(), callback)
        return one_picture.after_search(found, result)
    volume = kernel is not None and as_blur(kernel)[0].axes == 3
    arranged = _Arranged.of(raster, options, volume=volume)
    result = one_picture.deblur(arranged.source, kernel, arranged.options, callback)
    return arranged.finished(result, raster)


def deblur_part(
    raster: Raster, blur: Blur, region: Region, options: Options, callback: Callback | None = None
) -> tuple[Array, tuple[int, int]] | None:
    """A preview of one region through all planes, and its corner. None if it saves little."""
    left, top, width, height = region
    rows, columns = raster.space[-2:]
    if options.only or options.mask or blur.layers or 3 * width * height > rows * columns:
        return None
    if blur.grid != (1, 1):
        place = (top + height / 2) / rows, (left + width / 2) / columns
        blur = replace(Blur.of(blur.at(*place), blur.uncertainty), curved=blur.curved)
    if max(kernels.extent(blur.central)[-2:]) > min(width, height):
        return None
    box = (..., slice(top, top + height), slice(left, left + width))
    pixels = raster.pixels[(*box, slice(None)) if raster.layout.endswith("S") else box]
    part = replace(raster, pixels=pixels, alpha=None)
    return deblur(part, blur, options, callback).image, (top, left)


def denoise(raster: Raster, options: Options, callback: Callback | None = None) -> ImageResult:
    arranged = _Arranged.of(raster, options)
    return arranged.finished(
        one_picture.denoise(arranged.source, arranged.options, callback), raster
    )


def blur(
    raster: Raster, blur: Blur, options: Options, outliers: float, camera: bool, seed: int
) -> Array:
    arranged = _Arranged.of(raster, options, volume=blur.axes == 3)
    examination = arranged.source.examined(blur.axes, arranged.options)
    shot = blur_picture(
        examination.in_light(SRGB if options.linear and not camera else NO_CURVE).picture,
        blur.turned(examination.metadata.orientation),
        sigma=options.sigma or 0.0,
        outliers=outliers,
        poisson=options.noise == "poisson",
        camera=camera,
        seed=seed,
    )
    return arranged.as_stored(shot.numpy())


def check_options(task: Task, options: Options) -> None:
    """Raise now what every file of a batch would raise, by trying the options on a stand-in."""
    blur, _ = load_blur(options)
    # Each of these raises if its option is unusable.
    _ = _load_mask(options), _load_only(options), from_options(options)
    own = (options if options.kernel else options.without_search()).without(
        ["mask", "only", "channel_axis"]
    )
    shape = (1,) * (blur.axes if blur else 2)
    if task in ("deblur", "denoise"):
        deblur(Raster(np.zeros(shape), "ZYX"[-len(shape) :]), as_blur(np.ones(shape))[0], own)
