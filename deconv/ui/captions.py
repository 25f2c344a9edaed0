"""What a front end says of an interactive job: its verdict, and the sharpness of its kernel."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from deconv.imaging.blur.blur import Blur
    from deconv.imaging.blur.mtf import Curve

VERDICTS = {
    "solved": "Blur found and removed",
    "sharp": "This picture looks sharp already",
    "soft": "Only slightly soft: the lens method sharpens it",
    "unsolved": "It looks blurry, but nothing was found that improves it",
    "blank": "Nothing in this picture shows a blur",
    "forced": "Restored with a kernel that is in doubt",
}


def with_bar(mtf50: float | None, error: float | None = None) -> str:
    if mtf50 is None:
        return "beyond its range"
    digits = 4 if mtf50 < 0.1 else 3
    return f"{mtf50:.{digits}f}" + (f" ± {max(error, 10**-digits):.{digits}f}" if error else "")


@dataclass(frozen=True)
class Sharpness:
    """In the frame's middle: the kernel's shape in words, and its MTF along each axis."""

    shape: str
    curves: tuple["Curve", ...]
    figures: tuple[str, ...]

    @classmethod
    def of(cls, blur: "Blur", found: object = None) -> Self | None:
        """A search's result may know a finer PSF, and error bars. No blur has no sharpness."""
        from deconv.imaging.blur.mtf import curves_of, middle_psf
        from deconv.imaging.blur.outline import Outline

        fine = getattr(found, "fine", None)
        nodes = (fine.kernels, fine.oversampling) if fine else (blur.kernels.cpu().numpy(), 1)
        psf = middle_psf(*nodes)
        if (psf.values > 1e-6 * psf.values.max()).sum() < 2:
            return None
        curves = curves_of(psf.values[None, None, None], psf.oversampling, None)
        bars = getattr(found, "mtf50_error", None) or ()
        errors = dict(zip(("across", "down", "deep"), reversed(bars), strict=False))
        return cls(
            str(Outline.of(psf.values, psf.oversampling)) if psf.values.ndim == 2 else "",
            tuple(curves),
            tuple(f"{with_bar(x.mtf50, errors.get(x.direction))} {x.direction}" for x in curves),
        )
