"""What a file says about its picture, beyond the pixels. An array says nothing."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal["photograph", "measurement"]


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """None always means that the file does not say.

    Attributes
    ----------
    separate_channels : the channels were recorded one by one, each with its own noise and blur.
    linear : whether the values are proportional to light.
    """

    kind: Kind | None = None
    separate_channels: bool = False
    linear: bool | None = None
