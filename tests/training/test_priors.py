from pathlib import Path

import pytest
import torch
from PIL import Image

from deconv.imaging.priors import lasso as dictionary
from deconv.problems.patches.samples import collect_patches
from deconv.solvers.reporter import Reporter
from deconv.training.patch_mixture import fit_patch_mixture
from deconv.training.pictures import held_out_scenes, training_files


def test_learned_filters_keep_their_constraints_and_lower_the_objective(scene):
    seen = []
    filters, _ = dictionary.learn_filters(
        [torch.from_numpy(scene).float()],
        count=9,
        side=7,
        weight=0.1,
        iterations=40,
        pixels=128**2,
        device="cpu",
        seed=0,
        callback=lambda progress: seen.append(progress.objective),
    )
    assert torch.equal(filters[0], dictionary.low_pass(7, "cpu")) and seen[-1] < 0.6 * seen[0]
    assert (
        filters[1:].mean((1, 2)).abs().max() < 1e-6 and filters.norm(dim=(1, 2)).max() <= 1 + 1e-5
    )


def test_a_bounded_sample_represents_every_picture():
    planes = (torch.randn(60, 60) * (1 if n < 20 else 100) for n in range(40))
    patches = collect_patches(planes, 4, 1000, torch.Generator())
    assert len(patches) == 1000
    assert float((patches.float().std(1) > 10).float().mean()) == pytest.approx(0.5, abs=0.07)


def test_patch_training_improves_and_a_cancel_keeps_a_model(scene):
    seen = []

    def watch(progress):
        seen.append(progress.objective)
        return len(seen) == 3

    mixture, status = fit_patch_mixture(
        [torch.from_numpy(scene).float()],
        components=4,
        side=5,
        epochs=50,
        device=torch.device("cpu"),
        seed=0,
        reporter=Reporter(watch),
    )
    assert status == "cancelled" and len(seen) == 3 and seen[-1] < seen[0]
    assert torch.linalg.eigvalsh(mixture.scatters).min() > 0


def test_a_fixed_fifth_of_a_folder_is_held_out(cli, tmp_path):
    for n in range(10):
        Image.new("L", (8, 8)).save(f"{n}.png")
    assert [path.name for path in held_out_scenes(tmp_path)] == ["2.png", "5.png"]
    kept = training_files([tmp_path], hold_out=[Path()])
    assert len(kept) == 8 and not set(kept) & set(held_out_scenes(tmp_path))
    assert "takes a folder" in cli("learn", "prior", ".", "--hold-out", "1.png", code=2).err
