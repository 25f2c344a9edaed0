"""The row of settings. Each shows what was chosen automatically while it is left alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from textual.app import ComposeResult
from textual.containers import Horizontal, Vertical
from textual.message import Message
from textual.widgets import Input, Label, Select

from deconv.options import METHODS, PRIORS
from deconv.ui.session import Request

_SOURCES = [
    ("blind", "auto"),
    ("soft lens", "lens"),
    ("stars or beads", "points"),
    ("blind, iPALM", "ipalm"),
    ("iPALM, 1 scale", "ipalm-single-scale"),
    ("sharp pair", "pair"),
    ("known kernel", "known"),
    ("another sharp shot…", "pair again"),
    ("another kernel…", "known again"),
]


def shown_values(request: Request) -> dict[str, str]:
    options = request.options
    return {
        "source": "pair" if request.sharp else "known" if options.kernel else options.blind_method,
        "size": str(options.size or ""),
        "prior": options.method if options.method in METHODS else str(options.prior or "auto"),
        "strength": "" if options.strength == 1 else f"{options.strength:g}",
        "amount": f"{options.amount:g}",
    }


class Controls(Horizontal):
    @dataclass
    class Edited(Message):
        name: str
        value: str

    def __init__(self, request: Request) -> None:
        super().__init__()
        self._values = shown_values(request)

    def compose(self) -> ComposeResult:
        choices = {
            "source": _SOURCES,
            "prior": [(name, name) for name in ("auto", *PRIORS, *METHODS)],
        }
        for name, value in self._values.items():
            with Vertical(id=f"{name}-cell"):
                yield Label(id=f"{name}-label", markup=False)
                if name in choices:
                    yield Select(
                        choices[name], value=value, allow_blank=False, compact=True, id=name
                    )
                else:
                    yield Input(value, placeholder="auto", compact=True, id=name)

    def reset(self, request: Request) -> None:
        self._values = shown_values(request)
        for name, value in self._values.items():
            control: Any = self.query_one(f"#{name}")
            control.value = value

    def show_chosen(self, chosen: Mapping[str, Any]) -> None:
        prior = chosen.get("prior")
        strength = f"{chosen['strength']:g}, σ {chosen['sigma']:.2g}" if "sigma" in chosen else None
        if chosen.get("noise") == "poisson":
            prior, strength = "for photons", f"{chosen['strength']:g}"
        labels = {
            "source": ("Method", chosen.get("blind_method")),
            "size": ("Kernel size", chosen.get("size")),
            "prior": ("Prior", prior),
            "strength": ("Strength", strength),
            "amount": ("Amount", None),
        }
        for name, (title, value) in labels.items():
            label = self.query_one(f"#{name}-label", Label)
            if label.content != (text := f"{title}: {value}" if value else title):
                label.update(text)

    def on_select_changed(self, event: Select.Changed) -> None:
        if event.select.id and event.value != self._values[event.select.id]:
            self.post_message(self.Edited(event.select.id, str(event.value)))

    def on_input_submitted(self, event: Input.Submitted) -> None:
        self.post_message(self.Edited(event.input.id or "", event.value.strip()))


def edited_options(name: str, text: str) -> dict[str, Any]:
    """The settings that a control's text stands for. Raises ValueError with a message."""
    if name == "prior":
        classical = text in METHODS
        prior = None if classical or text == "auto" else text
        return {"method": text if classical else "auto", "prior": prior, "model": None}
    if text in ("", "auto"):
        return {name: None if name == "size" else 1.0}
    try:
        value = int(text) if name == "size" else float(text.replace(",", "."))
    except ValueError:
        value = -1
    if name == "amount":
        if not 0 <= value <= 1:
            raise ValueError(f"The amount must be a number from 0 to 1, not {text!r}.")
    elif not 0 < value < 1e6:
        kind = "a whole number" if name == "size" else "a number"
        raise ValueError(f"The {name} must be {kind} above 0, not {text!r}.")
    return {name: value}
