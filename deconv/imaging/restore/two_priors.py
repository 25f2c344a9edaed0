"""The network and the patch prior err in different places, so their mean is better than both."""

from dataclasses import replace

from torch import Tensor

from deconv.imaging.picture.tone import NO_CURVE
from deconv.imaging.priors.prior import Prior
from deconv.imaging.restore.curves import prior_odds
from deconv.imaging.restore.method import Method, Restored, Tile
from deconv.imaging.restore.network import NetworkMethod
from deconv.imaging.restore.plug_and_play import PlugAndPlay
from deconv.progress import worst

_MOST_PIXELS = 600_000
_PATCH_STEPS, _SHARE_OF_NETWORK = 3, 0.2


def suits_patches(network: NetworkMethod) -> bool:
    """The patch prior is slow, and assumes a plain convolution, such as no camera saves."""
    (rows, columns), blur = network.picture.shape, network.blur
    if blur is None or blur.grid != (1, 1) or rows * columns > _MOST_PIXELS:
        return False
    return network.curve == NO_CURVE and prior_odds(network.seen) < 0 and network.noise_is_white


class TwoPriors(Method):
    label, uses, undoes_curve = NetworkMethod.label, NetworkMethod.uses, True

    def __init__(self, network: NetworkMethod, patches: Prior) -> None:
        super().__init__(network.seen, network.blur, NO_CURVE, network.options, patches)
        brief = replace(self.options, iterations=self.options.iterations or _PATCH_STEPS)
        self._network = network.briefly()
        self._patches = PlugAndPlay(self.seen, self.blur, NO_CURVE, brief, patches)
        self.settings = network.settings | {"second_prior": "student-t"}
        self.bytes_per_pixel = patches.bytes_per_pixel

    def __call__(self, tile: Tile, kernel: Tensor | None) -> Restored:
        first, status = self._network(replace(tile, reporter=tile.reporter.part(0, 0.3)), kernel)
        if tile.reporter.cancelled:
            return first, status
        second, other = self._patches(replace(tile, reporter=tile.reporter.part(0.3, 1)), kernel)
        return second.lerp(first, _SHARE_OF_NETWORK), worst([status, other])
