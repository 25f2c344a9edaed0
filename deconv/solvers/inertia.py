"""How far a method looks ahead along its last step."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class ConstantInertia:
    """The same α = β at every step: one value, or one for each block."""

    amount: float | Sequence[float] = 0.0

    def __call__(self, step: int, block: int) -> float:
        return self.amount[block] if isinstance(self.amount, Sequence) else self.amount

    def caution(self, block: int, convex: bool) -> float:
        """τ / L that makes the Lyapunov function fall (Pock and Sabach 2016, section 5.1)."""
        amount = self(0, block)
        room = 2 * (1 - amount) if convex else 1 - 2 * amount
        if room <= 0:
            raise ValueError(f"an inertia of {amount} is too large for block {block}")
        return (1 + 2 * amount) / room


@dataclass(frozen=True)
class DynamicInertia:
    """factor · (k − 1) / (k + 2) at step k, used with τ = L."""

    factor: float = 1.0

    def __call__(self, step: int, block: int) -> float:
        return self.factor * (step - 1) / (step + 2)

    def caution(self, block: int, convex: bool) -> float:
        return 1.0


Inertia = ConstantInertia | DynamicInertia
NO_INERTIA, DYNAMIC_INERTIA = DynamicInertia(0.0), DynamicInertia(1.0)
