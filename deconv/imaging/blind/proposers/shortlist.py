"""The kernels that scored best on one crop, put forward to be rescored on the whole picture."""

from collections.abc import Iterator

from deconv.imaging.blind.finalist import Finalist
from deconv.imaging.blind.proposal import NO_BLUR
from deconv.imaging.blind.ranking import WORTHWHILE
from deconv.imaging.blind.state import Search
from deconv.solvers.reporter import Reporter

_LENGTH = 3  # each costs a pass of the layer network over the whole picture
_UNLIKE = 2.0  # one crop ranks kernels well only within this ratio of widths


def propose(search: Search, reporter: Reporter) -> Iterator[Finalist]:
    """The best, and its rivals of quite another width. Training learns from the others too."""
    if (best := search.best).proposal.source == NO_BLUR:
        return
    for kernel in search.ranked[:_LENGTH]:
        narrow, wide = sorted(each.proposal.width for each in (kernel, best))
        is_rival = kernel.gain >= WORTHWHILE and wide > _UNLIKE * narrow
        if kernel is best or is_rival or search.is_exhaustive:
            source, survey = kernel.proposal.source, search.survey_for(kernel.proposal)
            yield Finalist.everywhere(source, kernel.blur, kernel.gain, survey, kernel)
