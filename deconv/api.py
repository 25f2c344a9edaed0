"""The three public functions."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from numbers import Integral
from pathlib import Path
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deconv.errors import InputError, require_choice
from deconv.files.models import read_model, shipped_model
from deconv.imaging.blur import kernels
from deconv.imaging.estimate.blind.ipalm import IpalmSettings
from deconv.imaging.estimate.blind.search import blind_kernel
from deconv.imaging.estimate.pair.search import kernel_from_pair
from deconv.imaging.picture.detector import shows_photon_noise
from deconv.imaging.picture.picture import Picture, as_tensor, find_channel_axis, like
from deconv.imaging.priors.patch_mixture import PatchMixture
from deconv.imaging.restore.recipe import Model, Recipe
from deconv.imaging.restore.run import deblur_picture, denoise_picture
from deconv.imaging.results import ImageResult, KernelResult
from deconv.options import (
    BLIND_METHODS,
    PRIORS,
    BlindMethod,
    ChannelAxis,
    NoiseModel,
    Prior,
    Region,
    RestoreMethod,
)
from deconv.progress import Callback
from deconv.solvers.reporter import Reporter

Image = ArrayLike | Tensor
Size = int | Sequence[int] | None
ModelFile = str | os.PathLike[str] | None


@torch.no_grad()
def estimate_kernel(
    blurry: Image,
    *,
    sharp: Image | None = None,
    size: Size = None,
    region: Region | None = None,
    method: BlindMethod = "auto",
    ipalm: IpalmSettings | None = None,
    linear: bool = False,
    mask: Image | None = None,
    channel_axis: ChannelAxis = "auto",
    device: str = "auto",
    callback: Callback | None = None,
) -> KernelResult:
    """Find the kernel that blurred a picture, with a sharp shot of the scene or without.

    Parameters
    ----------
    blurry : (H, W) or (H, W, C); with `sharp`, also a volume (D, H, W).
    sharp : the same scene without blur. Its crop, exposure and angle may differ a little.
    size : the kernel's side in pixels, or one for each axis. Found if left out.
    region : (left, top, width, height) of the part of `blurry` to use.
    method : without `sharp`, "auto", or the iPALM paper's model: "ipalm" (coarse to fine) or
        "ipalm-single-scale", with the settings `ipalm`.
    linear : undo the sRGB curve first.
    mask : non-zero where a pixel of `blurry` is to be left out, as NaN pixels are.
    channel_axis : the colour axis, or None. "auto" takes a last axis of at most 4.
    device : "auto", "cpu", "cuda" or "mps".
    callback : sees every step, and cancels by returning True.

    Raises
    ------
    InputError : if the input cannot be used.

    Examples
    --------
    >>> from scipy.ndimage import uniform_filter
    >>> from skimage.data import camera
    >>> sharp = camera() / 255
    >>> estimate_kernel(uniform_filter(sharp, (1, 9)), sharp=sharp).extent
    (1, 9)
    """
    require_choice("method", method, BLIND_METHODS)
    shape = tuple(as_tensor(blurry, "picture").shape)
    axes = 2 if sharp is None else len(shape) - (find_channel_axis(shape, channel_axis) is not None)
    if axes > 3 or (axes == 3 and channel_axis == "auto" and shape[0] <= 4):
        raise InputError(
            f"a pair is two pictures or two volumes: for the shape {shape}, pass channel_axis to "
            "say which axis is colour"
        )
    reading: dict[str, Any] = {"axes": axes, "linear": linear}
    picture = Picture.of(blurry, channel_axis=channel_axis, mask=mask, device=device, **reading)
    sides, reporter = _kernel_shape(size, picture), Reporter(callback)
    if sharp is None:
        result = blind_kernel(picture, sides, region, method, ipalm, reporter)
    elif method != "auto" or ipalm:
        raise InputError(
            "the iPALM methods are for a blurry picture alone: leave out the sharp one"
        )
    else:
        reference = Picture.of(
            sharp, channel_axis=channel_axis, device=str(picture.device), **reading
        )
        if reference.pixels.ndim != picture.pixels.ndim:
            raise InputError("the sharp picture is a stack, but the blurry one is not")
        result = kernel_from_pair(reference, picture, sides, region, reporter)
    residual = None if result.residual is None else like(blurry, result.residual)
    return replace(result, kernel=like(blurry, result.kernel), residual=residual)


@torch.no_grad()
def deblur(
    blurry: Image,
    kernel: Image | KernelResult | None = None,
    *,
    prior: Prior | None = None,
    model: ModelFile = None,
    strength: float = 1.0,
    sigma: float | None = None,
    noise: NoiseModel = "auto",
    background: float | None = None,
    method: RestoreMethod = "auto",
    iterations: int | None = None,
    inertia: bool = False,
    size: Size = None,
    region: Region | None = None,
    blind_method: BlindMethod = "auto",
    ipalm: IpalmSettings | None = None,
    linear: bool = False,
    mask: Image | None = None,
    as_float: bool = False,
    channel_axis: ChannelAxis = "auto",
    device: str = "auto",
    callback: Callback | None = None,
) -> ImageResult:
    """Take the blur out of a picture. Without a kernel, one is found first.

    Parameters
    ----------
    blurry : (H, W) or (H, W, C), or a stack of either. A 3-D kernel makes a stack a volume.
    kernel : for true convolution, with its centre at `size // 2`. It need not sum to 1.
        Given the whole result of a blind `estimate_kernel`, the restoration allows for its error.
    prior : "student-t" (the default), "tv" (faster; the one for volumes) or "dictionary".
    model : a file from `deconv learn`, in place of the prior that ships.
    strength : above 1 smooths more, and below 1 less.
    sigma : the noise's standard deviation in the picture's units. Measured if left out.
    noise : "poisson" keeps the flux, and the result at or above `background`. "auto" takes it
        for lights on a dark ground whose noise grows with brightness, and otherwise "gaussian".
    background : for photon counts, a constant level that did not pass through the blur.
    method : "auto", or plain "richardson-lucy" (faster with `inertia`) or "wiener".
    iterations : of the method's main loop.
    size, region, blind_method, ipalm : for finding the kernel, as in `estimate_kernel`.
    as_float : give float32 for integer input, so that nothing is rounded or clipped.
    linear, mask, channel_axis, device, callback : as in `estimate_kernel`.

    Raises
    ------
    InputError : if the input cannot be used.

    Examples
    --------
    >>> import numpy as np
    >>> from skimage.data import coins
    >>> deblur(coins(), np.ones((3, 3)), prior="tv").image.dtype
    dtype('uint8')
    """
    blind = kernel is None or (isinstance(kernel, KernelResult) and kernel.pair is None)
    kernel = kernel.kernel if isinstance(kernel, KernelResult) else kernel
    checked, warnings = (None, []) if kernel is None else kernels.checked_kernel(kernel)
    reading: dict[str, Any] = {"channel_axis": channel_axis, "mask": mask, "linear": linear}
    picture = Picture.of(
        blurry, axes=2 if checked is None else checked.ndim, device=device, **reading
    )
    if noise == "auto":
        free = method == "auto" and not (blind or prior or model or linear) and sigma is None
        counted = method == "richardson-lucy" or background is not None
        noise = "poisson" if counted or (free and shows_photon_noise(picture)) else "gaussian"
    recipe = Recipe(
        method=method,
        noise=noise,
        sigma=sigma,
        strength=strength,
        background=background,
        iterations=iterations,
        inertia=inertia,
        as_float=as_float,
        blind=blind,
    )
    if method != "auto" or noise != "gaussian":
        if prior or model:
            raise InputError("a prior is used only by the automatic method with Gaussian noise")
    else:
        recipe = replace(recipe, model=_load_model(prior, model, picture))
    reporter, settings = Reporter(callback), {}
    if checked is None:
        require_choice("blind method", blind_method, BLIND_METHODS)
        sides = _kernel_shape(size, picture)
        found = blind_kernel(picture, sides, region, blind_method, ipalm, reporter.part(0, 0.6))
        checked, warnings = kernels.checked_kernel(found.kernel)[0], list(found.warnings)
        settings = {"blind_method" if k == "method" else k: v for k, v in found.settings.items()}
        reporter = reporter.part(0.6, 1)
    elif size or region or ipalm or blind_method != "auto":
        raise InputError(
            "the size, region and blind method are for finding a kernel: one was given"
        )
    kernels.require_fit(tuple(checked.shape), picture.shape)
    stage = "restoring counts" if recipe.counts_photons else "restoring"
    result = deblur_picture(picture, checked, recipe, reporter.part(stage=stage))
    return replace(
        result,
        image=like(blurry, result.image),
        kernel=like(blurry, checked),
        settings=settings | result.settings,
        warnings=(*warnings, *result.warnings),
    )


@torch.no_grad()
def denoise(
    noisy: Image,
    *,
    sigma: float | None = None,
    prior: Prior | None = None,
    model: ModelFile = None,
    strength: float = 1.0,
    mask: Image | None = None,
    as_float: bool = False,
    channel_axis: ChannelAxis = "auto",
    device: str = "auto",
    callback: Callback | None = None,
) -> ImageResult:
    """Take white noise and lone hot pixels out of a picture, or out of each plane of a stack.

    The arguments are those of `deblur`.

    Examples
    --------
    >>> import numpy as np
    >>> noisy = 0.5 + np.random.default_rng(0).normal(scale=0.1, size=(64, 64))
    >>> bool(denoise(noisy, sigma=0.1).image.std() < 0.02)
    True
    """
    picture = Picture.of(noisy, channel_axis=channel_axis, mask=mask, device=device)
    recipe = Recipe(
        model=_load_model(prior, model, picture), sigma=sigma, strength=strength, as_float=as_float
    )
    result = denoise_picture(picture, recipe, Reporter(callback, "denoising"))
    return replace(result, image=like(noisy, result.image))


def _kernel_shape(size: Size, picture: Picture) -> tuple[int, ...] | None:
    if size is None:
        return None
    sides = tuple(size) if isinstance(size, Sequence) else (size,) * picture.axes
    if len(sides) != picture.axes or not all(isinstance(n, Integral) and n > 0 for n in sides):
        raise InputError(f"the size must be a whole number above 0, or one for each axis: {size}")
    kernels.require_fit(sides, picture.shape)
    return tuple(map(int, sides))


def _load_model(prior: Prior | None, file: ModelFile, picture: Picture) -> Model:
    if prior is not None:
        require_choice("prior", prior, PRIORS)
    if prior == "tv" and file:
        raise InputError("total variation takes no model: leave out one of the two")
    if prior == "tv" or (picture.axes == 3 and not (prior or file)):
        return None
    if picture.axes == 3:
        raise InputError("the learned priors are two-dimensional: use the tv prior for a volume")
    path = Path(file) if file else shipped_model(prior or "student-t")
    return _model_from(path, prior, picture.device, path.is_file() and path.stat().st_mtime_ns)


@lru_cache(maxsize=2)
def _model_from(path: Path, kind: str | None, device: torch.device, modified: int) -> Model:
    """`modified` is there so that a file that has changed is read again."""
    kind, arrays = read_model(path, kind)
    tensors = {name: torch.from_numpy(array).to(device) for name, array in arrays.items()}
    return PatchMixture(**tensors) if kind == "student-t" else tensors["filters"]
