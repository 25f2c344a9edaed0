"""Flags, made from the options' declarations."""

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, get_type_hints

import typer

from deconv.options import DECLARATIONS, PANELS, Options, flag, taken_by
from deconv.ui.settings import from_text

Command = Callable[..., None]


Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]
Seed = Annotated[int, typer.Option(min=0, help="The seed for everything left to chance.")]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="By default, a name after the input's, in this folder."),
]


def _parameter(name: str, hint: Any, alias: str | None) -> inspect.Parameter:
    declared, default = DECLARATIONS[name], getattr(Options, name)
    spellings = [*filter(None, [alias]), flag(name)]
    if declared.parse:
        hint = str | None
    elif default == ():
        hint, default = list[str] | None, None
    elif declared.choices:
        hint = Literal[tuple(declared.choices)] | None
    elif hint in (bool, bool | None):
        spellings = [flag(name) + f"/{flag('no_' + name)}" * (default is not False)]
    option = typer.Option(
        *spellings, help=declared.help, metavar=declared.metavar, rich_help_panel=declared.panel
    )
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=Annotated[hint, option])


def _parsed(name: str, given: Any) -> Any:
    if getattr(Options, name) == ():
        return tuple(given or ())
    return from_text(name, given) if DECLARATIONS[name].parse and given is not None else given


def with_options(
    task: str, aliases: Mapping[str, str] | None = None
) -> Callable[[Command], Command]:
    """Give a command the flags of one or more tasks, which it receives as one `options`."""
    taken = dict.fromkeys(name for each in task.split() for name in taken_by(each))
    names = sorted(taken, key=lambda name: PANELS.index(DECLARATIONS[name].panel))
    hints = get_type_hints(Options)
    flags = [_parameter(name, hints[name], (aliases or {}).get(name)) for name in names]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(**given: Any) -> None:
            options = Options(**{name: _parsed(name, given.pop(name)) for name in names})
            command(options=options, **given)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "options"]
        with_flags.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
        with_flags.__annotations__ = {p.name: p.annotation for p in (*own, *flags)}
        return with_flags

    return decorate
