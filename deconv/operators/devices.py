"""Choosing where to compute."""

import torch

from deconv.errors import InputError


def choose_device(name: str, source: object = None) -> torch.device:
    """The named device. "auto" is that of a `source` tensor, or else the fastest one here."""
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    if name == "auto":
        if isinstance(source, torch.Tensor):
            return source.device
        return torch.device(next((kind for kind, found in present.items() if found), "cpu"))
    kind = name.partition(":")[0]
    if kind != "cpu" and not present.get(kind):
        raise InputError(f"there is no {name} device on this machine: use auto or cpu")
    return torch.device(name)
