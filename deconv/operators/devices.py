"""Where and how to compute."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.operators.threads import sharing_cores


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


def gpu_count(name: str) -> int:
    """How many GPUs of the kind that `name` chooses there are."""
    kind = choose_device(name).type
    return torch.cuda.device_count() if kind == "cuda" else int(kind == "mps")


@contextmanager
def computing() -> Iterator[None]:
    """float32 and a fair share of the cores, whatever the caller has set."""
    usual = torch.get_default_dtype()
    with ExitStack() as stack:
        stack.enter_context(sharing_cores())
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        torch.set_default_dtype(torch.float32)
        stack.callback(torch.set_default_dtype, usual)
        yield


def picked(x: Tensor, indices: Tensor) -> Tensor:
    """`x.take(indices)`, which MPS lacks."""
    return x.reshape(-1).index_select(0, indices.reshape(-1)).view(indices.shape)


@cache
def _cpu_has_bfloat16() -> bool:
    capabilities: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(capabilities.get("avx512_bf16") or capabilities.get("amx_bf16"))


def fast_type(device: torch.device) -> torch.dtype:
    """For networks: bfloat16 on processors that do it in hardware, where it is twice as fast."""
    return torch.bfloat16 if device.type == "cpu" and _cpu_has_bfloat16() else torch.float32


def fft_seconds() -> float:
    """What one FFT of 1024² pixels and its inverse take on the CPU just now."""
    image, times = torch.zeros(1024, 1024, device="cpu"), []
    for _ in range(8):
        start = time.perf_counter()
        torch.fft.irfft2(torch.fft.rfft2(image))
        times.append(time.perf_counter() - start)
    return min(times)
