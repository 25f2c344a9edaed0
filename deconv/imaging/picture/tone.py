"""Tone curves: how the values in a file relate to the light that was blurred."""

from dataclasses import dataclass

from torch import Tensor

# Below this stored value the curve is a straight line through black, as sRGB's is.
_TOE = 0.055 / 1.4

NEARLY_CLIPPED = 0.97
"""JPEG leaves clipped pixels a little under white."""


@dataclass(frozen=True)
class ToneCurve:
    """light = ((value + a) / (1 + a))^exponent, with white at 1. An exponent of 2.4 is sRGB."""

    exponent: float = 1.0

    @property
    def name(self) -> str:
        return {1.0: "none", 2.4: "sRGB"}.get(self.exponent, f"gamma {self.exponent:.2g}")

    @property
    def _offset(self) -> float:
        return _TOE * (self.exponent - 1)

    @property
    def _toe_light(self) -> float:
        return float(((_TOE + self._offset) / (1 + self._offset)) ** self.exponent)

    def to_light(self, values: Tensor) -> Tensor:
        if self.exponent == 1:
            return values
        above = values.clamp_min(_TOE).add_(self._offset).div_(1 + self._offset).pow_(self.exponent)
        return above.add_((values - _TOE).clamp_max_(0), alpha=self._toe_light / _TOE)

    def to_values(self, light: Tensor) -> Tensor:
        if self.exponent == 1:
            return light
        toe = self._toe_light
        above = light.clamp_min(toe).pow_(1 / self.exponent).mul_(1 + self._offset)
        return above.sub_(self._offset).add_((light - toe).clamp_max_(0), alpha=_TOE / toe)


@dataclass(frozen=True)
class Stretch(ToneCurve):
    """The midtones transfer function of astronomy programs, which shows `midtones` as mid grey."""

    midtones: float = 0.5

    @classmethod
    def of(cls, midtones: float) -> "Stretch":
        return cls(midtones=float(midtones))

    @property
    def name(self) -> str:
        return f"stretch {self.midtones:.2g}"

    def to_light(self, values: Tensor) -> Tensor:
        return _midtones_transfer(values, 1 - self.midtones)

    def to_values(self, light: Tensor) -> Tensor:
        return _midtones_transfer(light, self.midtones)


def _midtones_transfer(x: Tensor, midtones: float) -> Tensor:
    x = x.clamp(0, 1)
    return (1 - midtones) * x / (midtones + (1 - 2 * midtones) * x)


NO_CURVE, MILD_CURVE, SRGB = ToneCurve(1.0), ToneCurve(1.6), ToneCurve(2.4)
CAMERA_CURVE = ToneCurve(2.0)
"""Cameras add contrast to sRGB, which in the middle tones is like a lower exponent."""
