"""A caller's own denoiser as a prior, such as one of deepinv's."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from deconv.errors import InputError
from deconv.imaging.priors.prior import Denoiser
from deconv.options import OwnDenoiser
from deconv.solvers.reporter import Reporter


@dataclass(frozen=True)
class CustomPrior:
    denoiser: OwnDenoiser
    bytes_per_pixel = 1024.0  # room for a few layers of 64 channels at full size

    def denoise(
        self, noisy: Tensor, sigma: float, corner: Sequence[int], reporter: Reporter, thorough: bool
    ) -> Tensor:
        return self._checked(noisy, sigma)

    def stepwise(self, reporter: Reporter) -> Denoiser:
        return lambda image, sigma, *_: self._checked(image, sigma)

    def _checked(self, image: Tensor, sigma: float) -> Tensor:
        """The denoiser gets a copy, of the type and on the device of any weights that it has."""
        weights = self.denoiser.parameters() if isinstance(self.denoiser, nn.Module) else ()
        like = next((x for x in weights if x.is_floating_point()), image)
        given = image[None].to(like, copy=True).contiguous()
        shape = tuple(given.shape)
        try:
            denoised: object = self.denoiser(given, sigma)
        except TypeError as error:
            raise InputError(f"the prior is called as denoiser(x, sigma): {error}") from error
        if not isinstance(denoised, Tensor) or not denoised.is_floating_point():
            kind = denoised.dtype if isinstance(denoised, Tensor) else type(denoised).__name__
            raise InputError(f"the denoiser must return a tensor of floats, not {kind}")
        if denoised.shape != shape:
            raise InputError(f"the denoiser was given {shape}, but returned {(*denoised.shape,)}")
        if not denoised.isfinite().all():
            raise InputError(f"the denoiser returned NaN or infinity, at a sigma of {sigma:.3g}")
        return denoised[0].detach().to(image)
