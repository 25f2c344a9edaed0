"""The learned models that a blind search consults."""

from dataclasses import dataclass

from deconv.imaging.blind.kernel_network import KernelNetwork
from deconv.imaging.blind.layers.network import LayerNetwork
from deconv.imaging.blind.scorer import Scorer
from deconv.imaging.lens.gauge import LensGauge
from deconv.imaging.priors.network.restorer import Restorer
from deconv.imaging.restore.method import ModelLoader


@dataclass(frozen=True)
class Models:
    restorer: Restorer
    kernel_network: KernelNetwork
    layer_network: LayerNetwork
    lens_gauge: LensGauge
    scorer: Scorer

    @classmethod
    def of(cls, load: ModelLoader) -> "Models":
        kinds = "network", "kernel-network", "layer-network", "lens-gauge", "scorer"
        return cls(*(load(kind, own=False)[1] for kind in kinds))
