"""A first look at what is in focus, which spares a plainly sharp photograph the search."""

from deconv.imaging.blind.layers.competitors import is_defocus
from deconv.imaging.blind.layers.maps import Survey
from deconv.imaging.blind.ranking import WORTHWHILE
from deconv.imaging.blind.state import Search

_NEGLIGIBLE = 0.1  # a chance of blur: 1 in 100 simulated blurry shots gets less
_SIDE = 512  # enough of a large picture's own pixels to tell
_IN_FOCUS = 0.1  # with this share of its detail sharp,
_SOFT = 0.15  # and this share out of focus, a picture is worth a mention of --refocus


def is_plainly_sharp(search: Search) -> bool:
    """By the classifier, unless the caller's options say that there is a blur to find."""
    insists = search.options.force or search.options.candidate or search.size
    if not search.has_layers or search.is_directed or insists:
        return False
    chance_of_blur, whole = search.models.sharpness_classifier.chance_of_blur, search.first_look
    if chance_of_blur(whole) > _NEGLIGIBLE:
        return False
    # Shrinking hides a mild blur, so a large picture's detail is looked at closely too.
    if whole.scale >= (scale := search.finest_scale):
        return True
    return chance_of_blur(Survey(whole.network, search.views.at(scale, _SIDE), scale)) < _NEGLIGIBLE


def has_sharp_part(search: Search) -> bool:
    return search.first_look.share_that_is("sharp") > _IN_FOCUS


def has_soft_parts(search: Search) -> bool:
    """Whether there is something for --refocus to sharpen."""
    options = search.options
    if not search.has_layers or options.refocus or options.region or search.is_marked:
        return False
    if search.best.gain >= WORTHWHILE and is_defocus(search.best.blur):
        return True
    return has_sharp_part(search) and search.first_look.share_that_is("defocus") > _SOFT
