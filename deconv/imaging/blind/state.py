"""A blind search under way: the ranked kernels, the picture's surveys, and the finalists."""

from dataclasses import dataclass, field
from functools import cached_property

from deconv.imaging.blind.finalist import Finalist, Rescored
from deconv.imaging.blind.layers.maps import WIDEST, Survey, Surveys
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.ranking import Ranking
from deconv.imaging.lens.widths import overall_width
from deconv.imaging.picture.tone import ToneCurve
from deconv.options import Options

_GAUGED_SIDE = 640  # a hundred crops are plenty for one number


@dataclass(kw_only=True)
class Search(Ranking):
    """What every proposer is given.

    Attributes
    ----------
    surveys : of the part in which to find where each blur holds.
    frame : the picture's rows and columns, of which `views` may show only a part.
    has_layers : it is a photograph, whose blur may change at an edge.
    is_exhaustive : finalists are proposed whatever the rescorer says, as for training it.
    history : the objective at each step of the first search's last scale.
    rescored : the `finalists` that have been rescored. In training, none are.
    """

    surveys: Surveys
    frame: tuple[int, int]
    has_layers: bool
    options: Options = field(default_factory=Options)
    is_exhaustive: bool = False
    history: list[float] = field(default_factory=list)
    finalists: list[Finalist] = field(default_factory=list)
    rescored: list[Rescored] = field(default_factory=list)

    @property
    def is_directed(self) -> bool:
        """Whether the caller's options call for a field or for layers."""
        options = self.options
        return bool(options.grid or options.refocus or options.region or self.is_marked)

    @property
    def is_marked(self) -> bool:
        return self.options.only is not None

    @property
    def first_look(self) -> Survey:
        """The survey at the largest scale."""
        return self.surveys.at()

    def survey_for(self, proposal: Proposal) -> Survey:
        return self.surveys.at(WIDEST / proposal.width)

    @cached_property
    def softness(self) -> float:
        """The σ of the Gaussian that the lens gauge reads, in pixels at the `finest_scale`."""
        view = self.views.at(self.finest_scale, _GAUGED_SIDE)
        return overall_width(self.models.lens_gauge, view.planes[0])

    @property
    def mostly_moved(self) -> bool:
        """Whether the layer network sees a motion in most of a photograph's detail."""
        return self.has_layers and self.first_look.share_that_is("motion") > 0.5

    @property
    def assured_gain(self) -> float:
        """The highest bound of any finalist so far. Leaving the picture alone has 0."""
        return max([0.0, *(each.bound for each in self.rescored)])

    @property
    def seems_sharp(self) -> bool:
        """To the rescorer, with every finalist so far."""
        return bool(self.rescored) and all(each.blurry < 0.5 for each in self.rescored)

    def curve_of(self, finalist: Finalist) -> ToneCurve:
        return self.curve_for(finalist.kernel.proposal) if finalist.kernel else self.likely_curve
