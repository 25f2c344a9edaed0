from pathlib import Path

import numpy as np
import pytest
import torch

import deconv
from deconv import models
from deconv.models.archive import read_model, shipped_model
from tests.scenes import psnr


@pytest.mark.parametrize("kind", ["student-t", "dictionary"])
def test_models_of_format_1_still_denoise(stored, scene, rng, kind):
    noisy = scene + rng.normal(scale=0.1, size=scene.shape)
    result = deconv.denoise(noisy, model=stored / f"{kind}-1.npz")
    assert result.settings["prior"] == kind and psnr(result.image, scene) > 25.5
    assert shipped_model(kind).stat().st_size < 5e6


def test_bad_models(stored):
    good = stored / "student-t-1.npz"
    with np.load(good) as archive:
        arrays = dict(archive)
    np.savez("newer.npz", **arrays | {"version": 2})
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


@pytest.mark.parametrize(
    ("stored_as", "kind"),
    [("finder", "kernel-network"), ("judge", "scorer")]
    + [(kind, kind) for kind in ("rescorer", "sharpness-classifier")],
)
def test_the_blind_models_of_format_1_still_open(stored, stored_as, kind):
    found, model = models.read(stored / f"{stored_as}-1.npz", kind, torch.device("cpu"))
    saved = np.load(stored / f"{stored_as}-1.npz")
    assert found == kind and {*model.state_dict(), "kind", "version"} == set(saved)
    assert np.load(shipped_model(kind))["kind"] == stored_as
