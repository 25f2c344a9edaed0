"""The deconv command: its subcommands, and how errors become exit codes."""

import glob
import io
import os
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from deconv.errors import InputError, one_line
from deconv.ui.cli import example, folders, frames, kernel, learn, pictures, sharpness, web
from deconv.ui.cli.console import tell


def _without_types_of_switches(parameters: list[Any]) -> list[Any]:
    """typer would print <bool> beside a flag that takes no value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types_of_switches(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types_of_switches(super().get_params(ctx))


app = typer.Typer(
    cls=_Group, add_completion=False, context_settings={"help_option_names": ["-h", "--help"]}
)
learning = typer.Typer(cls=_Group, help="Learn a prior from your own pictures.")
for _command in (
    kernel.kernel,
    pictures.deblur,
    frames.combine,
    pictures.denoise,
    pictures.blur,
    pictures.compare,
    sharpness.chart,
    sharpness.mtf,
    folders.batch,
    folders.tui,
    web.web,
    example.example,
):
    app.command(cls=_Command)(_command)
for _command in learn.COMMANDS:
    learning.command(cls=_Command)(_command)
app.add_typer(learning, name="learn")


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"deconv {version('deconv-imaging')}")
        raise typer.Exit


@app.callback()
def _deconv(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version and exit.", callback=_show_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Take the blur out of pictures by deconvolution."""


def run(arguments: list[str]) -> int:
    """The exit code: 0 when done, 1 when work failed, 2 for a wrong call or unusable input."""
    try:
        return int(app(arguments or ["--help"], prog_name="deconv", standalone_mode=False) or 0)
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except Exception as error:
        if os.environ.get("DECONV_TRACEBACK"):
            raise
        # typer does not export the class of its usage errors.
        if wording := getattr(error, "format_message", None):
            tell(f"deconv: {' '.join(wording().split())} (see --help)")
            return 2
        tell(f"deconv: {one_line(error)}")
        return 2 if isinstance(error, InputError) else 1


def expanded(arguments: list[str]) -> list[str]:
    """With wildcards replaced by their files, which the shells of Windows leave to each program."""
    words = []
    for word in arguments:
        pattern = word.replace("[", "[[]")
        words += (sorted(glob.glob(pattern)) if {"*", "?"} & set(word) else []) or [word]  # noqa: PTH207
    return words


def main() -> None:
    # Without huge pages, Linux spends as long on handing out large tensors as torch on using them.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    sys.exit(run(expanded(sys.argv[1:]) if os.name == "nt" else sys.argv[1:]))
