"""What the widgets share: settings from the declared options, and one job off the main thread."""

import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from magicgui.widgets import ComboBox, Container, Label, LineEdit, ProgressBar, PushButton
from napari.qt.threading import create_worker
from qtpy.QtCore import Qt, QTimer

from deconv.errors import one_line
from deconv.options import Options
from deconv.progress import Progress
from deconv.ui.napari.layers import MADE, LayerData
from deconv.ui.session import CANCELLED, DONE, Cancelled
from deconv.ui.settings import from_text, settings_for

Work = Callable[[Path], Iterator[list[LayerData] | str]]
"""Given a temporary folder, it yields layers to show, and warnings."""

PREVIEW = "preview"
_REFRESH_MILLISECONDS = 100


class JobWidget(Container):  # type: ignore[misc]
    """A subclass's `prepare` reads the controls, and returns the work for another thread."""

    def __init__(self, viewer: Any, controls: Sequence[Any], names: Sequence[str], verb: str):
        self._viewer, self._stop, self._progress = viewer, threading.Event(), Progress()
        self._notes, self._worker = list[str](), None
        self._settings = [
            ComboBox(choices=[("automatic", ""), *((x, x) for x in each.choices)], **how)
            if each.choices
            else LineEdit(**how)
            for each in settings_for(names)
            for how in [{"name": each.name, "label": each.label, "tooltip": each.help}]
        ]
        for setting in self._settings:
            if isinstance(setting, LineEdit):
                setting.native.setPlaceholderText("automatic")
        run = PushButton(name="run", text=verb)
        cancel = PushButton(name="cancel", text="Cancel", visible=False)
        bar = ProgressBar(name="bar", label=" ", max=100, visible=False)
        status = Label(name="status", label=" ")
        status.native.setTextFormat(Qt.TextFormat.PlainText)  # a layer's name is no markup
        status.native.setWordWrap(True)
        super().__init__(widgets=[*controls, *self._settings, run, cancel, bar, status])
        run.clicked.connect(self._start)
        cancel.clicked.connect(lambda: self._stop.set())
        self._timer = QTimer(self.native, interval=_REFRESH_MILLISECONDS)
        self._timer.timeout.connect(self._refresh)
        self.native.destroyed.connect(self._stop.set)

    def prepare(self, options: Options) -> Work:
        raise NotImplementedError

    def listen(self, progress: Progress) -> bool:
        self._progress = Progress(stage=progress.stage, fraction=progress.fraction)
        return self._stop.is_set()

    def _start(self) -> None:
        try:
            texts = {each.name: each.value.strip() for each in self._settings}
            work = self.prepare(Options(**{n: from_text(n, x) for n, x in texts.items() if x}))
        except Exception as error:
            self.status.value = one_line(error)
            return

        def run() -> Iterator[list[LayerData] | str]:
            try:
                with tempfile.TemporaryDirectory() as folder:
                    for made in work(Path(folder)):
                        if self._stop.is_set():
                            raise Cancelled
                        yield made
            except Exception as error:
                yield CANCELLED if isinstance(error, Cancelled) else one_line(error)

        self._stop.clear()
        self._notes, self._progress = [], Progress(stage="starting")
        self._set_busy(True)
        self._worker = create_worker(run, _connect={"yielded": self._show, "finished": self._end})

    def _set_busy(self, busy: bool) -> None:
        self.run.enabled, self.cancel.visible, self.bar.visible = not busy, busy, busy
        (self._timer.start if busy else self._timer.stop)()

    def _refresh(self) -> None:
        self.bar.value = min(100, round(100 * self._progress.fraction))
        self.status.value = "cancelling" if self._stop.is_set() else self._progress.stage

    def _show(self, made: list[LayerData] | str) -> None:
        if isinstance(made, str):
            self._notes.append(made)
            return
        for data, how, _ in made:
            self._viewer.add_image(data, **how)

    def _end(self) -> None:
        for layer in [*self._viewer.layers]:
            if MADE in layer.metadata and layer.name.endswith(PREVIEW) and not self._stop.is_set():
                self._viewer.layers.remove(layer)
        self._set_busy(False)
        self.status.value = "; ".join(dict.fromkeys(self._notes)) or DONE
