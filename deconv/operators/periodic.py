"""Blurs on a periodic grid, as linear operators: one kernel, or several that each have a mask."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property

from torch import Tensor

from deconv.operators.convolution import FourierGrid


class PeriodicBlur(ABC):
    """A linear operator that can also start from its argument's spectrum, which saves an FFT."""

    grid: FourierGrid

    def __call__(self, x: Tensor) -> Tensor:
        return self.of_spectrum(self.grid.forward(x))

    @abstractmethod
    def of_spectrum(self, spectrum: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor: ...

    @property
    @abstractmethod
    def convolutions(self) -> Sequence["PeriodicConvolution"]: ...

    @abstractmethod
    def blended(self, pictures: Iterable[Tensor]) -> Tensor:
        """A new picture for each of the `convolutions`, joined as their own results are."""


class PeriodicConvolution(PeriodicBlur):
    """x ↦ k ∗ x, where `transfer` is the spectrum of k."""

    def __init__(self, grid: FourierGrid, transfer: Tensor) -> None:
        self.grid, self.transfer = grid, transfer

    def __call__(self, x: Tensor) -> Tensor:
        return self.grid.inverse(self.grid.forward(x).mul_(self.transfer))

    def of_spectrum(self, spectrum: Tensor) -> Tensor:
        return self.grid.inverse(spectrum * self.transfer)

    @property
    def convolutions(self) -> Sequence["PeriodicConvolution"]:
        return [self]

    def blended(self, pictures: Iterable[Tensor]) -> Tensor:
        return next(iter(pictures))

    @cached_property
    def conjugate(self) -> Tensor:
        return self.transfer.conj().resolve_conj()

    def adjoint(self, y: Tensor) -> Tensor:
        return self.grid.inverse(self.grid.forward(y).mul_(self.conjugate))


class LayeredConvolution(PeriodicBlur):
    """x ↦ Σ mᵢ · (kᵢ ∗ x). Each mask mᵢ is the share of the frame that its kernel blurred."""

    def __init__(self, layers: Sequence[PeriodicConvolution], masks: Sequence[Tensor]) -> None:
        self.grid, self.layers, self.masks = layers[0].grid, layers, masks

    def of_spectrum(self, spectrum: Tensor) -> Tensor:
        return self.blended(layer.of_spectrum(spectrum) for layer in self.layers)

    @property
    def convolutions(self) -> Sequence[PeriodicConvolution]:
        return self.layers

    def blended(self, pictures: Iterable[Tensor]) -> Tensor:
        pairs = zip(pictures, self.masks, strict=True)
        picture, mask = next(pairs)
        total = picture.mul_(mask)
        for picture, mask in pairs:
            total.addcmul_(picture, mask)
        return total

    def adjoint(self, y: Tensor) -> Tensor:
        total = self.grid.forward(y * self.masks[0]).mul_(self.layers[0].conjugate)
        for layer, mask in zip(self.layers[1:], self.masks[1:], strict=True):
            total.addcmul_(self.grid.forward(y * mask), layer.conjugate)
        return self.grid.inverse(total)
