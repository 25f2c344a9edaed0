"""deconv learn."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from deconv.errors import InputError
from deconv.files.replacing import check_outputs, claimed
from deconv.jobs.names import making
from deconv.options import Options
from deconv.progress import Status
from deconv.ui.cli.console import conclude, watching
from deconv.ui.cli.options import Json, Output, Seed, with_options

Images = Annotated[list[Path], typer.Argument(help="Sharp, clean pictures, or folders of them.")]
Resume = Annotated[
    bool, typer.Option("--resume", help="Carry on from the checkpoint beside the output.")
]
HoldOut = Annotated[
    list[Path] | None,
    typer.Option(metavar="FOLDER", help="Keep a fixed fifth of this folder unseen, to test on."),
]
Minutes = Annotated[
    float | None, typer.Option(min=1e-6, help="Train for this long, in as many steps as fit.")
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


@with_options("learn")
def network(
    options: Options,
    images: Images,
    output: Output = None,
    steps: Annotated[int, typer.Option(min=1, help="The number of batches to learn from.")] = 3000,
    minutes: Minutes = None,
    fine_tune: Annotated[
        bool, typer.Option("--fine-tune", help="Start from the weights that ship with deconv.")
    ] = False,
    resume: Resume = False,
    hold_out: HoldOut = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Train the restoring network on simulated shots of these. Ctrl-C saves a checkpoint."""
    from deconv.training.runs import learn_network

    with (
        _learning(images, hold_out, output, "network", resume) as (files, output),
        watching(graceful=True) as callback,
    ):
        status = learn_network(
            "network",
            files,
            output,
            options,
            steps=steps,
            minutes=minutes,
            fine_tune=fine_tune,
            seed=seed,
            callback=callback,
        )
    _conclude(as_json, status, output=output)


@with_options("learn")
def shipped(
    options: Options,
    images: Images,
    folder: Annotated[Path, typer.Option("--output", "-o", help="The folder for the models.")],
    minutes: Minutes = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Rebuild each model that ships, if FOLDER lacks it or it is stale. Run it again to resume."""
    from deconv.models import KINDS, file_of
    from deconv.training.pictures import training_files, without_test_scenes
    from deconv.training.shipped import Rebuild

    if not (files := without_test_scenes(training_files(images))):
        raise InputError("every picture is a test scene, so there is nothing to learn from")
    folder.mkdir(parents=True, exist_ok=True)
    with claimed([file_of(kind, folder) for kind in KINDS], files):
        due = (rebuild := Rebuild(files, folder, options, seed)).due()
        with watching(graceful=True) as callback:
            status = rebuild.run(minutes, callback)
        left = rebuild.due()
    made = [kind for kind in due if kind not in left]
    warnings = [f"stopped before {', '.join(left)}: run it again to carry on"] * bool(left)
    facts = {"output": folder, "learned": made, "status": status, "warnings": warnings}
    lines = [f"saved {file_of(kind, folder)}" for kind in made]
    conclude(as_json, facts, lines if due else ["every model is up to date"])


COMMANDS = prior, dictionary, network, shipped
