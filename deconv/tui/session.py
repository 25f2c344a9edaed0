"""The work behind the screen: one picture, its kernel and its result, made in a worker thread.

The screen never waits for the worker. It reads this state a few times a second.
"""

import shlex
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from PIL import Image

from deconv.errors import blaming, one_line
from deconv.metadata import Metadata
from deconv.options import COMPARING, RESTORING, Options, Region, flag, in_panels
from deconv.progress import Progress

if TYPE_CHECKING:
    from deconv.files.raster import Raster
    from deconv.imaging.blur.blur import Blur
    from deconv.imaging.results import Candidate, ImageResult


class Cancelled(Exception):
    """Ends a piece of work between two of its stages."""


@dataclass(frozen=True)
class Request:
    """What the person has asked for."""

    path: Path
    sharp: Path | None
    options: Options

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
        return [self.path, self.sharp, *self.options.files]

    def command_line(self) -> str:
        """The commands that give the same result."""
        image = shlex.quote(str(self.path))
        if not self.sharp:
            return f"deconv deblur {image} {self.options.flags()}".strip()
        kernel, search = f"{self.path.stem}_kernel.npz", self.options.only_for("kernel").flags()
        words = [
            "deconv kernel --blurry",
            image,
            flag("sharp"),
            shlex.quote(str(self.sharp)),
            search,
        ]
        words += ["-o", shlex.quote(kernel), "&& deconv deblur", image]
        return " ".join(
            filter(None, [*words, replace(self.options.without_search(), kernel=(kernel,)).flags()])
        )


@dataclass(frozen=True)
class Layer:
    """A picture for the screen, and the region of the input that it shows."""

    image: Image.Image
    covers: Region


@dataclass
class Session:
    request: Request
    raster: "Raster | None" = None
    before: Layer | None = None
    after: Layer | None = None
    kernel: Any = None
    drawn: Any = None
    candidates: tuple["Candidate", ...] = ()
    result: "ImageResult | None" = None
    chosen: dict[str, Any] = field(default_factory=dict)
    progress: Progress = field(default_factory=Progress)
    curve: list[float] = field(default_factory=list)
    seconds: float = 0.0
    message: str = ""
    visible: Region | None = None
    paused: bool = False

    def __post_init__(self) -> None:
        self.kernel_key: object = None
        self.blur: Blur | None = None
        self._found: Blur | None = None
        self._searched = False
        self.result_request = self.request
        self._worker: threading.Thread | None = None
        self._stop = threading.Event()
        self._clock = time.monotonic()

    @property
    def busy(self) -> bool:
        return bool(self._worker and self._worker.is_alive())

    def start(self, work: Callable[[], None]) -> None:
        """Cancel whatever runs, then do `work`. An error becomes the message."""
        earlier, stop = self._worker, threading.Event()
        self._stop.set()
        self._stop, self.paused = stop, False

        def run() -> None:
            if earlier:
                earlier.join()
            self._running, self.seconds, self._clock = stop, 0.0, time.monotonic()
            try:
                self.check()
                self.message = ""
                work()
            except Cancelled:
                self.message = "Cancelled. What was found so far is kept; r runs again."
            except Exception as error:
                self.message = one_line(error)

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
            self.kernel = progress.kernel.copy()
            self.drawn = self.kernel if progress.field is None else progress.field.copy()
        self.progress = replace(progress, estimate=None)
        self.seconds += time.monotonic() - self._clock
        while self.paused and not self._running.wait(0.05):
            pass
        self._clock = time.monotonic()
        return self._running.is_set()

    def solve(self, request: Request, *, afresh: bool = False) -> None:
        """Redo as little as `request` allows."""
        self.request = request
        self.start(lambda: self._solve(request, afresh))

    def _solve(self, request: Request, afresh: bool) -> None:
        raster = self.raster or self._open(request)
        notes: list[str] = []
        if afresh or request.kernel_key != self.kernel_key:
            notes = self._find_kernel(raster, request)
        notes += self._pick(request.options.candidate)
        self.message = "; ".join(notes)
        self._restore(raster, request)
        warnings = dict.fromkeys([*notes, *(self.result.warnings if self.result else ())])
        self.message = "; ".join(warnings) or "Done. Space flips before and after; s saves."

    def _open(self, request: Request) -> "Raster":
        from deconv.files.display import Tones, shown_plane
        from deconv.files.images import read_image

        self.listen(Progress(stage="reading"))
        raster = read_image(request.path, request.options.max_megapixels, request.options.series)
        self._plane = shown_plane(raster)
        self._tones, self.raster = Tones.of(self._plane), raster
        self.before = self._layer(self._plane)
        self.listen(Progress(stage="loading the solvers"))
        return raster

    def _layer(self, plane: Any, covers: Region | None = None) -> Layer:
        return Layer(
            Image.fromarray(self._tones.rgb(plane)), covers or (0, 0, plane.shape[1], len(plane))
        )

    def _find_kernel(self, raster: "Raster", request: Request) -> list[str]:
        from deconv.files.images import read_image
        from deconv.imaging.results import as_blur
        from deconv.jobs import pictures as jobs
        from deconv.jobs.kernels import load_blur

        options = request.options
        blur, notes = load_blur(options, raster)
        searched, self.candidates = blur is None, ()
        options = options.without(["candidate"])
        if blur is None:
            sharp = read_image(request.sharp, options.max_megapixels) if request.sharp else None
            self.kernel_key = None
            with blaming(request.path.name):
                found = jobs.find_kernel(raster, sharp, options, self.listen)
            self.check()
            blur, notes = as_blur(found)[0], [*notes, *found.warnings]
            self.candidates = found.candidates
            self.chosen["blind_method"] = found.settings["method"]
        self._found, self._searched, self.kernel_key = blur, searched, request.kernel_key
        return notes

    def _pick(self, rank: int | None) -> list[str]:
        """Use the blur that was found or given, or else the candidate of this rank."""
        assert self._found
        blur, notes = self._found, []
        if rank and rank <= len(self.candidates):
            chosen = self.candidates[rank - 1]
            blur = replace(chosen.blur, orientation=blur.orientation, curved=blur.curved).to(
                blur.kernels.device
            )
            notes = [f"Candidate {rank}: {chosen.source}, {chosen.gain:+.1f} dB expected"]
        self.blur, self.kernel, self.drawn = blur, blur.central.numpy(), blur.drawable()
        self.chosen["size"] = max(blur.shape)
        return notes

    def _restore(self, raster: "Raster", request: Request) -> None:
        """The visible part first, and again whenever the view moves; meanwhile the whole."""
        from deconv.files.display import shown_plane
        from deconv.jobs import pictures as jobs

        previewed = self._preview(request)

        def listen(progress: Progress) -> bool:
            nonlocal previewed
            if self.visible != previewed and not self._running.is_set():
                previewed = self._preview(request)
            return self.listen(progress)

        with blaming(request.path.name):
            result = jobs.deblur(raster, self.blur, request.options.without_search(), listen)
        self.check()
        self.chosen |= result.settings
        self.after = self._layer(shown_plane(replace(raster, pixels=result.image)))
        self.result, self.result_request = result, request

    def _preview(self, request: Request) -> Region | None:
        from deconv.files.raster import Raster
        from deconv.imaging.restore.preview import preview_problem
        from deconv.jobs import pictures as jobs

        region, options = self.visible, request.options.without_search()
        small = self._plane.shape[0] * self._plane.shape[1] < 200_000
        assert self.blur and self.raster
        if region is None or self.blur.axes == 3 or (small and not self.raster.is_stack):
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
        self.after = self._layer(result.image, covers)
        return region
