"""One tab's job: what it asks for, and what it is told."""

import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from deconv.errors import InputError
from deconv.files.sequences import holds_frames
from deconv.jobs.names import default_output
from deconv.ui import saving
from deconv.ui.captions import Sharpness
from deconv.ui.session import CANCELLED, DONE, Request, Session
from deconv.ui.session_names import kernel_name, result_name
from deconv.ui.web import drawing
from deconv.ui.web.form import Form, in_controls
from deconv.ui.web.inputs import Inputs, legible


@dataclass
class Job:
    """`asked` is the page's last request as it came, so that a reload can carry on from it."""

    inputs: Inputs
    session: Session | None = None
    asked: dict[str, Any] = field(default_factory=dict)
    unused: dict[str, str] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)
    _seen: dict[str, tuple[object, int]] = field(default_factory=dict)

    @property
    def current(self) -> Session:
        if self.session is None:
            raise InputError("no picture is open")
        return self.session

    def told(self, message: str) -> str:
        return in_controls(legible(self.inputs.without_folders(message)))

    def _chosen(self, asked: dict[str, Any], role: str) -> Path | None:
        return None if asked.get(role) is None else self.inputs[asked[role]]

    def _marked(self, asked: dict[str, Any]) -> Any:
        if box := asked.get("box"):
            return tuple(map(int, box))
        if not (strokes := asked.get("strokes")):
            return None
        session = self.current
        if strokes == self.asked.get("strokes") and session.request.options.only:
            return session.request.options.only
        if session.raster is None:
            raise InputError("the picture is not open yet")
        name = default_output(session.request.path, "mask", ".png").name
        return self.inputs.mask(name, session.raster.space[-2:], strokes)

    def ask(self, asked: dict[str, Any]) -> None:
        """Only the newest request is ever worked on: it cancels the one before."""
        with self._lock:
            path, *others = (self.inputs[number] for number in asked["files"])
            combine = bool(others or asked.get("combine") or holds_frames(path))
            form = Form(asked.get("settings", {}), "combine" if combine else "deblur")
            single = {} if combine else asked
            sharp, kernel = self._chosen(single, "sharp"), self._chosen(single, "kernel")
            if sharp and kernel:
                raise InputError("choose one of a sharp shot and a kernel")
            options = form.options(kernel, sharp, self._marked(single))
            request = Request(path, sharp, options, combine, tuple(others))
            if self.session and _source(self.session.request) == _source(request):
                if not (request == self.session.request and self.session.is_done):
                    self.session.solve(request)
            else:
                if self.session:
                    self.session.cancel()
                self.session = Session(request)
                self.session.solve(request)
            self.asked, self.unused = asked, form.unused

    def _version(self, name: str, thing: object) -> int:
        """A number that changes when `thing` does, or 0 for none."""
        last, version = self._seen.get(name, (None, 0))
        self._seen[name] = thing, (version := version + (thing is not last))
        return 0 if thing is None else version

    def state(self) -> dict[str, Any]:
        files = {
            "files": [entry.label for entry in self.inputs.entries],
            "shoots": [entry.shoot for entry in self.inputs.entries],
        }
        if (session := self.session) is None:
            return files
        request, result, done = session.request, session.result, session.is_done
        # A search that was cut short has left a kernel that means nothing.
        busy = session.busy and not session.is_stopping
        drawn = session.drawn if done or busy else None
        preview = None if done and not session.busy else session.after
        things = {"before": session.raster, "after": result, "map": session.mapped}
        things |= {"preview": preview, "kernel": drawn}
        return files | {
            "asked": self.asked,
            "unused": self.unused,
            "video": holds_frames(request.path),
            "command": "combine" if request.combine else "deblur",
            "picture": session.raster and drawing.described(session.raster),
            "versions": {name: self._version(name, thing) for name, thing in things.items()},
            "covers": {
                "preview": preview and preview.covers,
                "map": getattr(session.mapped, "covers", None),
            },
            "busy": busy,
            "done": done,
            "failed": session.failed and not session.busy,
            "stage": session.progress.stage,
            "fraction": session.progress.fraction,
            "verdict": session.conclusion,
            "sharpness": drawn is not None and session.sharpness and _plotted(session.sharpness),
            "message": self.told(session.message) * (session.message not in (DONE, CANCELLED)),
            "candidates": [[each.source, each.gain] for each in session.candidates],
            "inUse": session.candidate_in_use,
            "widest": session.widest,
            "commandLine": self.inputs.without_folders(session.command_line),
        }

    def saved(self, what: str, suffix: str) -> tuple[Path, list[str]]:
        """A new file of the result or the kernel, and a warning for anything that it lacks."""
        if not (session := self.current).is_done:
            raise InputError("nothing is saved, since the work is not finished")
        if what == "kernel":
            path = self.inputs.new_path(kernel_name(session).name)
            return path, saving.save_kernel(session, path)
        path = self.inputs.new_path(result_name(session, suffix).name)
        return path, saving.save_result(session, path)


def _plotted(sharpness: Sharpness) -> dict[str, Any]:
    return {
        "shape": sharpness.shape,
        "reach": f"{sharpness.curves[0].frequencies[-1]:.2g}",
        "curves": [curve.values.round(3).tolist() for curve in sharpness.curves],
        "figures": sharpness.figures,
    }


def _source(request: Request) -> object:
    """All that decides which pixels are read."""
    options = request.options
    return request.path, request.others, request.combine, options.series, options.max_megapixels
