"""deconv example."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from deconv.cli.console import conclude, watching
from deconv.cli.options import Json, Output, Seed, with_options
from deconv.errors import InputError, blaming
from deconv.options import Options

Name = Literal["mixture", "sparse-pca", "pnn", "nmf", "graph-nmf", "weakly-convex", "logistic"]


@with_options("example")
def example(
    options: Options,
    name: Annotated[Name, typer.Argument(help="The problem to solve.")],
    data: Annotated[
        Path | None, typer.Option(help="Your own .csv, .npy, .npz or LIBSVM file, a sample a row.")
    ] = None,
    test: Annotated[Path | None, typer.Option(help="Samples to score a classifier on.")] = None,
    solver: Annotated[str | None, typer.Option(help="Run only this solver.")] = None,
    components: Annotated[
        int | None, typer.Option(min=1, help="The rank, or the number of components.")
    ] = None,
    epochs: Annotated[
        int | None, typer.Option(min=1, help="The number of epochs for each solver.")
    ] = None,
    samples: Annotated[
        int | None, typer.Option(min=1, help="The number of samples to generate.")
    ] = None,
    output: Output = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Compare the solvers on one of the papers' learning problems, and plot them."""
    from deconv.files.disk import check_outputs
    from deconv.files.plots import check_figure_output, write_comparison
    from deconv.files.tables import read_tables
    from deconv.learning.examples import EXAMPLES, Data, compare_solvers

    chosen, output = EXAMPLES[name], output or Path(f"{name}.png")
    check_figure_output(output)
    check_outputs([output], [data, test])
    if test and not (data and chosen.classifies):
        raise InputError("--test goes with --data, for pnn and logistic")
    if samples and (data or not chosen.samples):
        raise InputError("--samples is for the generated data of mixture and sparse-pca")
    tables = [
        t for path in (data, test) if path for t in read_tables(path, labelled=chosen.classifies)
    ]
    given = [Data(table.values, table.labels) for table in tables]
    with blaming(data or name), watching() as callback:
        runs, images = compare_solvers(
            chosen,
            given or [chosen.built_in(samples or chosen.samples, seed)],
            solver=solver,
            components=components,
            epochs=epochs,
            device=options.device,
            seed=seed,
            callback=callback,
        )
    curves = {key: (run.history.objective, run.history.seconds) for key, run in runs.items()}
    write_comparison(output, chosen.title, curves, images)
    rows = {key: run.figures for key, run in runs.items()}
    lines = [f"{'solver':<12}" + "".join(f"{column:>15}" for column in next(iter(rows.values())))]
    lines += [
        f"{key:<12}" + "".join(f"{v:>15.6g}" for v in row.values()) for key, row in rows.items()
    ]
    warnings = [f"{key} diverged" for key, run in runs.items() if run.status == "diverged"]
    facts = {"output": output, "solvers": rows, "warnings": warnings}
    conclude(as_json, facts, [*lines, f"saved {output}"])
