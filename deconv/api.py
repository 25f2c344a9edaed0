"""The public functions."""

import os
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blind.ipalm import IpalmSettings, as_options
from deconv.imaging.given import one_of
from deconv.imaging.results import ImageResult, KernelField, KernelResult
from deconv.options import DECLARATIONS, ChannelAxis, Options, OwnDenoiser, Region, Size
from deconv.pipelines import blockwise, one_picture
from deconv.pipelines.combining import run as combining
from deconv.pipelines.combining.spool import readable_again
from deconv.pipelines.one_picture import Source
from deconv.progress import Callback

Image = ArrayLike | Tensor
ModelFile = str | os.PathLike[str] | None


def estimate_kernel(
    blurry: Image,
    *,
    sharp: Image | None = None,
    size: Size = None,
    region: Region | None = None,
    only: Image | Region | None = None,
    refocus: bool = False,
    grid: tuple[int, int] | None = None,
    per_channel: bool = False,
    force: bool = False,
    quick: bool = False,
    candidate: int | None = None,
    method: str = "auto",
    ipalm: IpalmSettings | None = None,
    linear: bool | None = None,
    mask: Image | None = None,
    voxel_size: Sequence[float] | None = None,
    channel_axis: ChannelAxis = "auto",
    device: str = "auto",
    callback: Callback | None = None,
) -> KernelResult:
    """Find the kernel (PSF) that blurred a picture, with a sharp shot of the scene or without.

    The model is blurry = k ∗ sharp + noise, with k ≥ 0 and Σk = 1. From a pair, k minimises
    Σ huber(k ∗ sharp − blurry) + λ Σ √(δ² + |∇k|²) [1]. Without one, the scene is unknown too,
    and the two are improved by turns from coarse to fine, the kernel by iPALM [2].

    Parameters
    ----------
    blurry : (H, W) or (H, W, C); with `sharp` or with beads, also a volume (D, H, W).
    sharp : the same scene without blur. It may be any other view of it, at another exposure. A
        shot of deconv's chart needs none.
    size : the kernel's side in pixels, or one for each axis. Found if left out.
    region : (left, top, width, height) of the part of `blurry` to use.
    only : the part to find the blur in and to restore: a box like `region`, or a mask (H, W) that
        is not zero there. It may be rough.
    refocus : also find the blur of what is out of focus beside a sharp part.
    grid : (rows, columns) of a field of kernels. Left out, a blind search tries one where the blur
        seems to vary, which (1, 1) forbids.
    per_channel : from a pair or the chart, find a kernel for each colour.
    force, candidate : take the best blind kernel even if it is uncertain, or that of this rank.
    quick : try only the learned search for one kernel, which is sooner and solves fewer pictures.
    method : without `sharp`: "auto"; "points" for stars or beads, which "auto" notices; "lens" for
        slight softness and colour fringes; or the iPALM paper's model, "ipalm" or
        "ipalm-single-scale", with the settings `ipalm`.
    linear : True undoes the sRGB curve first, and False takes the values as they are. Left out,
        the tone curve is chosen for the picture.
    mask : non-zero where a pixel of `blurry` is to be left out, as NaN pixels are.
    voxel_size : (Z, Y, X) or (Y, X) in µm.
    channel_axis : the colour axis, or None. "auto" takes a last axis of at most 4.
    device : "auto", "cpu", "cuda" or "mps".
    callback : sees every step, and cancels by returning True.

    Returns
    -------
    KernelResult
        `.kernel` is for true convolution, sums to 1, and has its centre at `size // 2`.
        `.field` holds all kernels if there are several. After a blind search, `.verdict` says
        whether a blur was found, and `.confidence` is the gain in dB that it should bring.
        The true gain lies within `.interval` nine times in ten.

    Raises
    ------
    InputError : if the input cannot be used.

    References
    ----------
    .. [1] Chouzenoux and Fest, "SABRINA: a stochastic subspace majorization-minimization
       algorithm", 2022, section 6.
    .. [2] Pock and Sabach, "Inertial proximal alternating linearized minimization (iPALM) for
       nonconvex and nonsmooth problems", 2016, section 5.2.

    Examples
    --------
    >>> from scipy.ndimage import uniform_filter
    >>> from skimage.data import camera
    >>> sharp = camera() / 255
    >>> estimate_kernel(uniform_filter(sharp, (1, 9)), sharp=sharp).extent
    (1, 9)
    """
    options = _options(locals() | {"blind_method": method, "method": "auto"})
    reference = None if sharp is None else Source(sharp)
    return one_picture.estimate_kernel(_source(blurry, mask, only), reference, options, callback)


def deblur(
    blurry: Image,
    kernel: Image | KernelResult | KernelField | str | None = None,
    *,
    channel_kernels: Sequence[Image | KernelResult] | None = None,
    prior: str | OwnDenoiser | None = None,
    model: ModelFile = None,
    strength: float = 1.0,
    amount: float = 1.0,
    sigma: float | None = None,
    noise: str = "auto",
    background: float | None = None,
    method: str = "auto",
    iterations: int | None = None,
    inertia: bool = False,
    size: Size = None,
    region: Region | None = None,
    only: Image | Region | None = None,
    refocus: bool = False,
    grid: tuple[int, int] | None = None,
    force: bool = False,
    quick: bool = False,
    candidate: int | None = None,
    blind_method: str = "auto",
    ipalm: IpalmSettings | None = None,
    linear: bool | None = None,
    mask: Image | None = None,
    voxel_size: Sequence[float] | None = None,
    depth: float | None = None,
    as_float: bool = False,
    out: Any = None,
    channel_axis: ChannelAxis = "auto",
    device: str = "auto",
    callback: Callback | None = None,
) -> ImageResult:
    """Take the blur out of a picture by deconvolution. Without a kernel, one is found first.

    The model is blurry = curve(min(k ∗ x, saturation) + noise), and the result is curve(x) for
    the x that minimises loss(k ∗ x, blurry) + prior(x). The loss is Huber's, or Poisson's
    likelihood [1]. The prior is total variation [2] or a learned one [3]. For a photograph, a
    network takes the place of both, in turns with least-squares fits to the data.

    Parameters
    ----------
    blurry : (H, W) or (H, W, C), or a stack of either. A 3-D kernel makes a stack a volume.
    kernel : for true convolution, with its centre at `size // 2`. It need not sum to 1.
        Given the whole result of a blind `estimate_kernel`, the restoration allows for its error.
        A name such as "disc:4" or "widefield:1.4,520" works as on the command line.
        A measured PSF is prepared as its file would be: a flat background is taken off.
    channel_kernels : a kernel for each channel, in place of `kernel`.
    prior : "network" (the default for photographs), "student-t" (for measurements), "tv" (the
        one for volumes) or "dictionary". Or your own function or torch module
        `denoiser(x, sigma)`, which gets a tensor (1, channel, H, W) of about 0 to 1 and a float.
    model : a file from `deconv learn`, in place of the prior that ships.
    strength : above 1 smooths more, and below 1 less.
    amount : how much of the restoration to keep, from 0 to 1. The rest is the shot as it was.
    sigma : the noise's standard deviation in the picture's units. Measured if left out.
    noise : "poisson" keeps the flux, and the result at or above `background`. "auto" takes it
        for lights on a dark ground whose noise grows with brightness, and otherwise "gaussian".
    background : for photon counts, a constant level that did not pass through the blur.
    method : "auto", or plain "richardson-lucy" (faster with `inertia`) or "wiener".
    iterations : of the method's main loop.
    force : keep a photograph's restoration even where it seems to do harm, and take the best blind
        kernel even if it is uncertain.
    size, region, only, refocus, grid, quick, candidate, blind_method, ipalm : as in
        `estimate_kernel`. Nothing outside `only` changes, also with a given kernel.
    depth : for a microscope's name, the µm from the coverslip to the first plane.
    as_float : give float32 for integer input, so that nothing is rounded or clipped.
    out : an array of floats, such as one of Zarr, to write the result to a block at a time.
        `blurry`, which may be a Zarr or Dask array, is then read by parts. It needs a kernel.
    linear, mask, voxel_size, channel_axis, device, callback : as in `estimate_kernel`.

    Returns
    -------
    ImageResult
        `.image` has the input's shape and units, and `.kernel` is the kernel that was used.
        `.blur_map` has the width of the blur that was undone at each pixel.
        `.history` has the objective after each step of the method's main loop.
        `.warnings` names any argument that the method had no use for.

    Raises
    ------
    InputError : if the input cannot be used.

    References
    ----------
    .. [1] Richardson, "Bayesian-based iterative method of image restoration", 1972; Lucy, "An
       iterative technique for the rectification of observed distributions", 1974.
    .. [2] Rudin, Osher and Fatemi, "Nonlinear total variation based noise removal
       algorithms", 1992.
    .. [3] Zoran and Weiss, "From learning models of natural image patches to whole image
       restoration", 2011.

    Examples
    --------
    >>> import numpy as np
    >>> from skimage.data import coins
    >>> deblur(coins(), np.ones((3, 3)), prior="tv").image.dtype
    dtype('uint8')
    """
    options = _options(locals())
    kernel_or_kernels = one_of(kernel, channel_kernels)
    if out is None:
        return one_picture.deblur(_source(blurry, mask, only), kernel_or_kernels, options, callback)
    if mask is not None:
        raise InputError("a mask cannot be used with out: put NaN in the picture instead")
    return blockwise.deblur_into(out, blurry, kernel_or_kernels, options, callback)


def denoise(
    noisy: Image,
    *,
    sigma: float | None = None,
    prior: str | OwnDenoiser | None = None,
    model: ModelFile = None,
    strength: float = 1.0,
    amount: float = 1.0,
    mask: Image | None = None,
    as_float: bool = False,
    channel_axis: ChannelAxis = "auto",
    device: str = "auto",
    callback: Callback | None = None,
) -> ImageResult:
    """Take noise and lone hot pixels out of a picture, or out of each plane of a stack.

    The model is noisy = x + noise, and the result estimates the mean of x given `noisy`, under
    a prior such as a Student-t mixture on patches [1]. The arguments are those of `deblur`.

    Returns
    -------
    ImageResult
        `.image` has the input's shape and units, and `.settings["sigma"]` is the noise level.

    References
    ----------
    .. [1] Hertrich and Steidl, "Inertial stochastic PALM and applications in machine
       learning", 2020.

    Examples
    --------
    >>> import numpy as np
    >>> noisy = 0.5 + np.random.default_rng(0).normal(scale=0.1, size=(64, 64))
    >>> bool(denoise(noisy, sigma=0.1).image.std() < 0.02)
    True
    """
    options = _options(locals())
    return one_picture.denoise(Source(noisy, mask), options, callback)


def combine(
    frames: Iterable[Image],
    *,
    reference: int | None = None,
    keep: float | None = None,
    case: str = "auto",
    restore: bool = True,
    strength: float = 1.0,
    linear: bool | None = None,
    as_float: bool = False,
    device: str = "auto",
    callback: Callback | None = None,
) -> ImageResult:
    """Make one sharp picture from a burst, a video or a night's exposures.

    The model is frameᵢ = kᵢ ∗ (the scene, moved) + noise. A burst's kernels and scene are fitted by
    turns. Frames through turbulence, and exposures of stars, are merged and then deconvolved.

    Parameters
    ----------
    frames : arrays of (H, W) or (H, W, C). They are read one at a time.
    reference : the frame whose framing the result has, from 0. By default it is the sharpest.
    keep : the share of the frames to use, the best first.
    case : "burst", "focus", "turbulence" or "stars", if "auto" takes them for something else.
    restore : False gives the merged picture unsharpened, with its PSF as `.kernel`.
    strength, linear, as_float, device, callback : as in `deblur`.

    Returns
    -------
    ImageResult
        `.image` has the reference's shape and units, but a Bayer mosaic comes out in colour.
        `.frames` has each frame's part in it, and `.settings["case"]` what they were taken for.

    Examples
    --------
    >>> import numpy as np
    >>> from skimage.data import camera
    >>> frames = (np.roll(camera()[100:228, 200:328], n % 3, 0) for n in range(20))
    >>> combine(frames, restore=False).settings["case"]
    'turbulence'
    """
    options = _options(locals())
    with readable_again(frames) as (read, count):
        first = next(read([0])).image if count else None
        return combining.combine(read, count, options, callback, first)


def _is_box(only: object) -> bool:
    return isinstance(only, tuple | list) and all(isinstance(n, Real) for n in only)


def _source(image: Image, mask: Image | None, only: Image | Region | None) -> Source:
    return Source(image, mask, only=None if _is_box(only) else only)


def _options(arguments: dict[str, Any]) -> Options:
    """The options among a function's arguments. Its kernel and mask are arrays, not files."""
    given = {name: arguments[name] for name in arguments.keys() & DECLARATIONS.keys()}
    if not isinstance(model := given.get("model"), str | os.PathLike | None):
        raise InputError(
            f"model takes a file from `deconv learn`, not a {type(model).__name__}: "
            "pass a denoiser as prior="
        )
    if not (isinstance(prior := given.get("prior"), str | None) or callable(prior)):
        raise InputError(f"a prior is a name or denoiser(x, sigma), not a {type(prior).__name__}")
    given |= {"kernel": (), "mask": None, "model": Path(model) if model else None}
    if (only := given.get("only")) is not None:
        if _is_box(only) and (len(only) != 4 or any(n % 1 for n in only)):
            raise InputError(f"a box is (left, top, width, height) in whole pixels, not {only}")
        # The options only say that there is a mask: the source holds it.
        given["only"] = tuple(map(int, only)) if _is_box(only) else Path("mask")
    given |= {n: tuple(given[n]) for n in ("voxel_size", "grid") if given.get(n) is not None}
    return Options(**given, **as_options(arguments["ipalm"]) if arguments.get("ipalm") else {})
