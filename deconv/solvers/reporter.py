"""Passing the steps of several solver runs to one callback."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from deconv.progress import Callback, Progress


@dataclass
class _Shared:
    cancelled: bool = False
    fraction: float = 0.0


@dataclass(frozen=True)
class Reporter:
    """A callback for one part of a long call. Once any part is cancelled, all of them are.

    Attributes
    ----------
    history : if given, it is kept filled with the objectives of the latest run in this part.
    """

    callback: Callback | None = None
    stage: str = ""
    start: float = 0.0
    end: float = 1.0
    scale: float = 1.0
    kernel_of: Callable[[Any], Any] | None = None
    history: list[float] | None = None
    _shared: _Shared = field(default_factory=_Shared)

    @property
    def cancelled(self) -> bool:
        return self._shared.cancelled

    def part(self, start: float = 0.0, end: float = 1.0, stage: str | None = None) -> "Reporter":
        """The part of this one's work between two fractions of it."""
        span = self.end - self.start
        start, end = self.start + start * span, self.start + end * span
        return replace(self, stage=stage or self.stage, start=start, end=end)

    def nth(self, index: int, count: int, stage: str | None = None) -> "Reporter":
        return self.part(index / count, (index + 1) / count, stage)

    def split(self, count: int) -> list["Reporter"]:
        return [self.nth(index, count) for index in range(count)]

    def showing(self, kernel_of: Callable[[Any], Any], scale: float = 1.0) -> "Reporter":
        """This part, also reporting the kernel that `kernel_of` reads from each estimate."""
        return replace(self, kernel_of=kernel_of, scale=scale)

    def forward(self, progress: Progress) -> bool:
        """The callback for a whole call that is only this part of the work."""
        return replace(self, stage=progress.stage, scale=progress.scale)(progress)

    def __call__(self, progress: Progress | None = None) -> bool:
        if self.history is not None and progress and progress.objective is not None:
            self.history[progress.iteration - 1 :] = [progress.objective]
        if self.callback and not self.cancelled:
            progress = progress or Progress()
            done = self.start + progress.fraction * (self.end - self.start)
            self._shared.fraction = max(self._shared.fraction, min(done, 1.0))
            shown = replace(
                progress, stage=self.stage, fraction=self._shared.fraction, scale=self.scale
            )
            if self.kernel_of and progress.estimate is not None:
                kernel, nodes = self.kernel_of(progress.estimate).detach().cpu().numpy(), None
                if kernel.ndim == 4:
                    kernel, nodes = kernel[len(kernel) // 2, kernel.shape[1] // 2], kernel
                shown = replace(shown, kernel=kernel, field=nodes)
            self._shared.cancelled = bool(self.callback(shown))
        return self.cancelled
