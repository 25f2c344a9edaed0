"""The main screen: a picture, its kernel, the settings and the keys."""

import os
import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical
from textual.screen import Screen
from textual.widgets import Sparkline, Static

from deconv.errors import InputError, one_line, printable
from deconv.ui import saving
from deconv.ui.session import CANCELLED, DONE, Request, Session
from deconv.ui.session_names import kernel_name, result_name
from deconv.ui.tui.browser import Browser
from deconv.ui.tui.controls import Controls, edited_options
from deconv.ui.tui.dialogs import Notice, Prompt
from deconv.ui.tui.folders import FolderPrompt, run_on_folder
from deconv.ui.tui.widgets import KernelView, Keys, MtfView, PictureView

FRAMES_PER_SECOND = 7
_PAN = 8
_ALL_KEYS_FIT = 130  # columns: in fewer, the footer takes two rows

_HINTS = {DONE: " Space flips before and after; s saves.", CANCELLED: " r runs again."}


class Workbench(Screen[None]):
    HORIZONTAL_BREAKPOINTS = [(0, "-narrow"), (_ALL_KEYS_FIT, "-wide")]  # noqa: RUF012
    AUTO_FOCUS = "PictureView"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("space", "flip", "Flip", key_display="space"),
        Binding("plus,equals_sign", "zoom(True)", "Zoom", key_display="+-"),
        Binding("minus", "zoom(False)", show=False),
        Binding("0", "whole", show=False),
        Binding("left", f"pan(-{_PAN}, 0)", show=False),
        Binding("right", f"pan({_PAN}, 0)", show=False),
        Binding("up", f"pan(0, -{_PAN})", show=False),
        Binding("down", f"pan(0, {_PAN})", show=False),
        Binding("escape", "leave_settings", show=False),
        Binding("p", "pause", "Pause"),
        Binding("c", "cancel", "Cancel"),
        Binding("r", "rerun", "Rerun"),
        Binding("s", "save", "Save"),
        Binding("k", "save_kernel", "Kernel"),
        Binding("e", "estimate_here", "Estimate"),
        Binding("v", "restore_view", "Only"),
        Binding("m", "map", "Map"),
        Binding("n", "next_candidate", "Next"),
        Binding("f", "folder", "Folder"),
        Binding("l", "command_line", "Command"),
        Binding("o", "app.browse", "Open"),
        Binding("question_mark", "app.help", "Help"),
        Binding("q", "app.quit", "Quit"),
    ]

    def __init__(self, request: Request) -> None:
        super().__init__()
        self.session = Session(request)
        self.picture, self.kernel, self.controls = PictureView(), KernelView(), Controls(request)
        self.mtf = MtfView()
        self.flipped = self.shows_map = False
        self.saves: list[threading.Thread] = []

    def compose(self) -> ComposeResult:
        yield Static(id="title", markup=False)
        with Horizontal(id="main"):
            yield self.picture
            with Vertical(id="side"):
                yield self.kernel
                yield self.mtf
                yield Sparkline([], summary_function=min)
                yield Static(id="status", markup=False)
        yield self.controls
        yield Static(id="message", markup=False)
        yield Keys(compact=True)

    def on_mount(self) -> None:
        self._update()
        self.set_interval(1 / FRAMES_PER_SECOND, self._update)
        # Loading the solvers would hold up the first screen.
        self.call_after_refresh(self.session.solve, self.session.request)

    def on_unmount(self) -> None:
        self.session.cancel()

    def _write(self, name: str, *lines: str) -> None:
        widget, text = self.query_one(f"#{name}", Static), "\n".join(map(printable, lines))
        if widget.content != text:
            widget.update(text, layout=name == "message")

    def _update(self) -> None:
        if not self.query("#message"):
            return  # the screen is being taken down
        session, picture = self.session, self.picture
        mapped = session.mapped if self.shows_map else None
        picture.show(session.before, mapped or (None if self.flipped else session.after))
        self.kernel.show(session.drawn)
        self.controls.show_chosen(session.chosen)
        curve = self.query_one(Sparkline)
        self.mtf.show(session.sharpness)
        curve.display = not session.sharpness
        if session.curve and curve.data is not session.curve:
            curve.data = session.curve
        view = ""
        if session.before:
            session.visible, step = picture.viewport.region, picture.viewport.pixel_step
            zoom = f"1:{step:.3g}" if step >= 1 else f"{1 / step:.3g}:1"
            shown = "AFTER " if picture.showing_after else "BEFORE"
            view = f"{f'BLUR, up to {session.widest:.0f} px' if mapped else shown}  {zoom}  "
        self._write("title", view + session.request.path.name)
        step_ = session.progress
        doing = f"{step_.stage} {step_.fraction:.0%}" if session.busy else "idle"
        where = f"scale {step_.scale:.2f}  step {step_.iteration}  {session.seconds:.1f} s"
        if session.is_done and not session.busy:
            self._write("status", f"{session.conclusion} ({session.seconds:.1f} s)")
        else:
            self._write("status", "paused" if session.paused else doing, where)
        self._write("message", session.message + _HINTS.get(session.message, ""))

    def _change(self, **changes: Any) -> None:
        request = self.session.request
        sharp = changes.pop("sharp", request.sharp)
        request = replace(request, sharp=sharp, options=replace(request.options, **changes))
        if request.kernel_key != self.session.request.kernel_key:
            request = replace(request, options=request.options.without(["candidate"]))
        self.controls.reset(request)
        self.flipped = False
        self.session.solve(request)

    def on_controls_edited(self, event: Controls.Edited) -> None:
        self.picture.focus()
        request = self.session.request
        self.controls.reset(request)
        if event.name != "source":
            try:
                self._change(**edited_options(event.name, event.value))
            except ValueError as error:
                self.session.message = str(error)
        elif event.value.startswith("pair"):
            limit = request.options.max_megapixels
            browser = Browser(request.path.parent, "Choose the sharp shot", limit)
            self.app.push_screen(browser, self._use_sharp)
        elif event.value.startswith("known"):
            question = "A kernel file, or a shape such as gaussian:2, disc:4 or motion:15,30"
            self.app.push_screen(Prompt(question), self._use_kernel)
        else:
            self._change(sharp=None, kernel=(), blind_method=event.value)

    def _use_sharp(self, path: Path | None) -> None:
        if path:
            self._change(sharp=path, kernel=(), only=None, blind_method="auto")

    def _use_kernel(self, text: str | None) -> None:
        if text:
            self._change(
                sharp=None,
                kernel=(text,),
                size=None,
                region=None,
                refocus=False,
                grid=None,
                blind_method="auto",
            )

    def on_picture_view_clicked(self) -> None:
        self.action_flip()

    def action_flip(self) -> None:
        self.flipped, self.shows_map = not self.flipped, False
        self._update()

    def action_map(self) -> None:
        self.shows_map = not self.shows_map
        if self.shows_map and not self.session.mapped:
            self.session.message = "The map shows as soon as the picture is restored."
        self._update()

    def action_zoom(self, closer: bool) -> None:
        self.picture.zoom(closer)

    def action_whole(self) -> None:
        self.picture.viewport.step = None
        self.picture.redraw()

    def action_pan(self, across: int, down: int) -> None:
        self.picture.pan(across, down)

    def action_leave_settings(self) -> None:
        self.controls.reset(self.session.request)
        self.picture.focus()

    def action_pause(self) -> None:
        self.session.paused = self.session.busy and not self.session.paused

    def action_cancel(self) -> None:
        self.session.cancel()

    def action_rerun(self) -> None:
        self.session.solve(self.session.request, afresh=True)

    def action_estimate_here(self) -> None:
        viewport = self.picture.viewport
        region = viewport.region if viewport.step else None
        self._change(kernel=(), region=region, only=None, grid=None)

    def action_restore_view(self) -> None:
        """With the whole picture in view, this restores all of it again."""
        viewport = self.picture.viewport
        self._change(only=viewport.region if viewport.step else None, region=None, grid=None)

    def action_next_candidate(self) -> None:
        """Through the candidates, and then back to what the search selected."""
        session = self.session
        if session.kernel_key is None or not session.candidates:
            session.message = "Only a finished blind search has candidates to step through."
            return
        rank = (session.request.options.candidate or 0) + 1
        self._change(candidate=rank if rank <= len(session.candidates) else None)

    def action_command_line(self) -> None:
        command = self.session.command_line
        self.app.copy_to_clipboard(command)
        self.app.push_screen(Notice(printable(command), "copied, if the terminal allows; "))

    def _ask_and_save(
        self, question: str, suggestion: Path, save: Callable[[Session, Path], list[str]]
    ) -> None:
        session = self.session

        def attempt(path: Path) -> None:
            try:
                session.message = "; ".join([f"Saved {path}", *save(session, path)])
            except Exception as error:
                session.message = one_line(error)

        def answered(text: str | None, confirmed: str | None = None) -> None:
            if not text:
                return
            path = Path(text).expanduser()
            if text != confirmed and os.path.lexists(path):
                again = Prompt(
                    printable(f"{text} is there already. Replace it, or type another name."), text
                )
                self.app.push_screen(again, lambda answer: answered(answer, text))
            else:
                self.saves.append(threading.Thread(target=attempt, args=(path,), daemon=True))
                self.saves[-1].start()

        self.app.push_screen(Prompt(question, str(suggestion)), answered)

    def action_save(self) -> None:
        suggestion = result_name(self.session)
        self._ask_and_save("Save the result as", suggestion, saving.save_result)

    def action_save_kernel(self) -> None:
        try:
            suggestion = kernel_name(self.session)
        except InputError as error:
            self.session.message = str(error)
        else:
            what = "kernel" if self.session.kernel_key else "unfinished kernel"
            self._ask_and_save(f"Save the {what} as", suggestion, saving.save_kernel)

    def action_folder(self) -> None:
        session = self.session

        def answered(answer: tuple[str, Path] | None) -> None:
            if answer:
                session.start(lambda: run_on_folder(session, *answer))

        self.app.push_screen(FolderPrompt(session), answered)
