"""deconv web."""

from pathlib import Path
from typing import Annotated

import typer

from deconv.errors import InputError


def web(
    path: Annotated[
        Path | None, typer.Argument(help="A picture to start on, or a folder of them.")
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The port. If it is in use, another is taken.")
    ] = 8642,
    browser: Annotated[bool, typer.Option(help="Open the page in the browser.")] = True,
    max_upload: Annotated[
        float, typer.Option(min=0, metavar="MB", help="Refuse a larger file from the page.")
    ] = 2000,
) -> None:
    """Deblur in the browser: drop a picture, compare before and after, and download."""
    try:
        from deconv.ui.web.server import serve
    except ModuleNotFoundError as error:
        raise InputError(
            f'the page needs {error.name}: pip install "deconv-imaging[web]"'
        ) from error
    serve(path, port, browser, max_upload)
