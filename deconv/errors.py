"""The one error that bad input raises, and how any error is told."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The input cannot be used. The message is one line that names the cause."""


class WorkError(Exception):
    """The input was fine, but the work cannot go on. The message is one line, too."""


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}: choose from {', '.join(choices)}")


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Put the name of `source`, usually a file, in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def one_line(error: BaseException) -> str:
    """What to tell a person about any error."""
    if isinstance(error, InputError | WorkError):
        text = str(error)
    elif isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    elif isinstance(error, MemoryError) or "can't allocate memory" in str(error):
        text = "out of memory: close other programs, or use a smaller picture"
    else:
        text = f"{type(error).__name__}: {error}"
    return printable(" ".join(text.splitlines()))


def printable(text: object) -> str:
    """`text` with control characters spelled out, so that a file name cannot steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
