"""A first look, which spares a plainly sharp photograph the search for a kernel."""

from deconv.imaging.estimate.blind.layers.maps import Survey
from deconv.imaging.estimate.blind.state import FULL_SIZE_SIDE, Search

NO_BLUR = "no blur"  # the source of such a picture's only kernel

_MOSTLY = 0.75  # of the detail: under a shake that lingers at one place, two thirds can look sharp
_SIDE = 512  # enough of a large picture's own pixels to tell
_HINTS = frozenset({"force", "candidate", "size", "grid", "region", "only", "refocus"})


def _is_mostly_sharp(survey: Survey) -> bool:
    return survey.share_of(survey.chance_of("sharp")) > _MOSTLY


def is_plainly_sharp(search: Search) -> bool:
    """By the layer network, unless the caller's options say that there is a blur to find."""
    if search.surveys is None or search.options.changed().keys() & _HINTS:
        return False
    if not _is_mostly_sharp(whole := search.surveys.at()):
        return False
    # Shrinking hides a mild blur, so a large picture's detail is looked at closely too.
    scale = min(1.0, FULL_SIZE_SIDE / min(search.views.whole.shape))
    return whole.scale >= scale or _is_mostly_sharp(
        Survey(whole.network, search.views.at(scale, _SIDE), scale)
    )
