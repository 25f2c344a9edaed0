"""Where and how to compute."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.runtime.threads import sharing_cores

GPUS = ("cuda", "mps")
"""The kinds of device that "auto" takes before the CPU, the fastest first."""


def _backend(kind: str) -> Any:
    return torch.get_device_module(kind)


def _is_present(kind: str) -> bool:
    return kind in (*GPUS, "cpu") and _backend(kind).is_available()


def choose_device(name: str, source: object = None) -> torch.device:
    """The named device. "auto" is that of a `source` tensor, or else the fastest one here."""
    if name == "auto":
        if isinstance(source, torch.Tensor):
            return source.device
        name = next(filter(_is_present, (*GPUS, "cpu")))
    kind, _, number = name.partition(":")
    if not _is_present(kind) or number not in ("", *map(str, range(_backend(kind).device_count()))):
        raise InputError(f"there is no {name} device on this machine: use auto or cpu")
    if kind in ("cpu", "mps"):
        return torch.device(kind)
    # Each thread has its own current GPU, so only a number says where a loaded model lies.
    return torch.device(kind, int(number) if number else _backend(kind).current_device())


def gpu_count(name: str) -> int:
    """How many GPUs of the kind that `name` chooses there are."""
    kind = name.partition(":")[0]
    kinds = filter(_is_present, GPUS if kind == "auto" else {kind} - {"cpu"})
    return next((_backend(kind).device_count() for kind in kinds), 0)


def take_gpu(place: int) -> None:
    """Deal a host's GPUs out among its workers, which count from 0. It holds for this thread."""
    if (count := gpu_count("auto")) > 1:
        _backend(next(filter(_is_present, GPUS))).set_device(place % count)


def free_gpu_memory(device: torch.device) -> int:
    """In bytes, with what torch has set aside but does not use."""
    backend = _backend(device.type)
    if device.type == "mps":
        return int(backend.recommended_max_memory() - backend.current_allocated_memory())
    spare = backend.memory_reserved(device) - backend.memory_allocated(device)
    return int(backend.mem_get_info(device)[0] + spare)


@contextmanager
def computing() -> Iterator[None]:
    """float32 and a fair share of the cores, whatever the caller has set."""
    usual = torch.get_default_dtype()
    with ExitStack() as stack:
        stack.enter_context(sharing_cores())
        for kind in filter(torch.is_autocast_enabled, ("cpu", *GPUS)):
            stack.enter_context(torch.autocast(kind, enabled=False))
        torch.set_default_dtype(torch.float32)
        stack.callback(torch.set_default_dtype, usual)
        yield


def picked(x: Tensor, indices: Tensor) -> Tensor:
    """`x.take(indices)`, which MPS lacks."""
    return x.reshape(-1).index_select(0, indices.reshape(-1)).view(indices.shape)


@cache
def fast_type(device: torch.device) -> torch.dtype:
    """For networks: bfloat16 wherever the hardware has it, since it is twice as fast or more."""
    if device.type == "cpu":
        capabilities: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
        native = capabilities.get("avx512_bf16") or capabilities.get("amx_bf16")
    else:
        native = device.type == "mps" or _backend(device.type).is_bf16_supported(False)
    return torch.bfloat16 if native else torch.float32


def fft_seconds() -> float:
    """What one FFT of 1024² pixels and its inverse take on the CPU just now."""
    image, times = torch.zeros(1024, 1024, device="cpu"), []
    for _ in range(8):
        start = time.perf_counter()
        torch.fft.irfft2(torch.fft.rfft2(image))
        times.append(time.perf_counter() - start)
    return min(times)
