"""The flags that commands share, each described once."""

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer

from deconv.jobs.settings import Settings, flag

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]
Seed = Annotated[int, typer.Option(min=0, help="The seed for everything left to chance.")]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="By default, a name after the input's, in this folder."),
]

_HELP = {
    "Known kernel": {
        "kernel": "A file, or gaussian:2, disc:4, motion:15,30, moffat:3,2.5 or airy:4.",
        "kernel_oversampling": "How many of the kernel file's pixels span one of the picture's.",
        "centre_kernel": "Move the kernel's centre of mass to its centre.",
    },
    "Finding the kernel": {
        "size": "The kernel's side in pixels. Found if left out.",
        "region": "The part to estimate from, as LEFT,TOP,WIDTH,HEIGHT.",
        "blind_method": "The default pipeline, or the iPALM paper's model.",
        "ipalm_lambda": "The weight of the fit in the paper's model (1e6; coarse to fine, 1e5).",
        "ipalm_theta": "The sharpness of its log penalty (1e4).",
        "ipalm_inertia": "A constant inertia, in place of the dynamic one.",
        "ipalm_caution": "What the kernel's step is divided by (5).",
        "ipalm_iterations": "Iterations at each scale.",
    },
    "Restoring": {
        "prior": "student-t by default; tv is faster, and the only one for volumes.",
        "model": "Your own model, from deconv learn.",
        "strength": "Above 1 smooths more, and below 1 less.",
        "sigma": "The noise's deviation, in the picture's units or as a small share of white.",
        "as_float": "Store floats, so that nothing is rounded or clipped.",
        "noise": "poisson is for photon counts; auto deblurs stars and fluorescence with it.",
        "background": "The constant level under the photon counts.",
        "method": "The default, or a classical method to compare with.",
        "iterations": "Of the method's main loop.",
        "inertia": "Speed up Richardson-Lucy.",
    },
    "Input": {
        "linear": "Undo the sRGB curve, and work in linear light.",
        "mask": "An image that is not zero at the pixels to leave out.",
        "channel_axis": "For a plain array: the colour axis, or none for a stack.",
        "max_megapixels": "Refuse a file that claims to be larger.",
        "device": "Where to compute.",
    },
}
Command = Callable[..., None]


def with_settings(
    *names: str, aliases: Mapping[str, str] | None = None
) -> Callable[[Command], Command]:
    """Give a command the flags of these settings, which it receives as one `settings`."""
    types, flags = get_type_hints(Settings), []
    for panel, texts in _HELP.items():
        for name in (name for name in texts if name in names):
            spellings = filter(None, [(aliases or {}).get(name), flag(name)])
            option = typer.Option(*spellings, help=texts[name], rich_help_panel=panel)
            flags.append(
                inspect.Parameter(
                    name,
                    inspect.Parameter.KEYWORD_ONLY,
                    default=getattr(Settings, name),
                    annotation=Annotated[types[name], option],
                )
            )

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(**given: Any) -> None:
            settings = Settings(**{name: given.pop(name) for name in names})
            command(settings=settings, **given)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "settings"]
        with_flags.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
        with_flags.__annotations__ = {p.name: p.annotation for p in (*own, *flags)}
        return with_flags

    return decorate
