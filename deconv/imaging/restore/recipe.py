"""What a caller asks of a restoration."""

import math
from dataclasses import dataclass

from torch import Tensor

from deconv.errors import InputError, require_choice
from deconv.imaging.priors.patch_mixture import PatchMixture
from deconv.options import NOISE_MODELS, RESTORE_METHODS

Model = PatchMixture | Tensor | None
"""A patch prior, a dictionary's filters, or None for total variation."""


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What the caller asked for. None means "choose"."""

    model: Model = None
    method: str = "auto"
    noise: str = "gaussian"
    sigma: float | None = None
    strength: float = 1.0
    background: float | None = None
    iterations: int | None = None
    inertia: bool = False
    as_float: bool = False
    blind: bool = False

    def __post_init__(self) -> None:
        require_choice("method", self.method, RESTORE_METHODS)
        require_choice("noise", self.noise, NOISE_MODELS)
        for name in ("strength", "iterations"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"the {name} must be above 0, not {value}")
        if not 0 <= (self.sigma or 0) < math.inf:
            raise InputError(f"sigma must be 0 or more, not {self.sigma}")
        if not math.isfinite(self.background or 0):
            raise InputError(f"the background must be a number, not {self.background}")
        if self.background is not None and not self.counts_photons:
            raise InputError("a background level needs Poisson noise or Richardson-Lucy")

    @property
    def counts_photons(self) -> bool:
        return self.method == "richardson-lucy" or (self.method, self.noise) == ("auto", "poisson")

    @property
    def appetite(self) -> float:
        """The memory that the method needs for each pixel, against total variation's."""
        if self.method == "richardson-lucy":
            return 0.5
        return 4 if self.prior == "dictionary" else 1

    @property
    def prior(self) -> str:
        if self.model is None:
            return "tv"
        return "student-t" if isinstance(self.model, PatchMixture) else "dictionary"
