"""Making a measured kernel ready for use."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.blur.resampling import resampled

_OFF_CENTRE_PIXELS = 1.5
_LEAST_NEGATIVE = 0.1  # of the rim: light is never negative, so this much is noise around zero


def _background(kernel: NDArray[np.float64]) -> tuple[float, float]:
    """The level of a flat pedestal under the kernel and its noise, or zeros if there is none."""
    if min(kernel.shape[-2:]) < 9:
        return 0.0, 0.0
    inside = np.zeros(kernel.shape, bool)
    inside[..., 1:-1, 1:-1] = True
    rim = kernel[~inside]
    level = float(np.median(rim))
    noise = 1.4826 * float(np.median(abs(rim - level)))
    # A profile that is merely cut off still falls towards its corners; a pedestal does not.
    corners = kernel[..., [0, 1, -2, -1], :][..., [0, 1, -2, -1]]
    flat = abs(np.median(corners) - level) < 0.25 * abs(level)
    # Where the pedestal was taken off already, its noise is left, and would make a new one.
    only_noise = (rim < 0).mean() > _LEAST_NEGATIVE
    flat |= only_noise
    matters = (abs(level) + only_noise * noise / 2) * kernel.size > 0.01 * kernel.sum()
    peaked = kernel.max() - level > max(0.5 * abs(level), 8 * noise)
    return (level, noise) if flat and matters and peaked else (0.0, 0.0)


def prepare_kernel(
    kernel: NDArray[np.float64], *, oversampling: int = 1, centre: bool = False
) -> tuple[NDArray[np.float32], list[str]]:
    """The kernel without its background, binned and normalised, and notes on what was seen."""
    if oversampling < 1:
        raise InputError("the kernel's oversampling must be 1 or more")
    notes, is_cut_out = [], False
    if kernel.ndim in (2, 3) and np.isfinite(kernel).all():
        level, noise = _background(kernel)
        if is_cut_out := bool(level or noise):
            kernel = kernel - level
            # Cutting the noise off at zero would leave half of it as a new pedestal.
            signal = ndimage.uniform_filter(kernel, 3) > 4 * noise / 3 ** (kernel.ndim / 2)
            kernel = kernel * signal
            notes.append(f"a constant background of {level:.4g} was taken off the kernel")
    checked, warnings = kernels.checked_kernel(kernel)
    offsets = kernels.centroid(checked)
    if not centre and max(map(abs, offsets)) > (near := _OFF_CENTRE_PIXELS * oversampling):
        # A spot on a background was cut out of a picture, so its place in the window is chance.
        peak = np.unravel_index(int(checked.argmax()), checked.shape)
        from_peak = np.subtract(peak, np.array(checked.shape) // 2) - offsets
        centre = is_cut_out and abs(from_peak).max() <= near
        place = ", ".join(f"{offset:+.1f}" for offset in offsets)
        notes.append(
            f"the kernel was off centre by ({place}) pixels, and was centred"
            if centre
            else f"the kernel is off centre by ({place}) pixels, which shifts the result: "
            "--centre-kernel centres it"
        )
    if centre:
        checked = kernels.centred(checked)
    if oversampling > 1:
        checked = resampled(checked, [1] * (checked.ndim - 2) + [1 / oversampling] * 2)
    return checked.numpy(), notes + warnings
