"""deconv example."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from deconv.errors import InputError, blaming
from deconv.options import Options
from deconv.ui.cli.console import conclude, watching
from deconv.ui.cli.options import Json, Output, Seed, with_options

if TYPE_CHECKING:
    from deconv.learning.examples import Run

Name = Literal[
    "kernel-identification", "blind-deconvolution", "convolutional-lasso", "patch-prior",
    "mixture", "sparse-pca", "pnn", "nmf", "graph-nmf", "weakly-convex", "logistic",
]  # fmt: skip
Compared = tuple[str, dict[str, "Run"], dict[str, Any]]
"""A title, each solver's run, and the pictures to show."""


@with_options("example")
def example(
    options: Options,
    name: Annotated[Name, typer.Argument(help="The problem. The first four are on pictures.")],
    data: Annotated[
        Path | None,
        typer.Option(
            help="Your own sharp picture, or for a learning problem a .csv, .npy, .npz or LIBSVM "
            "file with a sample in each row."
        ),
    ] = None,
    test: Annotated[Path | None, typer.Option(help="Samples to score a classifier on.")] = None,
    solver: Annotated[str | None, typer.Option(help="Run only this solver.")] = None,
    components: Annotated[
        int | None, typer.Option(min=1, help="The rank, or the number of components or filters.")
    ] = None,
    epochs: Annotated[
        int | None, typer.Option(min=1, help="The number of steps or epochs for each solver.")
    ] = None,
    samples: Annotated[
        int | None, typer.Option(min=1, help="The number of samples to generate, or of patches.")
    ] = None,
    output: Output = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Compare the solvers on one of the papers' imaging or learning problems, and plot them."""
    from deconv.files.comparisons import write_comparison
    from deconv.files.plots import check_figure_output
    from deconv.jobs.experiments import EXPERIMENTS
    from deconv.jobs.names import making
    from deconv.learning.examples import EXAMPLES

    default = Path(f"{name}.png")
    check_figure_output(output or default)
    if test and not (data and name in EXAMPLES and EXAMPLES[name].classifies):
        raise InputError("--test goes with --data, for pnn and logistic")
    sizes = {key: n for key, n in {"components": components, "samples": samples}.items() if n}
    with making(output, default, [data, test], Options()) as output:
        if name in EXPERIMENTS:
            title, runs, pictures = _on_picture(name, data, solver, epochs, sizes, seed, options)
        else:
            files = [*filter(None, (data, test))]
            title, runs, pictures = _on_table(name, files, solver, epochs, sizes, seed, options)
        curves = {key: (run.history.objective, run.history.seconds) for key, run in runs.items()}
        write_comparison(output, title, curves, pictures)
        beside = _save_beside(output, data, curves, pictures) if name in EXPERIMENTS else {}
    rows = {key: run.figures for key, run in runs.items()}
    lines = [f"{'solver':<12}" + "".join(f"{column:>15}" for column in next(iter(rows.values())))]
    lines += [
        f"{key:<12}" + "".join(f"{v:>15.6g}" for v in row.values()) for key, row in rows.items()
    ]
    warnings = [f"{key} diverged" for key, run in runs.items() if run.status == "diverged"]
    facts = {"output": output, "files": beside, "solvers": rows, "warnings": warnings}
    conclude(as_json, facts, [*lines, *(f"saved {path}" for path in (output, *beside.values()))])


def _on_picture(
    name: str,
    file: Path | None,
    solver: str | None,
    steps: int | None,
    sizes: dict[str, int],
    seed: int,
    options: Options,
) -> Compared:
    from deconv.jobs.experiments import EXPERIMENTS, compare
    from deconv.runtime.devices import choose_device, computing
    from deconv.training.pictures import grey_planes

    chosen, device = EXPERIMENTS[name], choose_device(options.device)
    if unused := sorted(sizes.keys() - chosen.takes):
        raise InputError(f"{name} has no use for --{unused[0]}")
    picture = next(grey_planes([file], options.max_megapixels)) if file else None
    with blaming(file or name), computing(), watching() as callback:
        trial = chosen.trial(picture, device, seed, **sizes)
        runs, pictures = compare(trial, steps or chosen.steps, solver, callback)
    return chosen.title, runs, {key: x.cpu().numpy() for key, x in pictures.items()}


def _on_table(
    name: str,
    files: list[Path],
    solver: str | None,
    epochs: int | None,
    sizes: dict[str, int],
    seed: int,
    options: Options,
) -> Compared:
    from deconv.files.tables import read_tables
    from deconv.learning.examples import EXAMPLES, Data, compare_solvers

    chosen = EXAMPLES[name]
    if "samples" in sizes and (files or not chosen.samples):
        raise InputError("--samples is for the generated data of mixture and sparse-pca")
    tables = [table for path in files for table in read_tables(path, labelled=chosen.classifies)]
    given = [Data(table.values, table.labels) for table in tables]
    with blaming(files[0] if files else name), watching() as callback:
        runs, images = compare_solvers(
            chosen,
            given or [chosen.built_in(sizes.get("samples", chosen.samples), seed)],
            solver=solver,
            components=sizes.get("components"),
            epochs=epochs,
            device=options.device,
            seed=seed,
            callback=callback,
        )
    return chosen.title, runs, {} if images is None else {"basis_images": images}


def _save_beside(
    figure: Path, source: Path | None, curves: Mapping[str, Any], pictures: Mapping[str, Any]
) -> dict[str, Path]:
    """The curves as a table, each picture as a PNG, and all the pictures as numbers."""
    import numpy as np

    from deconv.files.comparisons import drawn, write_curves
    from deconv.files.disk import writing
    from deconv.files.images import write_image
    from deconv.files.raster import Raster
    from deconv.jobs.names import making

    saved = {}
    for name, suffix in (
        dict.fromkeys(pictures, ".png") | {"arrays": ".npz", "history": ".csv"}
    ).items():
        default = figure.with_name(f"{figure.stem}_{name}{suffix}")
        with making(None, default, [source], Options()) as saved[name]:
            if name == "history":
                write_curves(saved[name], curves)
            elif name == "arrays":
                with writing(saved[name]) as file:
                    np.savez(file, **pictures)
            else:
                write_image(saved[name], Raster.flat(drawn(name, pictures[name])))
    return saved
