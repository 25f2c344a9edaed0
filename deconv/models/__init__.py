"""The kinds of learned model, and loading them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from deconv.errors import blaming
from deconv.imaging.blind.kernel_network import KernelNetwork
from deconv.imaging.blind.layers.network import LayerNetwork
from deconv.imaging.blind.scorer import INPUTS, Scorer
from deconv.imaging.lens.gauge import LensGauge
from deconv.imaging.priors.dictionary import Dictionary
from deconv.imaging.priors.network.restorer import Restorer
from deconv.imaging.priors.network.unet import with_weights
from deconv.imaging.priors.student_t import StudentT
from deconv.imaging.restore.checker import Checker
from deconv.models.archive import Lineage, digest_of, lineage_of, read_model
from deconv.problems.patches.denoising import PatchMixture

SHIPPED = Path(__file__).with_name("shipped")


@dataclass(frozen=True)
class Kind:
    """How a model is made from its weights, which others it learns from, and its named inputs."""

    make: Callable[[Mapping[str, Tensor]], Any]
    parents: tuple[str, ...] = ()
    features: dict[str, list[str]] = field(default_factory=dict)


_IN_A_SEARCH = "network", "kernel-network", "layer-network", "lens-gauge"
KINDS = {
    "student-t": Kind(lambda weights: StudentT(PatchMixture(**weights))),
    "dictionary": Kind(lambda weights: Dictionary(**weights)),
    "kernel-network": Kind(partial(with_weights, KernelNetwork)),
    "layer-network": Kind(partial(with_weights, LayerNetwork), ("kernel-network",)),
    "network": Kind(partial(with_weights, Restorer), ("layer-network",)),
    "lens-gauge": Kind(partial(with_weights, LensGauge)),
    "scorer": Kind(partial(with_weights, Scorer), _IN_A_SEARCH, INPUTS),
    "checker": Kind(partial(with_weights, Checker), ("network",)),
}
"""Each comes after its parents."""


def file_of(kind: str, folder: Path = SHIPPED) -> Path:
    return folder / f"{kind}.npz"


def lineage_in(folder: Path, kind: str) -> Lineage:
    """What a model that is trained now would record."""
    parents = {parent: digest_of(file_of(parent, folder)) for parent in KINDS[kind].parents}
    return Lineage(parents, KINDS[kind].features)


def is_current(kind: str, folder: Path = SHIPPED) -> bool:
    path = file_of(kind, folder)
    return path.exists() and lineage_of(path) == lineage_in(folder, kind)


def read(path: Path, kind: str | None, device: torch.device) -> tuple[str, Any]:
    """A model's kind, and a new copy of it."""
    kind, arrays = read_model(path, kind)
    tensors = {name: torch.from_numpy(array).to(device) for name, array in arrays.items()}
    with blaming(path):
        return kind, KINDS[kind].make(tensors)


def load(kind: str | None, device: torch.device, file: Path | None = None) -> tuple[str, Any]:
    """The same for the model that ships, or for `file`, shared with every other caller."""
    path = file or file_of(str(kind))
    return _remembered(path, kind, device, path.is_file() and path.stat().st_mtime_ns)


@lru_cache(maxsize=10)
def _remembered(
    path: Path, kind: str | None, device: torch.device, modified: int
) -> tuple[str, Any]:
    """`modified` is there so that a file that has changed is read again."""
    return read(path, kind, device)
