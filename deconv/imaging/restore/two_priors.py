"""The default for photographs: the network, the patch prior, or the mean of both."""

from dataclasses import replace

from deconv.imaging.picture.tone import NO_CURVE
from deconv.imaging.restore.curves import prior_odds
from deconv.imaging.restore.method import Method, Restored, Setup, Tile
from deconv.imaging.restore.network import NetworkMethod
from deconv.imaging.restore.plug_and_play import PlugAndPlay
from deconv.progress import worst

_MOST_PIXELS = 600_000  # the patch prior is too slow for more
_PATCH_STEPS = 3  # half of its usual steps, since the mean evens out what they leave
_SHARE_OF_NETWORK = 0.2  # the patch prior is the better one on a plain convolution


def _is_plain_convolution(network: NetworkMethod) -> bool:
    """Of a small picture, with white noise. No camera saves such a thing."""
    (rows, columns), blur = network.picture.shape, network.blur
    if blur is None or blur.grid != (1, 1) or blur.is_layered or rows * columns > _MOST_PIXELS:
        return False
    unprocessed = network.curve == NO_CURVE and prior_odds(network.examination) < 0
    return unprocessed and network.noise_is_white


class TwoPriors(Method):
    """The two err in different places, so where both apply their mean is better than either."""

    label, uses, undoes_curve = NetworkMethod.label, NetworkMethod.uses, True

    @classmethod
    def for_setup(cls, setup: Setup) -> Method:
        network, examination = NetworkMethod(setup), setup.examination
        processed = examination.has_eight_bits or prior_odds(examination) > 0
        if setup.blur is None and (network.noise_is_white or not processed):
            patches = PlugAndPlay(setup.with_prior("student-t"))
            patches.settings["prior"] = "student-t"
            return patches
        return cls(network) if _is_plain_convolution(network) else network

    def __init__(self, network: NetworkMethod) -> None:
        super().__init__(setup := network.setup.with_prior("student-t"))
        brief = replace(self.options, iterations=self.options.iterations or _PATCH_STEPS)
        self._network = network.briefly()
        self._patches = PlugAndPlay(replace(setup, options=brief))
        self.settings = network.settings | {"second_prior": "student-t"}
        self.bytes_per_pixel = self._patches.bytes_per_pixel

    def __call__(self, tile: Tile) -> Restored:
        first, status = self._network(replace(tile, reporter=tile.reporter.part(0, 0.3)))
        if tile.reporter.cancelled:
            return first, status
        second, other = self._patches(replace(tile, reporter=tile.reporter.part(0.3, 1)))
        return second.lerp(first, _SHARE_OF_NETWORK), worst([status, other])
