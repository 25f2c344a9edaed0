"""What the commands print: results on standard output, and all else on standard error."""

import json
import math
import signal
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.progress import Progress as Bar

from deconv.errors import printable
from deconv.progress import Callback, Progress

_LONG_RUN_SECONDS = 30


def tell(text: str) -> None:
    print(printable(text), file=sys.stderr)


def _plain(value: Any) -> Any:
    """JSON has no infinity or NaN."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def interval_text(interval: tuple[float, float]) -> str:
    return f"{interval[0]:+.1f} to {interval[1]:+.1f} dB, nine times in ten"


def conclude(as_json: bool, facts: Mapping[str, Any], lines: Iterable[str]) -> None:
    """Print the outcome of a command, and any of its `warnings`."""
    for warning in facts.get("warnings", ()):
        tell(f"warning: {warning}")
    print(json.dumps(_plain(facts), default=str) if as_json else "\n".join(map(printable, lines)))


def kernel_picture(kernel: Any, console: Console) -> RenderableType:
    from deconv.ui.tui.pixels import HalfBlocks, kernel_pixels

    return HalfBlocks(
        kernel_pixels(kernel, min(console.width, 64), min(2 * console.height - 8, 48))
    )


def draw_kernel(kernel: Any) -> None:
    console = Console()
    if console.color_system and not console.no_color:
        console.print(kernel_picture(kernel, console))
    else:
        from deconv.ui.tui.pixels import kernel_text

        print(kernel_text(kernel))


@contextmanager
def watching(*, graceful: bool = False, slow_hint: str = "") -> Iterator[Callback]:
    """A callback that shows progress, and the kernel as it forms, on a terminal.

    With `graceful`, the first Ctrl-C cancels through the callback, so the work so far is kept.
    `slow_hint` is said once if restoring looks set to take long.
    """
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    bar = Bar(*columns, TimeRemainingColumn(), console=console, speed_estimate_period=300)
    task = bar.add_task("", total=1)
    kernel, interrupted = None, False
    restoring_since: tuple[float, float] | None = None

    def view() -> RenderableType:
        return bar if kernel is None else Group(kernel_picture(kernel, console), bar)

    def callback(progress: Progress) -> bool:
        nonlocal kernel, restoring_since, slow_hint
        if progress.kernel is not None:
            kernel = (progress.kernel if progress.field is None else progress.field).copy()
        bar.update(task, completed=progress.fraction, description=printable(progress.stage))
        if slow_hint and progress.stage == "restoring":
            restoring_since = since, start = restoring_since or (
                time.monotonic(),
                progress.fraction,
            )
            spent, done = time.monotonic() - since, progress.fraction - start
            if spent > 5 and spent * (1 - start) > _LONG_RUN_SECONDS * done:
                tell(slow_hint)
                slow_hint = ""
        return interrupted

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        if interrupted:
            raise KeyboardInterrupt
        interrupted = True

    live = Live(
        console=console,
        get_renderable=view,
        refresh_per_second=8,
        transient=True,
        redirect_stdout=False,
    )
    usual = signal.signal(signal.SIGINT, interrupt) if graceful else None
    try:
        if sys.stderr.isatty():
            live.start()
        yield callback
    finally:
        live.stop()
        if usual:
            signal.signal(signal.SIGINT, usual)
