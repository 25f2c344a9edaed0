"""Choosing where to compute."""

import torch

from deconv.errors import InputError


def _present(kind: str) -> bool:
    if kind == "cuda":
        return torch.cuda.is_available()
    return torch.backends.mps.is_available() if kind == "mps" else kind == "cpu"


def choose_device(name: str, source: object = None) -> torch.device:
    """The named device. "auto" is that of a `source` tensor, or else the fastest one here."""
    if name == "auto":
        if isinstance(source, torch.Tensor):
            return source.device
        return torch.device(next(filter(_present, ("cuda", "mps", "cpu"))))
    kind = name.partition(":")[0]
    if not _present(kind):
        raise InputError(f"there is no {name} device on this machine: use auto or cpu")
    return torch.device(name)
