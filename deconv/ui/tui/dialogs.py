"""Small screens that ask one thing or say one thing."""

from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Vertical, VerticalScroll
from textual.screen import ModalScreen
from textual.widgets import Input, Static

HELP = """\
space, click   flip before and after    p  pause, and go on
+ -, wheel     zoom, down to pixels     c  cancel
arrows, drag   pan                      r  run again
0              the whole picture        s  save the result
e              estimate from the view   k  save the kernel
tab, escape    to the settings, back    f  do the whole folder
o              open another picture     l  show the command line
n              the next blind kernel    m  the map of the blur
v              restore only the view    q  quit

The first setting says where the kernel comes from: the blurry picture
alone, a sharp shot of the same scene, or a file or shape.

A believable kernel is one thin path, or one blob or disc, on black.
Scattered specks mean that the estimate failed: zoom in on sharp-edged
detail and press e, or give a size."""


class Prompt(ModalScreen[str | None]):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "dismiss", "Back")]

    def __init__(self, question: str, suggestion: str = "") -> None:
        super().__init__()
        self._question, self._suggestion = question, suggestion

    def compose(self) -> ComposeResult:
        with Vertical(classes="dialog"):
            yield Static(self._question, markup=False)
            yield Input(self._suggestion)
            yield Static("enter accepts, escape goes back", classes="hint")

    def on_input_submitted(self, event: Input.Submitted) -> None:
        event.stop()
        self.dismiss(event.value.strip() or None)


class Notice(ModalScreen[None]):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape,enter,question_mark", "dismiss", "Back"),
        Binding("q", "app.quit", "Quit"),
    ]

    def __init__(self, text: str, hint: str = "") -> None:
        super().__init__()
        self.text, self._hint = text, hint

    def compose(self) -> ComposeResult:
        with VerticalScroll(classes="dialog"):
            yield Static(self.text, markup=False)
            yield Static(f"{self._hint}escape goes back", classes="hint")
