import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings
from skimage import data

from deconv.ui.cli.app import run

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:
    # Threads that outnumber the cores wait for each other.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def scene():
    return data.camera()[40:240, 150:350] / 255


@pytest.fixture
def colour_scene():
    return data.astronaut()[20:200, 130:310] / 255


@pytest.fixture
def samples():
    return ROOT / "sample_data"


@pytest.fixture
def stored():
    """Files that earlier releases wrote. They are never made anew."""
    return ROOT / "tests" / "stored"


@pytest.fixture
def cli(capsys):
    """Run the command line, check its exit code, and return (standard output, standard error)."""

    def call(*arguments, code=0):
        found = run([str(argument) for argument in arguments])
        output = capsys.readouterr()
        assert found == code, output.err
        return output

    return call
