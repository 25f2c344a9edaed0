"""The page's fields: the options that they stand for, and messages in their names."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from deconv.errors import InputError
from deconv.imaging.blur.named import is_name
from deconv.imaging.blur.optics import MICROSCOPES
from deconv.options import FOR_SEARCH, Options, taken_by
from deconv.ui.settings import Setting, from_text, settings_for

_OPTICS = "Microscope optics"
# In the order of the numbers in a name such as widefield:1.4,520.
_NUMBERS = {
    "aperture": ("Aperture (NA)", "The objective's numerical aperture."),
    "wavelength": ("Wavelength, nm", "Emitted, or for two photons exciting. One for each channel."),
    "sheet": ("Sheet, µm", "The thickness of a light sheet."),
    "immersion": ("Immersion index", "Air is 1, water 1.33 and oil 1.515."),
    "sample": ("Sample index", "The refractive index of the sample."),
}
_REWORDED: dict[str, dict[str, Any]] = {
    "kernel": {
        "label": "Shape",
        "help": "gaussian:2, disc:4, motion:15,30, moffat:3,2.5 or airy:4",
        "form": "such as disc:4",
    },
    "depth": {"label": "Depth, µm", "panel": _OPTICS},
    "voxel_size": {"panel": _OPTICS},
}
SETTINGS = {
    command: [replace(x, **_REWORDED.get(x.name, {})) for x in settings_for(taken_by(command))]
    for command in ("deblur", "combine")
}
SETTINGS["deblur"][:0] = [
    Setting("microscope", "Microscope", "Work out its PSF.", _OPTICS, tuple(MICROSCOPES), "none"),
    *(Setting(name, *texts, _OPTICS, (), "from the file") for name, texts in _NUMBERS.items()),
]
_FIELDS = {each.name: each for settings in SETTINGS.values() for each in settings}
_CONTROLS = {name: f"“{each.label}”" for name, each in _FIELDS.items()} | {
    "kernel": "a kernel",
    "only": "“Brush” or “Box”",
    "refocus": "“Also sharpen what is out of focus”",
    "candidate": "“Candidates”",
    "sharp": "“Sharp shot”",
}
_FOR_BLIND = FOR_SEARCH - {"size", "region", "grid"}


class FieldError(InputError):
    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


def in_controls(message: str) -> str:
    """With the page's controls in place of the command line's flags."""

    def control(match: re.Match[str]) -> str:
        name, word = match[1].replace("-", "_"), match[2] or ""
        if name in _FIELDS and word.strip() in _FIELDS[name].choices:
            return f"“{_FIELDS[name].label}:{word}”"
        return _CONTROLS[name] + word if name in _CONTROLS else match[0]

    message = re.sub(r"write [a-z-]+:NA,\S+$", f"fill that in under “{_OPTICS}”", message)
    return re.sub(r"(?<!\S)--([a-z-]+)(?!\.?\w)( [a-z-]+)?", control, message)


def _value(name: str, text: str) -> Any:
    try:
        Options(**{name: (value := from_text(name, text))})
    except InputError as error:
        raise FieldError(name, str(error)) from error
    for shape in value if name == "kernel" else ():
        if not is_name(shape) or Path(shape).exists():
            raise FieldError(name, f"{shape} is no shape: choose a file under “Kernel file”")
    return value


def _numbers(name: str, text: str) -> list[str]:
    words = text.replace(",", " ").split() if name == "wavelength" else [text.replace(",", ".")]
    if not all(re.fullmatch(r"[0-9]*\.?[0-9]+", word) and float(word) for word in words):
        raise FieldError(name, f"write a number above 0, not {text}")
    return words


class Form:
    """What was typed. `unused` says, for each field that is left out, why."""

    def __init__(self, typed: Mapping[str, object], command: str) -> None:
        texts = {each.name: str(typed.get(each.name) or "").strip() for each in SETTINGS[command]}
        self._microscope = texts.pop("microscope", "")
        if self._microscope and self._microscope not in MICROSCOPES:
            raise FieldError("microscope", f"there is no microscope {self._microscope}")
        self._values: dict[str, Any] = {
            name: (_numbers if name in _NUMBERS else _value)(name, text)
            for name, text in texts.items()
            if text
        }
        self.unused: dict[str, str] = {}

    def _leave_out(self, names: Collection[str], reason: str) -> None:
        for name in self._values.keys() & set(names):
            del self._values[name]
            self.unused[name] = reason
        if self._microscope and "microscope" in names:
            self._microscope, self.unused["microscope"] = "", reason

    def _optics(self) -> tuple[str, ...]:
        if not self._microscope:
            self._leave_out(_NUMBERS, "no microscope is chosen")
            return ()
        if self._microscope != "lightsheet":
            self._leave_out(["sheet"], "this is no light sheet")
        each: list[list[str]] = []
        for name in _NUMBERS:
            if name in self._values:
                each.append(self._values.pop(name))
            elif name != "sheet" or self._microscope == "lightsheet":
                self._leave_out(_NUMBERS, f"{_CONTROLS[name]} is empty")
        return tuple(":".join([self._microscope, ",".join(x)]).rstrip(":") for x in product(*each))

    def options(self, kernel: Path | None, sharp: Path | None, only: Any) -> Options:
        """A chosen file goes before a microscope, and that before a shape."""
        if kernel or sharp:
            chosen = f"a {'kernel file' if kernel else 'sharp shot'} is chosen"
            self._leave_out(["kernel", "microscope", *_NUMBERS], chosen)
        if optics := self._optics():
            self._leave_out(["kernel"], "a microscope is chosen")
        if known := (str(kernel),) if kernel else optics or self._values.get("kernel"):
            self._values["kernel"] = known
            self._leave_out(FOR_SEARCH, "the kernel is given")
        elif sharp:
            self._leave_out(_FOR_BLIND, "a sharp shot is chosen")
        if only:
            self._leave_out(["region"], "a subject is marked")
        return Options(**self._values, only=only)
