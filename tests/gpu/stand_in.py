"""A second device that needs no hardware. Its tensors keep their numbers on the CPU.

It refuses what a real one refuses: tensors of two devices in one operation, more than its
memory, and what MPS lacks. torch cannot forget a device, so it belongs in a process of its own.
"""

import weakref
from collections import Counter
from functools import partial
from operator import attrgetter
from types import SimpleNamespace

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from deconv.runtime import devices

NAME = "standin"
aten = torch.ops.aten
_BORDER_PADDING = 1
_COPIES = aten.copy_.default, aten._to_copy.default
_INDEXING = aten.index.Tensor, aten.index_put_.default, aten._index_put_impl_.default

state = SimpleNamespace(
    memory=80e9,  # all that there is, in bytes
    claimed_by_others=0,  # after deconv has asked how much is free
    used=0,
    current=0,
    has_bfloat16=False,
    operators=set(),
    work=Counter(),  # the numbers that FFTs and convolutions gave, by device and by type
)
_storages, _libraries = weakref.WeakSet(), []


def _release(size):
    state.used -= size


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"{NAME} has no {values.dtype}")
        if (storage := values.untyped_storage()) not in _storages:
            if state.used + storage.nbytes() + state.claimed_by_others > state.memory:
                raise torch.OutOfMemoryError(f"{NAME} out of memory")
            state.used += storage.nbytes()
            _storages.add(storage)
            weakref.finalize(storage, _release, storage.nbytes())
        # torch resolves a conjugate view by a flag on the wrapper, which this has not.
        values = values.resolve_conj().resolve_neg()
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=f"{NAME}:0", **layout
        )
        self.held = values
        return self

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _run(operator, args, kwargs or {})

    def tolist(self):
        return self.held.tolist()

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.held = other.held


def _mapped(function, value):
    """Over the tensors in an operator's arguments. torch's `tree_map` would double the time."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, dict):
        return {name: _mapped(function, x) for name, x in value.items()}
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, x) for x in value])
    return value


def _require_supported(operator, args, tensors):
    strangers = [x for x in tensors if not isinstance(x, OnDevice) and x.ndim]
    if operator in _INDEXING and isinstance(args[0], OnDevice):
        strangers = [x for x in strangers if all(x is not index for index in args[1])]
    if strangers and operator not in _COPIES and any(isinstance(x, OnDevice) for x in tensors):
        raise RuntimeError(f"{operator} mixes {NAME} and the CPU")
    if operator is aten.grid_sampler_2d.default and args[3] == _BORDER_PADDING:
        raise RuntimeError(f"{NAME} has no border padding")
    if operator is aten._adaptive_avg_pool2d.default and any(
        n % m for n, m in zip(args[0].shape[-2:], args[1], strict=True)
    ):
        raise RuntimeError(f"{NAME} pools only to sizes that divide")


def _run(operator, args, kwargs):
    tensors = []
    _mapped(tensors.append, (args, kwargs))
    source = {id(x.held): x for x in tensors if isinstance(x, OnDevice)}
    target = kwargs.get("device")
    here = bool(source) if target is None else target.type == NAME
    if here or source:
        _require_supported(operator, args, tensors)
        args, kwargs = _mapped(lambda x: getattr(x, "held", x), (args, kwargs))
        kwargs |= {"device": torch.device("cpu")} if target else {}
    result = operator(*args, **kwargs)
    state.operators |= {operator.name()} if here else set()
    if operator is aten.convolution.default or "fft" in operator.name():
        state.work[NAME if here else "cpu", operator.name(), result.dtype] += result.numel()

    def wrapped(x):
        if any(x is given for given in tensors):
            return x
        if id(x) in source and operator._schema.is_mutable:
            return source[id(x)]
        # A view is made for inference only if what it shows was.
        with torch.inference_mode((tensors[0] if operator.is_view else x).is_inference()):
            return OnDevice(x)

    return _mapped(wrapped, result) if here else result


class _Everything(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if torch.is_inference_mode_enabled():  # which passes on operations such as `to` whole
            with self:
                if (result := operator.decompose(*args, **kwargs or {})) is not NotImplemented:
                    return result
        return _run(operator, args, kwargs or {})


def _empty(shape, strides, *, dtype=None, **_):
    with _disable_current_modes():
        return OnDevice(torch.empty_strided(shape, strides, dtype=dtype, device="cpu"))


def _copy(source, target, non_blocking=False):
    getattr(target, "held", target).copy_(getattr(source, "held", source))
    return target


def _in_bfloat16(operator, *args):
    with torch.autocast(NAME, enabled=False):
        return operator(*_mapped(torch.Tensor.bfloat16, args))


def install():
    """From now on, "auto" takes this device, of which there seem to be three."""
    backend = SimpleNamespace(
        is_available=lambda: True,
        is_initialized=lambda: True,
        _is_in_bad_fork=lambda: False,
        manual_seed_all=lambda seed: None,
        device_count=lambda: 3,
        current_device=lambda: 0,
        set_device=lambda number: setattr(state, "current", number),
        synchronize=lambda: None,
        get_amp_supported_dtype=lambda: [torch.bfloat16],
        is_bf16_supported=lambda including_emulation: state.has_bfloat16,
        mem_get_info=lambda device: (state.memory - state.used, state.memory),
        memory_reserved=lambda device: state.used,
        memory_allocated=lambda device: state.used,
    )
    _setup_privateuseone_for_python_backend(NAME, backend)
    # `torch.tensor` makes its result beneath every mode.
    _libraries.extend([torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")])
    _libraries[0].impl("empty_strided", _empty, "PrivateUse1")
    _libraries[0].impl("_copy_from", _copy, "PrivateUse1")
    for name in ("conv2d", "conv_transpose2d.input", "linear"):
        _libraries[0].impl(
            name, partial(_in_bfloat16, attrgetter(name)(aten)), "AutocastPrivateUse1"
        )
    _libraries[1].fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    torch.autograd.set_multithreading_enabled(False)
    _Everything().__enter__()
    devices.GPUS = (NAME,)
