"""Derivatives by autograd that can themselves be differentiated, whenever a caller needs that."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from deconv.operators.linear import real_if


def variable(x: Tensor) -> Tensor:
    """`x` as a node of its own, so that a derivative with respect to it is a partial one."""
    if x.requires_grad and torch.is_grad_enabled():
        return x.view_as(x)
    return x.detach().requires_grad_()


def is_tracked(value: Tensor, by: Tensor) -> bool:
    """Whether `value` depends on something that needs a gradient, besides the `variable` `by`."""
    if not torch.is_grad_enabled():
        return False
    if not by.is_leaf:
        return True
    waiting: list[Any] = [value.grad_fn]
    seen = {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            if getattr(node, "variable", by) is not by:
                return True
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return False


def pull_back(function: Callable[[Tensor], Tensor], at: Tensor, y: Tensor | None = None) -> Tensor:
    """Jᵀy for the Jacobian J of `function`, or without `y` its gradient."""
    x = variable(at)
    with torch.enable_grad():
        value = function(x)
    tracked = is_tracked(value, x)
    if y is not None:
        y, tracked = real_if(value, y), tracked or (y.requires_grad and torch.is_grad_enabled())
    return torch.autograd.grad(value, x, y, create_graph=tracked)[0]
