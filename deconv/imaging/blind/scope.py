"""The pixels that a blind search looks at: no borders, no overlay, and only those marked."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deconv.imaging.blind.layers.maps import Surveys
from deconv.imaging.blind.layers.network import LayerNetwork
from deconv.imaging.blind.layers.overlays import find_overlay
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.regions import bounding_box, region_window
from deconv.imaging.picture.views import Views
from deconv.options import Region

_AROUND_MARKED = 24  # a marked subject's light spreads beyond its outline
_LEAST_SIDE = 48  # a smaller picture has no room for parts


@dataclass(frozen=True)
class Scope:
    """`views` are for finding kernels, and `surveys` for finding where they hold.

    Attributes
    ----------
    has_layers : it is a photograph with room for parts, which may have overlays too.
    overlay : (row, column) over the whole `frame`, true on captions and logos.
    """

    frame: tuple[int, int]
    views: Views
    surveys: Surveys
    has_layers: bool
    overlay: Tensor | None = None

    @classmethod
    def of(
        cls, examination: Examination, region: Region | None, network: LayerNetwork, layers: bool
    ) -> "Scope":
        """Without `layers`, none are looked for, and no overlays."""
        picture = examination.picture
        frame, area = (picture.shape[0], picture.shape[1]), _area(examination)
        marked = None if picture.marked is None else picture.marked[region_window(area, frame)]
        views, overlay = Views.of(examination, area), None
        surveys = Surveys(network, views, marked)
        layers = layers and examination.is_flat_photograph and min(views.whole.shape) >= _LEAST_SIDE
        if layers and (found := find_overlay(surveys.at(), views.whole.shape)) is not None:
            overlay = torch.zeros(frame, dtype=torch.bool, device=found.device)
            overlay[region_window(area, frame)] = found
            examination = examination.without(overlay)
            surveys = Surveys(network, views := Views.of(examination, area), marked)
        if region:
            views = Views.of(examination, region)
        elif marked is not None:
            known = views.whole.known & marked.to(views.whole.known)
            views = Views(replace(views.whole, known=known), views.ceiling)
        return cls(frame, views, surveys, layers, overlay)


def _area(examination: Examination) -> Region:
    """Around the marked part, or else inside any empty border."""
    picture = examination.picture
    if picture.marked is not None:
        return bounding_box(picture.marked, _AROUND_MARKED)
    if picture.empty is None:
        return 0, 0, picture.shape[1], picture.shape[0]
    return bounding_box(~picture.empty.flatten(0, -3).all(0))
