import csv
import json
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest

from tests.scenes import to_bytes


@pytest.fixture
def own(colour_scene):
    iio.imwrite("own.png", to_bytes(colour_scene[:60, :70]))
    return "own.png"


@pytest.mark.parametrize(
    ("line", "found"),
    [
        ("kernel-identification --epochs 5", "kernel"),
        ("blind-deconvolution --epochs 5", "restored"),
        ("convolutional-lasso --epochs 5 --components 3", "filters"),
        ("patch-prior --epochs 1 --components 2 --samples 300", "restored"),
    ],
)
def test_each_compares_its_solvers_and_saves_what_it_found(cli, own, line, found):
    facts = json.loads(cli("example", *line.split(), "--data", own, "--json").out)
    assert len(facts["solvers"]) >= 4 and not facts["warnings"]
    assert iio.imread(facts["output"]).std() > 0 and iio.imread(facts["files"][found]).std() > 0
    assert np.load(facts["files"]["arrays"])[found].std() > 0
    rows = list(csv.DictReader(Path(facts["files"]["history"]).read_text().splitlines()))
    for solver, figures in facts["solvers"].items():
        curve = [float(row["objective"]) for row in rows if row["solver"] == solver]
        assert len(curve) == 1 + int(line.split()[2])
        assert figures["objective"] == pytest.approx(min(curve), rel=1e-4)


def test_the_blind_sample_is_restored_and_no_file_of_the_users_is_replaced(cli):
    Path("b_kernel.png").write_text("mine")
    line = "example blind-deconvolution --solver ipalm --epochs 300 -o b.png --json"
    facts = json.loads(cli(*line.split()).out)
    assert facts["solvers"]["ipalm"]["gain_db"] > 3
    assert Path("b_kernel.png").read_text() == "mine" and Path(facts["files"]["kernel"]).exists()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("patch-prior --data flat.png", "flat.png: the picture is flat"),
        ("blind-deconvolution --components 3", "no use for --components"),
        ("convolutional-lasso --solver adam", "choose from palm"),
        ("kernel-identification --data missing.png", "missing.png"),
        ("patch-prior --samples 2", "2 patches, fewer than the 8 components"),
    ],
)
def test_a_wrong_call_is_named(cli, line, cause):
    iio.imwrite("flat.png", np.full((60, 60), 9, np.uint8))
    assert cause in cli("example", *line.split(), code=2).err
