"""A single kernel that a proposer puts forward."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from torch import Tensor

from deconv.imaging.blind import paths
from deconv.imaging.blind.enlarging import enlarged_kernel
from deconv.imaging.blind.scorer import Forecast
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import LEAST_BLIND, Blur
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture.tone import NO_CURVE, ToneCurve

# What the scorer expects of a kernel on one crop, in dB, decides what else is tried.
WORTHWHILE = 1.0  # a kernel with this gain is worth building on,
PROMISING = 1.8  # one with this is worth confirming,
CLEARLY_RIGHT = 3.7  # one with this needs little more than refining,
UNBEATABLE = 6.5  # and nothing else betters one with this

ALIKE = 0.8  # two searches confirm each other if the cosine of their kernels is above this

Origin = Literal["edges", "polish", "blend", "network", "print", "shape", "gauge"]
"""The last step that made a kernel. Each has its own errors, which the scorer allows for."""


def uncertainty_for(gain: float) -> float:
    """The less the scorer expects of a kernel, the more gently the picture is restored."""
    return min(max(1.3 - gain / 5, LEAST_BLIND), 1.3)


@dataclass(frozen=True, eq=False)
class Proposal:
    """A kernel for the picture shrunk by `scale`. Scoring adds a `forecast`, under a `curve`."""

    source: str
    kernel: Tensor
    scale: float = 1.0
    origin: Origin = "edges"
    forecast: Forecast = field(default_factory=Forecast)
    curve: ToneCurve = NO_CURVE

    @property
    def gain(self) -> float:
        return self.forecast.gain

    @property
    def is_gauged(self) -> bool:
        """A Gaussian of a measured width has none of a free kernel's errors."""
        return self.origin == "gauge"

    def at(self, scale: float) -> Tensor:
        return kernels.trimmed(kernels.centred(resampled(self.kernel, scale / self.scale)))

    @cached_property
    def width(self) -> float:
        """In the whole picture's pixels."""
        return paths.width_of(self.kernel) / self.scale

    @cached_property
    def blur(self) -> Blur:
        """At full size."""
        kernel = kernels.trimmed(kernels.centred(enlarged_kernel(self.kernel, self.scale)))
        return Blur.of(kernel, LEAST_BLIND if self.is_gauged else uncertainty_for(self.gain))

    def likeness(self, other: "Proposal") -> float:
        scale = max(self.scale, other.scale)
        return paths.likeness(self.at(scale), other.at(scale))
