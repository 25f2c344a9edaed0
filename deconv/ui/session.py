"""An interactive job: one picture, its kernel and its result, made in a worker thread.

A front end never waits for the worker. It reads this state a few times a second.
"""

import os
import re
import shlex
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from PIL import Image

from deconv.errors import blaming, one_line
from deconv.imaging.picture.metadata import Metadata
from deconv.options import COMPARING, RESTORING, Options, Region, in_panels
from deconv.progress import Progress
from deconv.ui.captions import VERDICTS, Sharpness

if TYPE_CHECKING:
    from deconv.files.display import Tones
    from deconv.files.raster import Raster
    from deconv.imaging.blur.blur import Blur
    from deconv.imaging.results import Candidate, ImageResult, KernelResult


DONE, CANCELLED = "Done.", "Cancelled. What was found so far is kept."
_REDRAW_SECONDS = 0.3  # drawing a picture that is forming must not slow it
_MAP_SIDE = 1000  # masks are smooth, so a larger map shows no more
_TURN = threading.Lock()  # sessions work one at a time: each may need all the memory


class Cancelled(Exception):
    """Ends a piece of work between two of its stages."""


@dataclass(frozen=True)
class Request:
    """What the person has asked for. With `combine`, `others` are further files of frames."""

    path: Path
    sharp: Path | None
    options: Options
    combine: bool = False
    others: tuple[Path, ...] = ()

    @property
    def kernel_key(self) -> tuple[object, ...]:
        """All that the kernel depends on."""
        return (
            self.path,
            self.sharp,
            self.options.without([*in_panels(RESTORING, COMPARING), "candidate"]),
        )

    @property
    def inputs(self) -> list[Path | None]:
        return [self.path, *self.others, self.sharp, *self.options.files]

    def command_line(self, *, is_chart: bool = False) -> str:
        """The commands that give the same result."""
        image, options = _words(self.path, *self.others), self.options
        if self.combine:
            commands = [f"combine {image} {options.only_for('combine').flags()}"]
        elif self.sharp or is_chart:
            kernel = f"{self.path.stem}_kernel.npz"
            sharp = f" --sharp {_words(self.sharp)}" if self.sharp else ""
            search = f"kernel --blurry {image}{sharp} {options.only_for('kernel').flags()}"
            commands = [
                f"{search.strip()} -o {_words(Path(kernel))}",
                f"deblur {image} {replace(options.without_search(), kernel=(kernel,)).flags()}",
            ]
        else:
            commands = [f"deblur {image} {options.flags()}"]
        line = " && ".join(f"deconv {command.strip()}" for command in commands)
        return re.sub("[\udc80-\udcff]+", _spelled_bytes, line)


def _words(*paths: Path) -> str:
    """As a shell reads them, and so that none is taken for a flag."""
    return shlex.join(re.sub("^-", "./-", str(path)) for path in paths)


def _spelled_bytes(match: re.Match[str]) -> str:
    """Bytes of a quoted name that are no UTF-8, and so can be neither shown nor copied."""
    octal = "".join(f"\\{byte:o}" for byte in os.fsencode(match[0]))
    return f"""'"$(printf '{octal}')"'"""


@dataclass(frozen=True)
class ScreenImage:
    """A plane's `pixels`, the region of the input that they show, and how to show them."""

    pixels: Any
    covers: Region
    tones: "Tones"

    @cached_property
    def image(self) -> Image.Image:
        return Image.fromarray(self.tones.rgb(self.pixels))


@dataclass
class Session:
    request: Request
    raster: "Raster | None" = None
    before: ScreenImage | None = None
    after: ScreenImage | None = None
    mapped: ScreenImage | None = None
    widest: float = 0.0
    kernel: Any = None
    drawn: Any = None
    sharpness: Sharpness | None = None
    candidates: tuple["Candidate", ...] = ()
    result: "ImageResult | None" = None
    chosen: dict[str, Any] = field(default_factory=dict)
    progress: Progress = field(default_factory=Progress)
    curve: list[float] = field(default_factory=list)
    seconds: float = 0.0
    message: str = ""
    visible: Region | None = None
    paused: bool = False
    failed: bool = False
    verdict: str | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.kernel_key: object = None
        self.inputs: list[Path] = []
        self.blur: Blur | None = None
        self._found: KernelResult | Blur | None = None
        self._searched = False
        self.result_request: Request | None = None
        self._worker: threading.Thread | None = None
        self._stop = threading.Event()
        self._clock = time.monotonic()

    @property
    def busy(self) -> bool:
        return bool(self._worker and self._worker.is_alive())

    @property
    def is_stopping(self) -> bool:
        return self.busy and self._stop.is_set()

    @property
    def is_done(self) -> bool:
        """Whether the result, the kernel and the verdict are all those of the newest request."""
        return self.result_request is self.request

    @property
    def measured(self) -> "KernelResult | None":
        """What a pair or the chart showed, which makes a calibration."""
        found: Any = self._found
        return found if self.kernel_key and getattr(found, "pair", None) else None

    @property
    def kernel_to_save(self) -> Any:
        """After a search that did not finish, the kernel so far."""
        return self.kernel if self.kernel_key is None else self.measured or self.blur

    @property
    def command_line(self) -> str:
        return self.request.command_line(is_chart=bool(self.measured))

    @property
    def candidate_in_use(self) -> int:
        """Counting from 1, or 0 for none."""
        applied = self.verdict in ("solved", "forced")
        return (self.request.options.candidate or int(applied)) * self.is_done

    @property
    def conclusion(self) -> str:
        """What became of the newest request, in a few words."""
        request = self.request
        if not self.is_done:
            if self.busy and not self.is_stopping:
                return "Working…"
            return "This could not be done" if self.failed and not self.busy else "Cancelled"
        if request.combine:
            return "Frames combined" if self.chosen["frames"] > 1 else "Only one frame was used"
        if self.result and self.result.settings.get("given_back") == 1:
            return "Left as it is, since the kernel did harm"
        if request.options.kernel:
            return "Restored with the given kernel"
        if request.options.candidate and self.candidates:
            return f"Restored with candidate {request.options.candidate}"
        if self.measured:
            return f"Kernel measured from the {'pair' if request.sharp else 'chart'}"
        return VERDICTS.get(self.verdict or "", "Kernel found and applied")

    def start(self, work: Callable[[], None]) -> None:
        """Cancel whatever runs, then do `work`. An error becomes the message."""
        earlier, stop = self._worker, threading.Event()
        self._stop.set()
        self._stop, self.paused = stop, False

        def run() -> None:
            if earlier:
                earlier.join()
            self.failed, self.message = False, ""
            self.progress = Progress(stage="waiting for other work to end")
            with _TURN:
                self._running, self.seconds, self._clock = stop, 0.0, time.monotonic()
                self.progress = Progress()
                try:
                    self.check()
                    work()
                except Cancelled:
                    self.message = CANCELLED
                except Exception as error:
                    self.message, self.failed = one_line(error), True

        self._worker = threading.Thread(target=run, daemon=True)
        self._worker.start()

    def cancel(self) -> None:
        self._stop.set()
        self.paused = False

    def join(self, seconds: float) -> None:
        if self._worker:
            self._worker.join(seconds)

    def check(self) -> None:
        if self._running.is_set():
            raise Cancelled

    def listen(self, progress: Progress) -> bool:
        """The solvers' callback."""
        # The curve is the kernel's; only with a given kernel is it the restoration's.
        if progress.objective is not None and (progress.kernel is not None or not self._searched):
            fresh = (progress.stage, progress.scale) != (self.progress.stage, self.progress.scale)
            fresh |= progress.kernel is None and progress.iteration == 1
            self.curve = [*([] if fresh else self.curve[-199:]), progress.objective]
        if progress.kernel is not None:
            self.kernel, self.sharpness = progress.kernel.copy(), None
            self.drawn = self.kernel if progress.field is None else progress.field.copy()
        self.progress = replace(progress, estimate=None, picture=None)
        self.seconds += time.monotonic() - self._clock
        while self.paused and not self._running.wait(0.05):
            pass
        self._clock = time.monotonic()
        return self._running.is_set()

    def solve(self, request: Request, *, afresh: bool = False) -> None:
        """Redo as little as `request` allows."""
        # A copy, since an earlier answer to an equal request may have been half undone since.
        self.request = request = replace(request)
        self.result_request = None
        self.start(
            lambda: self._combine(request) if request.combine else self._solve(request, afresh)
        )

    def _combine(self, request: Request) -> None:
        from deconv.imaging.results import as_blur
        from deconv.jobs.frames import FrameSet

        paths = request.path, *request.others
        frame_set, drawn = FrameSet(paths, request.options.only_for("combine")), 0.0
        self.inputs = [*frame_set.sequence.files]
        self._show(frame_set.first())

        def listen(progress: Progress) -> bool:
            nonlocal drawn
            if progress.picture is not None and time.monotonic() > drawn + _REDRAW_SECONDS:
                plane = progress.picture.movedim(0, -1).cpu().numpy()
                self.after, drawn = self._for_screen(plane), time.monotonic()
            return self.listen(progress)

        raster, result = frame_set.combine(listen)
        self.check()
        self._show(raster)
        self.after, self.blur = self._for_screen(result.image), as_blur(result)[0]
        self.kernel_key, self.chosen = request.kernel_key, self.chosen | result.settings
        self.kernel = self.drawn = result.kernel
        self.sharpness = Sharpness.of(self.blur)
        done = f"Combined {result.settings['frames']} frames ({result.settings['case']})."
        self.message = "; ".join([*result.warnings, done])
        self.result, self.result_request = result, request

    def _solve(self, request: Request, afresh: bool) -> None:
        raster = self.raster or self._open(request)
        if afresh or request.kernel_key != self.kernel_key:
            self._find_kernel(raster, request)
        notes = self._use_candidate(request.options.candidate) or list(self.notes)
        self.message = "; ".join(notes)
        self._restore(raster, request)
        warnings = dict.fromkeys([*notes, *(self.result.warnings if self.result else ())])
        self.message = "; ".join(warnings) or DONE
        self.result_request = request

    def _open(self, request: Request) -> "Raster":
        from deconv.files.images import read_image

        self.listen(Progress(stage="reading"))
        raster = read_image(request.path, request.options.max_megapixels, request.options.series)
        self._show(raster)
        self.listen(Progress(stage="loading the solvers"))
        return raster

    def _show(self, raster: "Raster") -> None:
        from deconv.files.display import Tones, shown_plane

        self._plane = shown_plane(raster)
        self._tones, self.raster = Tones.of(self._plane), raster
        self.before = self._for_screen(self._plane)

    def _for_screen(self, plane: Any, covers: Region | None = None) -> ScreenImage:
        return ScreenImage(plane, covers or (0, 0, plane.shape[1], len(plane)), self._tones)

    def _find_kernel(self, raster: "Raster", request: Request) -> None:
        from deconv.jobs import pictures as jobs
        from deconv.jobs.kernels import load_blur

        options = request.options
        blur, notes = load_blur(options, raster)
        searched, self.candidates, self.verdict = blur is None, (), None
        options = options.without(["candidate"])
        if blur is None:
            sharp = jobs.read_reference(request.sharp, options) if request.sharp else None
            self.kernel_key = None
            with blaming(request.path.name):
                found = jobs.find_kernel(raster, sharp, options, self.listen)
            self.check()
            notes = [*notes, *found.warnings]
            self.candidates, self.verdict = found.candidates, found.verdict
            self.chosen["blind_method"] = found.settings["method"]
        self._found, self._searched, self.kernel_key = blur or found, searched, request.kernel_key
        self.notes = tuple(notes)

    def _use_candidate(self, rank: int | None) -> list[str]:
        """Use the blur that was found or given, or else the candidate of this rank."""
        from deconv.imaging.blind.verdict import decided
        from deconv.imaging.results import KernelResult, as_blur

        found, notes = self._found, []
        if rank and isinstance(found, KernelResult) and found.candidates:
            found, chosen = decided(found, Options(candidate=rank)), found.candidates[rank - 1]
            notes = [f"Candidate {rank}: {chosen.source}, {chosen.gain:+.1f} dB expected"]
        blur = as_blur(found)[0]
        self.blur, self.kernel, self.drawn = blur, blur.central.numpy(), blur.drawable()
        self.chosen["size"] = max(blur.shape)
        self.sharpness = Sharpness.of(blur, found)
        return notes

    def _restore(self, raster: "Raster", request: Request) -> None:
        """The visible part first, and again whenever the view moves; meanwhile the whole."""
        from torch.nn.modules.module import register_module_forward_pre_hook

        from deconv.files.display import shown_plane
        from deconv.jobs import pictures as jobs

        self.mapped = None
        previewed = self._preview(request)

        def listen(progress: Progress) -> bool:
            nonlocal previewed
            if self.visible != previewed and not self._running.is_set():
                previewed = self._preview(request)
            return self.listen(progress)

        # One pass of a network over a tile is too long to wait for, and its result is not needed.
        with blaming(request.path.name), register_module_forward_pre_hook(lambda *_: self.check()):
            result = jobs.deblur(raster, self.blur, request.options.without_search(), listen)
        self.check()
        self.chosen |= result.settings
        self.after = self._for_screen(shown_plane(replace(raster, pixels=result.image)))
        self._draw_map(result)
        self.result = result

    def _draw_map(self, result: "ImageResult") -> None:
        from deconv.files.display import Tones, with_map

        step = 1 + max(self._plane.shape[:2]) // _MAP_SIDE
        widths = result.blur_map[::step, ::step]
        tinted = with_map(self._tones.rgb(self._plane[::step, ::step]), widths)
        covers = 0, 0, widths.shape[1] * step, len(widths) * step
        self.mapped, self.widest = ScreenImage(tinted, covers, Tones(0, 255)), float(widths.max())

    def _preview(self, request: Request) -> Region | None:
        from deconv.files.raster import Raster
        from deconv.imaging.restore.preview import preview_problem
        from deconv.jobs import pictures as jobs

        region, options = self.visible, request.options.without_search()
        small = self._plane.shape[0] * self._plane.shape[1] < 200_000
        assert self.blur and self.raster
        if (
            region is None
            or options.only
            or self.blur.axes == 3
            or (small and not self.raster.is_stack)
        ):
            return region
        # The screen shows the middle one of a file's separate channels.
        shown = self.blur.channel(self.blur.channels // 2) if "C" in self.raster.axes else self.blur
        pixels, blur, covers, factor = preview_problem(self._plane, shown, region)
        known = self.raster.metadata
        options = replace(options, mask=None, channel_axis="auto")
        if factor > 1:
            options = replace(options, sigma=None)

        def listen(progress: Progress) -> bool:
            return self.listen(replace(progress, stage="restoring the view"))

        result = jobs.deblur(
            Raster.flat(pixels, metadata=Metadata(kind=known.kind, tone=known.tone)),
            blur,
            options,
            listen,
        )
        self.check()
        self.chosen |= result.settings
        self.after = self._for_screen(result.image, covers)
        return region
