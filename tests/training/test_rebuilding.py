"""deconv learn shipped."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from deconv import models
from deconv.models.archive import read_model, write_model
from deconv.options import Options
from deconv.solvers.reporter import Reporter
from deconv.training import pictures, shipped
from deconv.training.drawing import Draws, pick
from deconv.training.shipped import Rebuild
from tests.scenes import dead_leaves, to_bytes


@pytest.fixture
def rebuild():
    Image.fromarray(to_bytes(dead_leaves(200, 0))).save("a.png")
    return Rebuild([Path("a.png")], Path(shutil.copytree(models.SHIPPED, "mine")), Options())


def test_a_changed_model_makes_those_stale_that_learned_from_it(rebuild):
    assert rebuild.due() == []
    weights = read_model(path := Path("mine/kernel-network.npz"), "kernel-network")[1]
    write_model(path, "kernel-network", {name: 0.9 * x for name, x in weights.items()})
    assert rebuild.due() == ["layer-network", "network", "scorer", "checker"]


@pytest.mark.parametrize("kind", ["network", "layer-network", "kernel-network", "lens-gauge"])
def test_each_network_is_trained_and_records_its_parents(rebuild, kind):
    models.file_of(kind, rebuild.folder).unlink()
    rebuild.learn(kind, 1e-6, Reporter())
    assert kind not in rebuild.due()
    assert models.read(models.file_of(kind, rebuild.folder), kind, torch.device("cpu"))[0] == kind


def test_a_stopped_run_keeps_its_searches_and_the_command_carries_on(cli, rebuild, monkeypatch):
    monkeypatch.setattr(shipped, "SHOTS", 2)
    monkeypatch.setattr("deconv.training.whole_shots._SIDES", (112, 128))
    monkeypatch.setattr("deconv.training.whole_shots._SMALL_SIDES", (112, 128))
    models.file_of("scorer", rebuild.folder).unlink()
    assert rebuild.run(None, lambda progress: True) == "cancelled"
    (table,) = rebuild.folder.rglob("table.jsonl")
    first = table.read_text()
    assert rebuild.due() == ["scorer"] and first.count("\n") == 1
    command = "learn", "shipped", "a.png", "-o", "mine", "--minutes", 1e-6
    assert json.loads(cli(*command, "--json").out)["learned"] == ["scorer"]
    assert table.read_text().startswith(first) and table.read_text().count("\n") == 2
    assert "up to date" in cli(*command).out


def test_a_test_scene_is_never_learned_from_whatever_its_name(cli, rebuild, monkeypatch):
    unseen, seen = (pictures._listed(name) for name in ("test_scenes", "pictures"))
    assert (len(unseen), len(seen)) == (52, 269) and not unseen.keys() & seen.keys()
    digest = pictures.hashlib.sha256(Path("a.png").read_bytes()).hexdigest()
    monkeypatch.setattr(pictures, "_listed", lambda name: {digest: "another name.png"})
    assert "is a test scene" in cli("learn", "shipped", "a.png", "-o", "mine", code=2).err


def test_draws_follow_their_seed_and_their_weights():
    def drawn(seed, step):
        draws = Draws(lambda rng: pick(rng, {"often": 9, "seldom": 1, "never": 0}), seed)
        return [draws.next(step) for _ in range(200)]

    first = drawn(0, 0)
    assert first == drawn(0, 0) and first != drawn(0, 500) and "never" not in first
    assert np.mean([x == "seldom" for x in first]) == pytest.approx(0.1, abs=0.05)
