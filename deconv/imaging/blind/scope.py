"""The picture as a blind search sees it: no borders, no overlay, and only what is marked."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from deconv.imaging.blind.hints import Hints
from deconv.imaging.blind.layers.maps import IN_FOCUS, Survey, Surveys
from deconv.imaging.blind.layers.overlays import find_overlay
from deconv.imaging.blind.models import Models
from deconv.imaging.lens.widths import overall_width
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import gaussian_blur
from deconv.imaging.picture.regions import bounding_box, region_window
from deconv.imaging.picture.tone import NO_CURVE, SRGB, ToneCurve
from deconv.imaging.picture.views import Views
from deconv.imaging.restore.curves import prior_odds, stated_curve
from deconv.options import Options, Region

_AROUND_MARKED = 24  # a marked subject's light spreads beyond its outline
_LEAST_SIDE = 48  # a smaller picture has no room for parts
_FULL_SIZE_SIDE = 1400  # the pixels of a larger picture are soft, and say no more than shrunk ones
_GAUGED_SIDE = 640  # a hundred crops are plenty for one number
_GLANCE = 64  # at this side, noise and hot pixels have averaged out,
_FAINT = 0.1  # and an edge under this share of the strongest is empty ground


@dataclass(frozen=True)
class Scope:
    """What every proposer is given. `views` are for finding kernels, and `surveys` for their place.

    Attributes
    ----------
    frame : the picture's rows and columns, of which the views may show only a part.
    has_layers : it is a photograph with room for parts, which may have overlays too.
    overlay : (row, column) over the whole frame, true on captions and logos.
    stated_curve, curve_odds : the tone curve if it is settled, and else the log odds of sRGB.
    """

    models: Models
    views: Views
    surveys: Surveys
    frame: tuple[int, int]
    hints: Hints = field(default_factory=Hints)
    has_layers: bool = False
    overlay: Tensor | None = None
    stated_curve: ToneCurve | None = None
    curve_odds: float = 0.0

    @classmethod
    def of(
        cls, examination: Examination, models: Models, options: Options, size: int | None = None
    ) -> "Scope":
        picture, network = examination.picture, models.layer_network
        curve = stated_curve(examination, options.linear), prior_odds(examination)
        frame, area = (picture.shape[0], picture.shape[1]), _area(examination)
        marked = None if picture.marked is None else picture.marked[region_window(area, frame)]
        views, overlay = Views.of(examination, area), None
        surveys = Surveys(network, views, marked)
        layers = options.blind_method == "auto" and examination.is_flat_photograph
        layers = layers and min(views.whole.shape) >= _LEAST_SIDE
        if layers and (found := find_overlay(surveys.at(), views.whole.shape)) is not None:
            overlay = torch.zeros(frame, dtype=torch.bool, device=found.device)
            overlay[region_window(area, frame)] = found
            examination = examination.without(overlay)
            surveys = Surveys(network, views := Views.of(examination, area), marked)
        if options.region:
            views = Views.of(examination, options.region)
        elif marked is not None:
            known = views.whole.known & marked.to(views.whole.known)
            views = Views(replace(views.whole, known=known), views.ceiling)
        return cls(models, views, surveys, frame, Hints.of(options, size), layers, overlay, *curve)

    @property
    def finest_scale(self) -> float:
        return min(1.0, _FULL_SIZE_SIDE / min(self.views.whole.shape))

    @property
    def likely_curve(self) -> ToneCurve:
        """Before any kernel has tested it."""
        return self.stated_curve or (SRGB if self.curve_odds > 0 else NO_CURVE)

    @cached_property
    def scene_side(self) -> float:
        """The picture's shorter side, or the length of a lone object on an empty ground."""
        side = min(self.views.whole.shape)
        scale = min(1.0, _GLANCE / side)
        values = self.views.at(scale, max(self.views.whole.shape)).planes[0]
        edges = (values - gaussian_blur(values, 2)).abs()
        return min(side, max(bounding_box(edges >= _FAINT * edges.max())[2:]) / scale)

    @cached_property
    def softness(self) -> float:
        """The σ of the Gaussian that the lens gauge reads, in pixels at the `finest_scale`."""
        view = self.views.at(self.finest_scale, _GAUGED_SIDE)
        return overall_width(self.models.lens_gauge, view.planes[0])

    @property
    def first_look(self) -> Survey:
        """The survey at the largest scale."""
        return self.surveys.at()

    @property
    def mostly_moved(self) -> bool:
        return self.has_layers and self.first_look.share_that_is("motion") > 0.5

    @property
    def all_moved(self) -> bool:
        """Streaky clouds and wood look moved too, but then something beside them is sharp."""
        return self.mostly_moved and not self.has_sharp_part

    @property
    def has_sharp_part(self) -> bool:
        return self.has_layers and self.first_look.share_that_is("sharp") > IN_FOCUS


def _area(examination: Examination) -> Region:
    """Around the marked part, or else inside any empty border."""
    picture = examination.picture
    if picture.marked is not None:
        return bounding_box(picture.marked, _AROUND_MARKED)
    if picture.empty is None:
        return 0, 0, picture.shape[1], picture.shape[0]
    return bounding_box(~picture.empty.flatten(0, -3).all(0))
