"""FFT convolution over any number of trailing axes. Leading axes are a batch."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import count
from operator import le
from types import EllipsisType

import torch
from torch import Tensor
from torch.nn.functional import pad

from deconv.errors import InputError
from deconv.runtime import threads

Window = tuple[EllipsisType | slice, ...]

# Numbers that fit in a core's own cache, with room for their transform.
CACHED = 300_000


@cache
def fast_size(length: int) -> int:
    """The first length from `length` on that is even and has only the factors 2, 3 and 5."""
    if length == 1:
        return 1
    # Such a number divides a high enough power of 30.
    return next(n for n in count(length + length % 2, 2) if pow(30, n.bit_length(), n) == 0)


def window(shape: Sequence[int], start: Sequence[int] | None = None) -> Window:
    """The index of a box in the trailing axes."""
    corner = start or [0] * len(shape)
    return (..., *(slice(at, at + n) for at, n in zip(corner, shape, strict=True)))


def pad_to(x: Tensor, shape: Sequence[int], start: Sequence[int] | None = None) -> Tensor:
    """`x` among zeros at `start`. Whatever falls outside `shape` is cut off."""
    corner = start or [0] * len(shape)
    sides = zip(corner, shape, x.shape[-len(shape) :], strict=True)
    margins = [(at, total - n - at) for at, total, n in sides]
    return pad(x, [margin for pair in reversed(margins) for margin in pair])


def resize_centred(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """`kernel` padded or cropped so that its centre, `size // 2`, stays the centre."""
    sides = zip(shape, kernel.shape[-len(shape) :], strict=True)
    return pad_to(kernel, shape, [new // 2 - old // 2 for new, old in sides])


def power(spectrum: Tensor) -> Tensor:
    """|spectrum|², without the square root that `abs` takes."""
    return torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)


class FourierGrid:
    """A periodic grid of a fast size that holds at least `shape`, or of `exact`ly that shape."""

    def __init__(self, shape: Sequence[int], *, exact: bool = False) -> None:
        self.shape = tuple(shape if exact else map(fast_size, shape))
        self.axes = tuple(range(-len(shape), 0))

    def forward(self, x: Tensor) -> Tensor:
        threads.adapt()
        spectrum: Tensor = torch.fft.rfftn(x, self.shape, self.axes)
        return spectrum

    def inverse(self, spectrum: Tensor) -> Tensor:
        large = spectrum.is_cpu and len(self.shape) == 2 and 2 * math.prod(self.shape) > CACHED
        x: Tensor
        if not large or spectrum.shape[:-2].numel() == 1 or spectrum.requires_grad:
            x = torch.fft.irfftn(spectrum, self.shape, self.axes)
            return x
        # torch would first copy a batch into another order, which a single plane is spared.
        x = spectrum.new_empty(*spectrum.shape[:-2], *self.shape, dtype=spectrum.dtype.to_real())
        for plane, out in zip(spectrum.flatten(0, -3), x.flatten(0, -3), strict=True):
            torch.fft.irfft2(plane, self.shape, out=out)
        return x

    def transfer(self, kernel: Tensor, origin: Sequence[int] | None = None) -> Tensor:
        """The spectrum of `kernel`, with `origin` (by default its centre) at zero."""
        origin = origin or [n // 2 for n in kernel.shape[-len(self.shape) :]]
        return self.forward(pad_to(kernel, self.shape).roll([-at for at in origin], self.axes))

    def around_origin(self, spectrum: Tensor, shape: Sequence[int]) -> Tensor:
        """The inverse of `transfer`: the box of `shape` whose centre is the origin."""
        x = self.inverse(spectrum)
        for axis, n, total in zip(self.axes, shape, self.shape, strict=True):
            x = x.index_select(axis, (torch.arange(n, device=x.device) - n // 2) % total)
        return x

    def frequencies(self, device: torch.device) -> list[Tensor]:
        """Cycles per pixel along each axis, shaped to broadcast against a spectrum."""
        lines = [torch.fft.fftfreq(n, device=device) for n in self.shape[:-1]]
        lines.append(torch.fft.rfftfreq(self.shape[-1], device=device))
        return [
            line.view(-1, *[1] * (-1 - axis)) for axis, line in zip(self.axes, lines, strict=True)
        ]

    def laplacian(self, device: torch.device) -> Tensor:
        """The spectrum of ∇ᵀ∇ for periodic forward differences."""
        first, *others = (2 - 2 * (2 * math.pi * f).cos() for f in self.frequencies(device))
        return sum(others, first)


class _ComplexGrid(FourierGrid):
    def forward(self, x: Tensor) -> Tensor:
        spectrum: Tensor = torch.fft.fftn(x, self.shape, self.axes)
        return spectrum

    def inverse(self, spectrum: Tensor) -> Tensor:
        x: Tensor = torch.fft.ifftn(spectrum, self.shape, self.axes)
        return x


class Convolution:
    """x ↦ fixed ∗ x by FFT, for signals, pictures and volumes, real or complex.

    Either the kernel or the scene can be the fixed one; `shape` is that of the other, whose
    further leading axes are a batch.

    Nothing is assumed about light from outside: a scene of n pixels and a kernel of m give a
    frame of n − m + 1, whose first pixel is the scene's pixel (m − 1) // 2. If `periodic`, the
    scene wraps around instead, and the frame has its size.
    """

    def __init__(self, fixed: Tensor, shape: Sequence[int], *, periodic: bool = False) -> None:
        shape = self.input_shape = tuple(shape)[-fixed.ndim :]
        kernel, scene = sorted([tuple(fixed.shape[-len(shape) :]), shape])
        if len(kernel) != len(scene) or not all(map(le, kernel, scene)) or not all(kernel):
            raise InputError(f"a kernel must fit in its scene, but they are {kernel} and {scene}")
        valid = tuple(n - m + 1 for n, m in zip(scene, kernel, strict=True))
        self.output_shape = scene if periodic else valid
        self.grid = (_ComplexGrid if fixed.is_complex() else FourierGrid)(scene, exact=periodic)
        self.transfer = self.grid.transfer(fixed, [m // 2 if periodic else m - 1 for m in kernel])
        self._in_slabs = fixed.is_cpu and fixed.ndim == len(shape) == 3 and not fixed.is_complex()
        self._in_slabs &= math.prod(self.grid.shape) > 4 * CACHED and not fixed.requires_grad
        if self._in_slabs:
            self.transfer = self.transfer.movedim(0, -1).contiguous().movedim(-1, 0)
        self._conjugate = self.transfer.conj().resolve_conj()

    def __call__(self, x: Tensor) -> Tensor:
        return self._filter(_ending_in(self.input_shape, x), self.transfer, self.output_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._filter(_ending_in(self.output_shape, y), self._conjugate, self.input_shape)

    def _filter(self, x: Tensor, transfer: Tensor, shape: Sequence[int]) -> Tensor:
        if x.is_complex() and not isinstance(self.grid, _ComplexGrid):
            return torch.complex(
                *(self._filter(part, transfer, shape) for part in (x.real, x.imag))
            )
        if not self._in_slabs or x.requires_grad:
            return self.grid.inverse(self.grid.forward(x).mul_(transfer))[window(shape)]
        result = x.new_empty(*x.shape[:-3], *shape)
        for volume, out in zip(x.reshape(-1, *x.shape[-3:]), result.view(-1, *shape), strict=True):
            _filter_in_slabs(volume, transfer, self.grid.shape, out)
        return result


def _ending_in(shape: tuple[int, ...], x: Tensor) -> Tensor:
    """The FFT would pad or cut any other shape without a word."""
    if x.shape[-len(shape) :] != shape:
        raise InputError(f"this convolution takes the shape {shape}, not {tuple(x.shape)}")
    return x


def _filter_in_slabs(volume: Tensor, transfer: Tensor, grid: Sequence[int], out: Tensor) -> None:
    """The same transforms in pieces that stay in the cache, skipping the planes of padding."""
    planes, lines = max(1, CACHED // math.prod(grid[1:])), max(1, CACHED // (2 * grid[0]))
    spectra = transfer.new_empty(max(len(volume), len(out)), *transfer.shape[1:])
    given, wanted = spectra[: len(volume)], spectra[: len(out)]
    for slab, spectrum in zip(volume.split(planes), given.split(planes), strict=True):
        spectrum.copy_(torch.fft.rfft2(slab, grid[1:]))
    bundles = (x.flatten(1).T.split(lines) for x in (given, transfer, wanted))
    for source, gain, target in zip(*bundles, strict=True):
        target.copy_(torch.fft.ifft(torch.fft.fft(source, grid[0]).mul_(gain))[:, : len(out)])
    for spectrum, slab in zip(wanted.split(planes), out.split(planes), strict=True):
        slab.copy_(torch.fft.irfft2(spectrum, grid[1:])[window(out.shape[1:])])


def extend(frame: Tensor, shape: Sequence[int], start: Sequence[int]) -> Tensor:
    """`frame` at `start` in a larger box, with its edge pixels repeated outwards."""
    result = frame.new_empty(*frame.shape[: -len(shape)], *shape)
    result[window(frame.shape[-len(shape) :], start)] = frame
    for axis, at in zip(range(-len(shape), 0), start, strict=True):
        lines, stop = result.movedim(axis, 0), at + frame.shape[axis]
        lines[:at], lines[stop:] = lines[at].clone(), lines[stop - 1].clone()
    return result


def scene_around(frame: Tensor, kernel_shape: Sequence[int]) -> Tensor:
    """A first guess at the scene that a kernel of this shape turns into `frame`."""
    sides = zip(frame.shape[-len(kernel_shape) :], kernel_shape, strict=True)
    return extend(frame, [n + m - 1 for n, m in sides], [(m - 1) // 2 for m in kernel_shape])


def frame_window(scene_shape: Sequence[int], kernel_shape: Sequence[int]) -> Window:
    """The part of a scene that lines up with its blurred frame."""
    sides = zip(scene_shape[-len(kernel_shape) :], kernel_shape, strict=True)
    return window([n - m + 1 for n, m in sides], [(m - 1) // 2 for m in kernel_shape])


def frame_within(scene: Tensor, kernel_shape: Sequence[int]) -> Tensor:
    return scene[frame_window(scene.shape, kernel_shape)]


def convolve_same(frame: Tensor, kernel: Tensor) -> Tensor:
    """`kernel ∗ frame` at the frame's size, with the edge pixels standing in for the outside."""
    scene = scene_around(frame, kernel.shape)
    return Convolution(kernel, scene.shape[-kernel.ndim :])(scene)


def close_periodically(frame: Tensor, shape: Sequence[int]) -> Tensor:
    """`frame` in the corner of a periodic grid, each far edge fading into the near one."""
    for axis, total in zip(range(-len(shape), 0), shape, strict=True):
        gap = total - frame.shape[axis]
        if gap:
            ramp = torch.linspace(0, 1, gap + 2, device=frame.device, dtype=frame.dtype)[1:-1]
            last, first = frame.narrow(axis, -1, 1), frame.narrow(axis, 0, 1)
            bridge = torch.lerp(last, first, ramp.view(-1, *[1] * (-1 - axis)))
            frame = torch.cat([frame, bridge], axis)
    return frame
