"""The learned models, loaded from their files and kept ready."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

from deconv.errors import blaming
from deconv.imaging.blind.kernel_network import KernelNetwork
from deconv.imaging.blind.layers.network import LayerNetwork
from deconv.imaging.blind.rescorer import Rescorer
from deconv.imaging.blind.scorer import Scorer
from deconv.imaging.blind.sharpness_classifier import SharpnessClassifier
from deconv.imaging.lens.gauge import LensGauge
from deconv.imaging.priors.dictionary import Dictionary
from deconv.imaging.priors.network.layered import LayeredRestorer
from deconv.imaging.priors.network.restorer import Restorer
from deconv.imaging.priors.network.unet import with_weights
from deconv.imaging.priors.student_t import StudentT
from deconv.imaging.restore.checker import Checker
from deconv.models.archive import read_model, shipped_model
from deconv.problems.patches.denoising import PatchMixture

_MAKERS = {
    "student-t": lambda tensors: StudentT(PatchMixture(**tensors)),
    "dictionary": lambda tensors: Dictionary(**tensors),
    "network": lambda tensors: with_weights(Restorer, tensors),
    "layered-restorer": lambda tensors: with_weights(LayeredRestorer, tensors),
    "layer-network": lambda tensors: with_weights(LayerNetwork, tensors),
    "scorer": lambda tensors: with_weights(Scorer, tensors),
    "rescorer": lambda tensors: with_weights(Rescorer, tensors),
    "sharpness-classifier": lambda tensors: with_weights(SharpnessClassifier, tensors),
    "checker": lambda tensors: with_weights(Checker, tensors),
    "kernel-network": lambda tensors: with_weights(KernelNetwork, tensors),
    "lens-gauge": lambda tensors: with_weights(LensGauge, tensors),
}


def read(path: Path, kind: str | None, device: torch.device) -> tuple[str, Any]:
    """A model's kind, and a new copy of it."""
    kind, arrays = read_model(path, kind)
    tensors = {name: torch.from_numpy(array).to(device) for name, array in arrays.items()}
    with blaming(path):
        return kind, _MAKERS[kind](tensors)  # type: ignore[no-untyped-call]


def load(kind: str | None, device: torch.device, file: Path | None = None) -> tuple[str, Any]:
    """The same for the model that ships, or for `file`, shared with every other caller."""
    path = file or shipped_model(str(kind))
    return _remembered(path, kind, device, path.is_file() and path.stat().st_mtime_ns)


@lru_cache(maxsize=10)
def _remembered(
    path: Path, kind: str | None, device: torch.device, modified: int
) -> tuple[str, Any]:
    """`modified` is there so that a file that has changed is read again."""
    return read(path, kind, device)
