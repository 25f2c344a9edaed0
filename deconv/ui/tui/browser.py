"""Choosing a picture, with a preview."""

from pathlib import Path
from typing import ClassVar

from rich.text import Text
from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.screen import Screen
from textual.widgets import Footer, OptionList, Static
from textual.worker import get_current_worker

from deconv.errors import one_line, printable
from deconv.ui.session import ScreenImage
from deconv.ui.tui.widgets import PictureView


def is_folder(path: Path) -> bool:
    from deconv.files.formats import is_image

    return path.is_dir() and not is_image(path)


class Browser(Screen[Path | None]):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "choose", "Open", priority=True),
        Binding("backspace", "up", "Up"),
        Binding("escape", "back", "Back"),
        Binding("question_mark", "app.help", "Help"),
        Binding("q", "app.quit", "Quit"),
    ]

    def __init__(
        self, folder: Path, purpose: str, megapixels: float, *, optional: bool = True
    ) -> None:
        super().__init__()
        self.folder, self._purpose, self._megapixels = folder.resolve(), purpose, megapixels
        self._optional = optional
        self.entries: list[Path] = []

    def compose(self) -> ComposeResult:
        yield Static(id="title", markup=False)
        with Horizontal():
            yield OptionList()
            yield PictureView()
        yield Static(id="message", markup=False)
        yield Footer(compact=True)

    def on_mount(self) -> None:
        self._enter(self.folder)

    def _say(self, text: str) -> None:
        self.query_one("#message", Static).update(printable(text))

    def _enter(self, folder: Path) -> None:
        from deconv.files.formats import is_image

        try:
            inside = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
            images = [path for path in inside if is_image(path)]
            folders = [path for path in inside if path.is_dir() and path not in images]
        except OSError as error:
            self._say(one_line(error))
            return
        self.folder, self.entries = folder, [folder.parent, *folders, *images]
        names = ["../", *(f"{path.name}/" for path in folders), *(path.name for path in images)]
        listing = self.query_one(OptionList)
        listing.clear_options().add_options([Text(printable(name)) for name in names])
        listing.highlighted = 1 + len(folders) if images else 0
        self.query_one("#title", Static).update(printable(f"{self._purpose}: {folder}"))
        self._say("" if images else "There are no pictures in this folder.")

    def on_option_list_option_highlighted(self, event: OptionList.OptionHighlighted) -> None:
        self.query_one(PictureView).show(None)
        if event.option_index < len(self.entries):
            self._preview(self.entries[event.option_index])

    @work(thread=True, exclusive=True)
    def _preview(self, path: Path) -> None:
        from deconv.files.display import Tones, shown_plane
        from deconv.files.images import read_image

        if is_folder(path):
            return
        try:
            raster = read_image(path, self._megapixels)
            plane = shown_plane(raster)
            height, width = plane.shape[:2]
            layer, text = (
                ScreenImage(plane, (0, 0, width, height), Tones.of(plane)),
                f"{raster.format}, {width}×{height}, {plane.dtype}",
            )
        except Exception as error:
            layer, text = None, one_line(error).removeprefix(f"{path}: ")
        if not get_current_worker().is_cancelled:
            self.app.call_from_thread(self._show, layer, text)

    def _show(self, layer: ScreenImage | None, text: str) -> None:
        if self.is_current:
            self.query_one(PictureView).show(layer)
            self._say(text)

    def on_option_list_option_selected(self) -> None:
        self.action_choose()

    def action_choose(self) -> None:
        if self.entries:
            path = self.entries[self.query_one(OptionList).highlighted or 0]
            if is_folder(path):
                self._enter(path)
            else:
                self.dismiss(path)

    def action_up(self) -> None:
        self._enter(self.folder.parent)

    def action_back(self) -> None:
        self.dismiss(None)

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        return action != "back" or self._optional
