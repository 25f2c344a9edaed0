"""The declared options as a form: what to show for each, and what its text stands for."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args, get_type_hints

from deconv.errors import InputError
from deconv.options import DECLARATIONS, Options, flag

_SWITCH = {"yes": True, "no": False}
_FORMS = {int: "a whole number", float: "a number", bool: "yes or no"}


def _type_of(name: str) -> Any:
    hint = get_type_hints(Options)[name]
    return next(iter(get_args(hint)), hint)


@dataclass(frozen=True)
class Setting:
    """One field of a form. Left empty, it has the option's default."""

    name: str
    label: str
    help: str
    panel: str
    choices: tuple[str, ...]
    form: str


def settings_for(names: Iterable[str]) -> list[Setting]:
    """Without the options that name a file, which each front end picks in its own way."""
    each = []
    for name in names:
        declared, kind = DECLARATIONS[name], _type_of(name)
        if kind is not Path:
            choices = _SWITCH if kind is bool else (x for x in declared.choices if x != "auto")
            label = name.replace("_", " ").capitalize()
            form = declared.metavar or ""
            each.append(Setting(name, label, declared.help, declared.panel, tuple(choices), form))
    return each


def from_text(name: str, text: str) -> Any:
    """The value of an option, as a person would type it."""
    declared, kind = DECLARATIONS[name], _type_of(name)
    try:
        if declared.parse:
            return declared.parse(text)
        if getattr(Options, name) == ():
            return tuple(text.split())
        return _SWITCH[text] if kind is bool else kind(text)
    except (ValueError, KeyError):
        form = declared.metavar or _FORMS[kind]
        raise InputError(f"write {flag(name)} as {form}, not {text}") from None
