"""The one guess at which axis of a plain array is colour."""

from deconv.errors import InputError
from deconv.options import ChannelAxis

MOST_COLOURS = 4
_LEAST_WIDTH = 16


def ends_in_colour(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 and shape[-1] <= MOST_COLOURS


def find_channel_axis(shape: tuple[int, ...], channel_axis: ChannelAxis) -> int | None:
    if len(shape) < 2 or 0 in shape:
        raise InputError(f"a picture needs rows and columns, but this one has the shape {shape}")
    if channel_axis == "auto":
        if len(shape) > 2 and MOST_COLOURS < shape[-1] < _LEAST_WIDTH <= shape[-2]:
            raise InputError(
                f"the last axis of the shape {shape} could be colour or width: pass "
                "channel_axis=-1 for colour, or channel_axis=None for a stack"
            )
        return len(shape) - 1 if ends_in_colour(shape) else None
    if channel_axis is None:
        return None
    if len(shape) < 3 or not -len(shape) <= channel_axis < len(shape):
        raise InputError(f"the shape {shape} has no channel axis {channel_axis}")
    return channel_axis % len(shape)
