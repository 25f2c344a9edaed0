from pathlib import Path

import numpy as np
import pytest
import torch

import deconv
from deconv import models
from deconv.models.archive import lineage_of, read_model
from tests.scenes import psnr


@pytest.mark.parametrize("kind", ["student-t", "dictionary"])
def test_models_of_format_1_still_denoise(stored, scene, rng, kind):
    noisy = scene + rng.normal(scale=0.1, size=scene.shape)
    result = deconv.denoise(noisy, model=stored / f"{kind}-1.npz")
    assert result.settings["prior"] == kind and psnr(result.image, scene) > 25.5
    assert models.file_of(kind).stat().st_size < 5e6


def test_bad_models(stored):
    good = stored / "student-t-1.npz"
    with np.load(good) as archive:
        arrays = dict(archive)
    np.savez("newer.npz", **arrays | {"version": 3})
    np.savez("nan.npz", **arrays | {"weights": arrays["weights"] * np.nan})
    np.savez("short.npz", **arrays | {"weights": arrays["weights"][1:]})
    np.savez("other.npz", x=np.ones(3))
    Path("cut.npz").write_bytes(good.read_bytes()[:900])
    causes = {
        "newer": "newer deconv",
        "nan": "NaN",
        "short": "fit together",
        "other": "not a model",
        "cut": "cut off",
    }
    for name, cause in causes.items():
        with pytest.raises(deconv.InputError, match=f"{name}.npz: .*{cause}"):
            read_model(Path(f"{name}.npz"))
    with pytest.raises(deconv.InputError, match="student-t model, not a dictionary"):
        deconv.denoise(np.ones((9, 9)), prior="dictionary", model=good)


@pytest.mark.parametrize("kind", ["judge", "rescorer", "sharpness-classifier"])
def test_the_scorers_of_format_1_still_open_whole(stored, kind):
    path = stored / f"{kind}-1.npz"
    assert {*read_model(path, kind)[1], "kind", "version"} == set(np.load(path))


def test_a_kernel_network_of_format_1_still_loads(stored):
    assert (
        models.read(stored / "finder-1.npz", "kernel-network", torch.device("cpu"))[0]
        == "kernel-network"
    )


def test_a_model_of_format_2_keeps_its_lineage(stored):
    lineage = lineage_of(path := stored / "dictionary-2.npz")
    assert (lineage.parents, lineage.features) == ({"network": "0" * 64}, {"stage": ["first"]})
    np.testing.assert_equal(read_model(path), read_model(stored / "dictionary-1.npz"))
