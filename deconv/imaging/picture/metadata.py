"""What a file says about its picture, beyond the pixels. An array says nothing."""

from dataclasses import dataclass, replace
from typing import Literal, Self

Kind = Literal["photograph", "measurement"]
Tone = Literal["linear", "srgb", "display"]
MICRONS, ARCSECONDS = "µm", "arcsec"


@dataclass(frozen=True)
class Spacing:
    """The distances between pixels in depth, down and across. None is one that is not stated."""

    steps: tuple[float | None, float | None, float | None] = (None, None, None)
    unit: str = MICRONS

    def __bool__(self) -> bool:
        return any(self.steps)


@dataclass(frozen=True, kw_only=True)
class Optics:
    """One channel of a microscope. Wavelengths are in nm, and the pinhole is in Airy units.

    `sheet` is a light sheet's full width at half maximum, in µm.
    """

    aperture: float | None = None
    emission: float | None = None
    excitation: float | None = None
    immersion: float | None = None
    sample: float | None = None
    pinhole: float | None = None
    sheet: float | None = None


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """None, or an empty value, always means that the file does not say.

    Attributes
    ----------
    tone : "linear" and "srgb" say how the values relate to light. "display" only says that they
        are meant to be shown through a curve, as those of most camera files are.
    midtones : the light that a star field's stretch shows as mid grey, once that is found.
    separate_channels : the channels were recorded one by one, each with its own noise and blur.
    deep : the axis before the rows is depth.
    mosaic : the picture is a Bayer mosaic.
    bayer : its colours, such as "RGGB", along the first two rows as they are stored.
    bottom_up : the lowest row is stored first.
    saturation : the value from which the detector no longer responds.
    no_data : the value of pixels that hold no measurement, beside NaN, which never does.
    optics : one for each channel.
    orientation : the EXIF code by which the picture was turned upright.
    """

    kind: Kind | None = None
    tone: Tone | None = None
    midtones: float | None = None
    separate_channels: bool = False
    deep: bool | None = None
    mosaic: bool | None = None
    bayer: str | None = None
    bottom_up: bool | None = None
    saturation: float | None = None
    no_data: float | None = None
    spacing: Spacing = Spacing()
    optics: tuple[Optics, ...] = ()
    orientation: int = 1

    def with_voxel_size(self, microns: tuple[float, ...] | None) -> Self:
        """With the caller's (Z, Y, X), (Y, X) or one size for both, in place of the file's."""
        if not microns:
            return self
        depth = microns[0] if len(microns) == 3 else self.spacing.steps[0]
        return replace(self, spacing=Spacing((depth, (microns * 2)[-2], microns[-1])))
