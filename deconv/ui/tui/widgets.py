"""The two pictures on screen, and the keys below them."""

from typing import Any

from rich.segment import Segment
from rich.text import Text
from textual import events
from textual.app import ComposeResult
from textual.message import Message
from textual.strip import Strip
from textual.widget import Widget
from textual.widgets import Footer

from deconv.files.display import Rgb
from deconv.ui.captions import Sharpness
from deconv.ui.session import ScreenImage
from deconv.ui.tui.pixels import bars, half_block_rows, kernel_pixels
from deconv.ui.tui.viewport import Viewport


class PixelView(Widget):
    """Shows `pixels()` in its middle."""

    _rows: list[list[Segment]] | None = None

    @property
    def room(self) -> tuple[int, int]:
        return self.size.width, 2 * self.size.height

    def pixels(self) -> Rgb | None:
        raise NotImplementedError

    def redraw(self) -> None:
        self._rows = None
        self.refresh()

    def on_resize(self) -> None:
        self.redraw()

    def render_line(self, y: int) -> Strip:
        if self._rows is None:
            pixels = self.pixels()
            if pixels is not None and self.app.console.color_system != "truecolor":
                # A palette has 24 greys but 6 steps of each colour, which hide all fine detail.
                pixels = pixels.mean(-1, keepdims=True).astype(pixels.dtype).repeat(3, -1)
            self._rows = [] if pixels is None else half_block_rows(pixels)
        width, style = self.size.width, self.rich_style
        y -= (self.size.height - len(self._rows)) // 2
        if not 0 <= y < len(self._rows):
            return Strip.blank(width, style)
        indent = Segment(" " * ((width - Segment.get_line_length(self._rows[y])) // 2), style)
        return Strip([indent, *self._rows[y]]).adjust_cell_length(width, style)


class KernelView(PixelView):
    kernel: Any = None

    def show(self, kernel: Any) -> None:
        if kernel is not self.kernel:
            self.kernel = kernel
            self.redraw()

    def pixels(self) -> Rgb | None:
        return None if self.kernel is None else kernel_pixels(self.kernel, *self.room)


class MtfView(Widget):
    """The kernel's shape, and for each axis a line with its MTF and one with its MTF50."""

    sharpness: Sharpness | None = None

    def show(self, sharpness: Sharpness | None) -> None:
        self.display = sharpness is not None
        if sharpness is not self.sharpness:
            self.sharpness = sharpness
            self.refresh(layout=True)

    def render(self) -> Text:
        if not (sharpness := self.sharpness):
            return Text()
        lines = [sharpness.shape] * bool(sharpness.shape)
        lines.append(f"MTF, 0 to {sharpness.curves[0].frequencies[-1]:.2g} cycles/px")
        for curve, figure in zip(sharpness.curves, sharpness.figures, strict=True):
            lines += [bars(curve.values, self.size.width), f"MTF50 {figure}"]
        return Text("\n".join(lines))


class PictureView(PixelView, can_focus=True):
    """Drag to pan, scroll to zoom, click to flip."""

    class Clicked(Message):
        pass

    def __init__(self, id: str | None = None) -> None:
        super().__init__(id=id)
        self.viewport = Viewport()
        self.before: ScreenImage | None = None
        self.after: ScreenImage | None = None
        self.showing_after = False
        self._dragged = False

    def show(self, before: ScreenImage | None, after: ScreenImage | None = None) -> None:
        """`after` is shown wherever it covers the view."""
        if before is not self.before:
            self.viewport = Viewport(before.covers[2:] if before else (1, 1), self.room)
        if before is not self.before or after is not self.after:
            self.before, self.after = before, after
            self.redraw()

    def pixels(self) -> Rgb | None:
        self.viewport.screen = self.room
        after = self.viewport.render(self.after.image, self.after.covers) if self.after else None
        self.showing_after = after is not None
        if after is None and self.before:
            return self.viewport.render(self.before.image, self.before.covers)
        return after

    def pan(self, across: float, down: float) -> None:
        self.viewport.pan(across, down)
        self.redraw()

    def zoom(self, closer: bool) -> None:
        self.viewport.zoom(closer)
        self.redraw()

    def on_mouse_scroll_up(self) -> None:
        self.zoom(True)

    def on_mouse_scroll_down(self) -> None:
        self.zoom(False)

    def on_mouse_down(self) -> None:
        self._dragged = False

    def on_mouse_move(self, event: events.MouseMove) -> None:
        if event.button and (event.delta_x or event.delta_y):
            self._dragged = True
            self.pan(-event.delta_x, -2 * event.delta_y)

    def on_click(self) -> None:
        if not self._dragged:
            self.post_message(self.Clicked())


class Keys(Footer):
    """A footer that the style sheet can fold into two rows."""

    def compose(self) -> ComposeResult:
        yield from super().compose()
        self.styles.grid_size_columns = 8
