"""The terminal UI's application: which screen is up, and leaving cleanly."""

import os
import sys
from dataclasses import replace
from pathlib import Path

from textual.app import App

from deconv.options import Options
from deconv.ui.session import Request
from deconv.ui.tui.browser import Browser, is_folder
from deconv.ui.tui.dialogs import HELP, Notice
from deconv.ui.tui.workbench import Workbench


class DeconvApp(App[None]):
    TITLE = "deconv"
    CSS_PATH = "style.tcss"
    ENABLE_COMMAND_PALETTE = False

    def __init__(
        self,
        path: Path,
        sharp: Path | None = None,
        options: Options | None = None,
        combine: bool = False,
    ) -> None:
        super().__init__()
        _start_helper_process()
        self._first = Request(path, sharp, options or Options(), combine)
        self.workbench: Workbench | None = None

    def on_mount(self) -> None:
        if is_folder(self._first.path) and not self._first.combine:
            self.action_browse()
        else:
            self._open(self._first.path)

    def action_browse(self) -> None:
        folder = self.workbench.session.request.path.parent if self.workbench else self._first.path
        limit = self._first.options.max_megapixels
        self.push_screen(Browser(folder, "Open", limit, optional=bool(self.workbench)), self._open)

    def _open(self, path: Path | None) -> None:
        if path is None:
            return
        if earlier := self.workbench:
            # Places and a sharp shot belong to one picture; the other settings carry over.
            request = Request(
                path,
                None,
                replace(earlier.session.request.options, region=None, only=None, candidate=None),
            )
            self.workbench = Workbench(request)
            self.switch_screen(self.workbench)
        else:
            self.workbench = Workbench(replace(self._first, path=path))
            self.push_screen(self.workbench)

    def action_help(self) -> None:
        self.push_screen(Notice(HELP))


def run(path: Path, sharp: Path | None, options: Options, combine: bool) -> None:
    app = DeconvApp(path, sharp, options, combine)
    app.run()
    if bench := app.workbench:
        bench.session.cancel()
        for save in bench.saves:
            save.join()
        bench.session.join(0.2)
    # Unloading torch takes longer than all the rest, and a worker may still be inside it.
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(app.return_code or 0)


def _start_helper_process() -> None:
    """A batch needs multiprocessing's tracker, which cannot start once Textual holds stderr."""
    if os.name == "posix":
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()
