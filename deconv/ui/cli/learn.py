"""deconv learn."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from deconv.errors import InputError
from deconv.files.replacing import check_outputs
from deconv.jobs.names import making
from deconv.options import Options
from deconv.progress import Status
from deconv.ui.cli.console import conclude, watching
from deconv.ui.cli.options import Command, Json, Output, Seed, with_options

Images = Annotated[list[Path], typer.Argument(help="Sharp, clean pictures, or folders of them.")]
Resume = Annotated[
    bool, typer.Option("--resume", help="Carry on from the checkpoint beside the output.")
]
HoldOut = Annotated[
    list[Path] | None,
    typer.Option(metavar="FOLDER", help="Keep a fixed fifth of this folder unseen, to test on."),
]
Side = Annotated[int, typer.Option(min=3, max=16, help="The side in pixels.")]


@contextmanager
def _learning(
    images: list[Path],
    hold_out: HoldOut,
    output: Path | None,
    name: str,
    resume: bool | None = None,
) -> Iterator[tuple[list[Path], Path]]:
    """The training pictures and the model's file, which is held meanwhile.

    `resume` is None for a training that keeps no checkpoint.
    """
    from deconv.training.checkpoints import check_checkpoint, checkpoint_path
    from deconv.training.pictures import training_files

    if output and output.suffix.lower() != ".npz":
        raise InputError(f"{output}: end a model's name in .npz")
    files = training_files(images, hold_out or ())
    default = Path(f"{name}.npz")
    with making(output or (default if resume else None), default, files, Options()) as output:
        if resume is not None:
            check_outputs([checkpoint_path(output)], files)
            check_checkpoint(output, resume)
        yield files, output


def _conclude(as_json: bool, status: Status, **outputs: Path) -> None:
    warnings = ["stopped early: the model so far was kept"] * (status is Status.CANCELLED)
    lines = [f"saved {path}" for path in outputs.values()]
    conclude(as_json, {**outputs, "status": status, "warnings": warnings}, lines)


@with_options("learn")
def prior(
    options: Options,
    images: Images,
    output: Output = None,
    components: Annotated[
        int, typer.Option(min=1, help="The number of components in the mixture.")
    ] = 32,
    patch_size: Side = 8,
    epochs: Annotated[
        int, typer.Option(min=1, help="The number of epochs, each on fresh patches.")
    ] = 12,
    hold_out: HoldOut = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Fit a Student-t mixture to patches, by iSPALM-SARAH. Ctrl-C keeps the best so far."""
    from deconv.models.archive import write_model
    from deconv.runtime.devices import choose_device
    from deconv.solvers.reporter import Reporter
    from deconv.training.patch_mixture import fit_patch_mixture
    from deconv.training.pictures import grey_planes

    with _learning(images, hold_out, output, "prior") as (files, output):
        with watching(graceful=True) as callback:
            mixture, status = fit_patch_mixture(
                grey_planes(files, options.max_megapixels),
                components=components,
                side=patch_size,
                epochs=epochs,
                device=choose_device(options.device),
                seed=seed,
                reporter=Reporter(callback, "learning the prior"),
            )
        write_model(
            output, "student-t", {name: x.cpu().numpy() for name, x in vars(mixture).items()}
        )
    _conclude(as_json, status, output=output)


@with_options("learn")
def dictionary(
    options: Options,
    images: Images,
    output: Output = None,
    filters: Annotated[
        int, typer.Option(min=2, help="The number of filters, the low-pass one included.")
    ] = 81,
    filter_size: Side = 9,
    sparsity: Annotated[
        float, typer.Option(min=1e-6, help="The weight λ of sparsity, for pictures from 0 to 1.")
    ] = 0.2,
    iterations: Annotated[int, typer.Option(min=1, help="The number of iPALM steps.")] = 200,
    pixels: Annotated[int, typer.Option(min=1, help="The most pixels to learn from.")] = 512**2,
    hold_out: HoldOut = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Learn convolutional filters by iPALM, and draw them. Ctrl-C keeps the best so far."""
    from deconv.files.display import mosaic
    from deconv.files.images import write_image
    from deconv.imaging.priors.lasso import learn_filters
    from deconv.models.archive import write_model
    from deconv.runtime.devices import choose_device
    from deconv.solvers.reporter import Reporter
    from deconv.training.pictures import grey_planes

    with _learning(images, hold_out, output, "dictionary") as (files, output):
        check_outputs([picture := output.with_name(f"{output.stem}_filters.png")], files)
        with watching(graceful=True) as callback:
            learned, status = learn_filters(
                grey_planes(files, options.max_megapixels),
                count=filters,
                side=filter_size,
                weight=sparsity,
                iterations=iterations,
                pixels=pixels,
                device=choose_device(options.device),
                seed=seed,
                callback=Reporter(callback, "learning the filters"),
            )
        write_model(output, "dictionary", {"filters": learned.cpu().numpy()})
        write_image(picture, mosaic(learned.cpu().numpy(), zoom=6))
    _conclude(as_json, status, output=output, picture=picture)


def _trainer(kind: str, summary: str) -> Command:
    @with_options("learn")
    def command(
        options: Options,
        images: Images,
        output: Output = None,
        steps: Annotated[
            int, typer.Option(min=1, help="The number of batches to learn from.")
        ] = 3000,
        fine_tune: Annotated[
            bool, typer.Option("--fine-tune", help="Start from the weights that ship with deconv.")
        ] = False,
        resume: Resume = False,
        hold_out: HoldOut = None,
        seed: Seed = 0,
        as_json: Json = False,
    ) -> None:
        from deconv.training.runs import learn_network

        with (
            _learning(images, hold_out, output, kind, resume) as (files, output),
            watching(graceful=True) as callback,
        ):
            status = learn_network(
                kind,
                files,
                output,
                options,
                steps=steps,
                fine_tune=fine_tune,
                seed=seed,
                callback=callback,
            )
        _conclude(as_json, status, output=output)

    command.__name__, command.__doc__ = kind, f"{summary} Ctrl-C saves a checkpoint."
    return command


def _scorer(kind: str, summary: str) -> Command:
    @with_options("learn")
    def command(
        options: Options,
        images: Images,
        output: Output = None,
        shots: Annotated[int, typer.Option(min=1, help="The number of shots to simulate.")] = 2000,
        resume: Resume = False,
        hold_out: HoldOut = None,
        seed: Seed = 0,
        as_json: Json = False,
    ) -> None:
        from deconv.training.scorer_runs import learn_scorer

        with (
            _learning(images, hold_out, output, kind, resume) as (files, output),
            watching(graceful=True) as callback,
        ):
            status = learn_scorer(
                kind, files, output, options, shots=shots, seed=seed, callback=callback
            )
        _conclude(as_json, status, output=output)

    command.__name__, command.__doc__ = kind, f"{summary} Ctrl-C saves a checkpoint."
    return command


_NETWORKS = {
    "network": "Train the restoring network on simulated shots of these pictures.",
    "kernel-network": "Train the network that finds kernels, as it ships with deconv.",
    "checker": "Train the network that checks a restoration, as it ships with deconv.",
    "layer-network": "Train the network that finds layers, as it ships with deconv.",
    "lens-gauge": "Train the network that measures a soft lens, as it ships with deconv.",
    "layered-restorer": "Train the restoring network for layers, as it ships with deconv.",
}
_SCORERS = {
    "scorer": "Fit the scorer of blind kernels, as it ships with deconv.",
    "rescorer": "Fit the scorer of whole blind searches, as it ships with deconv.",
    "sharpness-classifier": "Fit the first look for sharpness, as it ships with deconv.",
}
COMMANDS = (
    prior,
    dictionary,
    *(_trainer(kind, summary) for kind, summary in _NETWORKS.items()),
    *(_scorer(kind, summary) for kind, summary in _SCORERS.items()),
)
