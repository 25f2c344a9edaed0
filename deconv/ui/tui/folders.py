"""Taking the terminal UI's settings to a whole folder."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Vertical
from textual.screen import ModalScreen
from textual.widgets import Input, RadioButton, RadioSet, Static

from deconv.options import KNOWN, Options, in_panels
from deconv.progress import Progress
from deconv.ui.session import Session

# For each way, how it is offered and how it is reported.
_WAYS = {
    "search": ("Search each picture for its own blur", "Searching each picture"),
    "assess": ("Only assess each picture, for the report", "Assessing each picture"),
    "apply": ("Apply this kernel to every picture", "Applying one kernel to all"),
}
_OF_ONE_PICTURE = "only", "region", "size", "candidate"


class FolderPrompt(ModalScreen[tuple[str, Path] | None]):
    """A kernel that was given is already a choice. One that was found is this picture's alone."""

    AUTO_FOCUS = "Input"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "dismiss", "Back"),
        Binding("down", "choose(1)", priority=True),
        Binding("up", "choose(-1)", priority=True),
    ]

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._ways = [way for way in _WAYS if way != "apply" or session.is_done]
        self._first = "apply" if session.is_done and session.request.options.kernel else "search"
        self._suggestion = str(session.request.path.parent / "deblurred")

    def compose(self) -> ComposeResult:
        with Vertical(classes="dialog"):
            yield Static("Deblur this picture's folder into")
            yield Input(self._suggestion)
            ways = RadioSet(*(RadioButton(_WAYS[x][0], x == self._first) for x in self._ways))
            ways.can_focus = False
            yield ways
            yield Static("up and down choose, enter accepts, escape goes back", classes="hint")

    def action_choose(self, step: int) -> None:
        index = (self.query_one(RadioSet).pressed_index + step) % len(self._ways)
        self.query(RadioButton)[index].value = True

    def on_input_submitted(self, event: Input.Submitted) -> None:
        event.stop()
        way, text = self._ways[self.query_one(RadioSet).pressed_index], event.value.strip()
        self.dismiss((way, Path(text).expanduser()) if text else None)


def _with_its_kernel(session: Session, options: Options, target: Path) -> Options:
    """A kernel that was found is kept beside the results, without the layers of its picture."""
    from deconv.jobs.batch.ledger import STATE_FOLDER
    from deconv.jobs.kernels import save_blur

    if session.blur and not options.kernel:
        name = hashlib.sha256(session.blur.kernels.numpy().tobytes()).hexdigest()[:12]
        stored = target / STATE_FOLDER / f"kernel-{name}.npz"
        save_blur(stored, replace(session.blur, layers=None))
        options = replace(options, kernel=(str(stored),))
    return options.without_search()


def run_on_folder(session: Session, way: str, target: Path) -> None:
    from deconv.jobs.batch.plan import plan
    from deconv.jobs.batch.run import run_batch

    folder, doing = session.request.path.parent, _WAYS[way][1]
    options = session.request.options.only_for("deblur").without(_OF_ONE_PICTURE)
    plan(folder, target, None, options)  # which refuses a target before anything is put in it
    if way == "apply":
        options = _with_its_kernel(session, options, target)
    else:
        options = options.without(in_panels(KNOWN))

    def listen(progress: Progress) -> bool:
        session.message = f"{doing}: {progress.stage}"
        return session.listen(replace(progress, stage="working on the folder"))

    summary = run_batch(folder, target, "deblur", options, assess=way == "assess", callback=listen)
    session.message = f"{doing}: {summary}; " + (
        summary.report_error or f"see {target / 'report.html'}"
    )
