"""deconv learn."""

from pathlib import Path
from typing import Annotated

import typer

from deconv.cli.console import conclude, watching
from deconv.cli.options import Command, Json, Seed, with_options
from deconv.errors import InputError
from deconv.options import Options
from deconv.progress import Status

Images = Annotated[list[Path], typer.Argument(help="Sharp, clean pictures, or folders of them.")]
ModelOutput = Annotated[Path, typer.Option("--output", "-o", help="The model file to write.")]
Resume = Annotated[
    bool, typer.Option("--resume", help="Carry on from the checkpoint beside the output.")
]
Side = Annotated[int, typer.Option(min=3, max=16, help="The side in pixels.")]


def _inputs(images: list[Path], *outputs: Path) -> list[Path]:
    from deconv.files.disk import check_outputs
    from deconv.jobs.training import expand_folders

    if outputs[0].suffix.lower() != ".npz":
        raise InputError(f"{outputs[0]}: end a model's name in .npz")
    files = expand_folders(images)
    check_outputs(outputs, files)
    return files


def _resumable_inputs(images: list[Path], output: Path, resume: bool) -> list[Path]:
    from deconv.jobs.networks import check_checkpoint, checkpoint_path

    files = _inputs(images, output, checkpoint_path(output))
    check_checkpoint(output, resume)
    return files


def _conclude(as_json: bool, status: Status, **outputs: Path) -> None:
    warnings = ["stopped early: the model so far was kept"] * (status is Status.CANCELLED)
    lines = [f"saved {path}" for path in outputs.values()]
    conclude(as_json, {**outputs, "status": status, "warnings": warnings}, lines)


@with_options("learn")
def prior(
    options: Options,
    images: Images,
    output: ModelOutput = Path("prior.npz"),
    components: Annotated[
        int, typer.Option(min=1, help="The number of components in the mixture.")
    ] = 32,
    patch_size: Side = 8,
    epochs: Annotated[
        int, typer.Option(min=1, help="The number of epochs, each on fresh patches.")
    ] = 12,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Fit a Student-t mixture to patches, by iSPALM-SARAH. Ctrl-C keeps the best so far."""
    from deconv.files.models import write_model
    from deconv.imaging.priors.mixture_training import fit_patch_mixture
    from deconv.jobs.training import grey_planes
    from deconv.operators.devices import choose_device
    from deconv.solvers.reporter import Reporter

    files = _inputs(images, output)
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
    write_model(output, "student-t", {name: x.cpu().numpy() for name, x in vars(mixture).items()})
    _conclude(as_json, status, output=output)


@with_options("learn")
def dictionary(
    options: Options,
    images: Images,
    output: ModelOutput = Path("dictionary.npz"),
    filters: Annotated[
        int, typer.Option(min=2, help="The number of filters, the low-pass one included.")
    ] = 81,
    filter_size: Side = 9,
    sparsity: Annotated[
        float, typer.Option(min=1e-6, help="The weight λ of sparsity, for pictures from 0 to 1.")
    ] = 0.2,
    iterations: Annotated[int, typer.Option(min=1, help="The number of iPALM steps.")] = 200,
    pixels: Annotated[int, typer.Option(min=1, help="The most pixels to learn from.")] = 512**2,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Learn convolutional filters by iPALM, and draw them. Ctrl-C keeps the best so far."""
    from deconv.files.display import mosaic
    from deconv.files.images import write_image
    from deconv.files.models import write_model
    from deconv.imaging.priors.lasso import learn_filters
    from deconv.jobs.training import grey_planes
    from deconv.operators.devices import choose_device
    from deconv.solvers.reporter import Reporter

    picture = output.with_name(f"{output.stem}_filters.png")
    files = _inputs(images, output, picture)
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
        output: ModelOutput = Path(f"{kind}.npz"),
        steps: Annotated[
            int, typer.Option(min=1, help="The number of batches to learn from.")
        ] = 3000,
        fine_tune: Annotated[
            bool, typer.Option("--fine-tune", help="Start from the weights that ship with deconv.")
        ] = False,
        resume: Resume = False,
        seed: Seed = 0,
        as_json: Json = False,
    ) -> None:
        from deconv.jobs.training import learn_network

        files = _resumable_inputs(images, output, resume)
        with watching(graceful=True) as callback:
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


network = _trainer("network", "Train the restoring network on simulated shots of these pictures.")
finder = _trainer("finder", "Train the network that finds kernels, as it ships with deconv.")


@with_options("learn")
def judge(
    options: Options,
    images: Images,
    output: ModelOutput = Path("judge.npz"),
    shots: Annotated[int, typer.Option(min=1, help="The number of shots to simulate.")] = 2000,
    resume: Resume = False,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Fit the judge of blind kernels, as it ships with deconv. Ctrl-C saves a checkpoint."""
    from deconv.jobs.judging import learn_judge

    files = _resumable_inputs(images, output, resume)
    with watching(graceful=True) as callback:
        status = learn_judge(files, output, options, shots, seed, callback)
    _conclude(as_json, status, output=output)
