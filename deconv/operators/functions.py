"""A plain linear function as an operator, and operators made of others."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from deconv.errors import InputError, one_line
from deconv.operators.autograd import pull_back
from deconv.operators.linear import Operator, inner, length

Function = Callable[[Tensor], Tensor]

_ROUNDING = 3e-3  # a GPU may multiply float32 with ten bits
_MIX = (50, -70)  # large and of both signs, to bring out any clipping or bend


class LinearFunction:
    """A linear function, written in torch, with its adjoint from autograd.

    The adjoint returns to the shape and type of the last argument, or at first to those of
    `example`. For each of those, the function is tested on random input.
    """

    def __init__(self, function: Function, example: Tensor | None = None) -> None:
        self.function = function
        self._zero: Tensor | None = None
        if example is not None:
            self(example)

    def __call__(self, x: Tensor) -> Tensor:
        zero = self._zero
        if zero is None or (zero.shape, zero.dtype, zero.device) != (x.shape, x.dtype, x.device):
            _require_linear(self.function, zero := torch.zeros_like(x))
            self._zero = zero
        return self.function(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if self._zero is None:
            raise InputError("the adjoint needs the input's shape: give LinearFunction an example")
        return pull_back(self.function, self._zero, y)


@torch.no_grad()
def _require_linear(function: Function, zero: Tensor) -> None:
    name = getattr(function, "__name__", type(function).__name__)
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(0), device="cpu")
    a, b = draw(2, *zero.shape, dtype=zero.dtype).to(zero.device)
    try:
        image = function(a.clone())
        if not isinstance(image, Tensor):
            raise TypeError(f"it returns {type(image).__name__}, not a tensor")
        back = pull_back(function, zero, image)
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"the operator {name} must be written in torch, for input of the shape "
            f"{tuple(zero.shape)} and of {zero.dtype} ({one_line(error)})"
        ) from error
    mixed = _MIX[0] * image + _MIX[1] * function(b.clone())
    gap = function(_MIX[0] * a + _MIX[1] * b) - mixed
    if function(zero.clone()).any() or not length(gap) <= _ROUNDING * length(mixed):
        raise InputError(
            f"the operator {name} is not linear: pass any constant as `minus`, and state any "
            "other function as a BlockProblem"
        )
    if not (inner(a, back) - inner(image, image)).abs() <= _ROUNDING * inner(image, image):
        raise InputError(f"autograd misses a part of the operator {name}: detach nothing in it")


def as_operator(given: Operator | Function) -> Operator:
    if not callable(given):
        raise InputError(f"an operator is a linear function, which {type(given).__name__} is not")
    return given if hasattr(given, "adjoint") else LinearFunction(given)


class Composition:
    """x ↦ A₁(A₂(… x)): the last operator acts first, as in the formula."""

    def __init__(self, operators: Sequence[Operator | Function]) -> None:
        self.operators = [as_operator(operator) for operator in operators]

    def __call__(self, x: Tensor) -> Tensor:
        for operator in reversed(self.operators):
            x = operator(x)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for operator in self.operators:
            y = operator.adjoint(y)
        return y


class Stack:
    """x ↦ (A₁x, A₂x, …) along a new first axis, as several frames show one scene."""

    def __init__(self, operators: Sequence[Operator | Function]) -> None:
        self.operators = [as_operator(operator) for operator in operators]

    def __call__(self, x: Tensor) -> Tensor:
        images = [operator(x) for operator in self.operators]
        if len(shapes := {tuple(image.shape) for image in images}) != 1:
            raise InputError(f"stacked operators must give one shape, not {sorted(shapes)}")
        return torch.stack(images)

    def adjoint(self, y: Tensor) -> Tensor:
        if len(y) != len(self.operators):
            raise InputError(f"{len(self.operators)} operators are stacked, not {len(y)}")
        first, *others = (a.adjoint(part) for a, part in zip(self.operators, y, strict=True))
        return sum(others, first)
