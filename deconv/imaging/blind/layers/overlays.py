"""Finding time stamps, captions and logos, which were drawn onto a picture after its blur."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import pad

from deconv.imaging.blind.layers.maps import STEP, Survey
from deconv.imaging.blind.paths import likeness
from deconv.imaging.picture.filters import block_mean, dilate, resize

_SURE = 0.9  # an overlay has a core with this chance,
_LEAST_CORE = 12  # of at least so many pixels, which a glint has not,
_CORE_SHARE = 0.45  # and of this share of it, which a streak of light has not
_POSSIBLE = 0.15  # it extends over all beside it with this chance, since a missed stroke rings
_MOST = 0.15  # of the picture: more is a page or a drawing, and the scene itself
_MOST_SHARP = 0.45  # if more of the rest is sharp, sharp letters may be a sign in the scene
_AROUND = 8  # the network calls so many map pixels beside letters sharp too
_LETTER_GAP = 4  # letters that grow by this many pixels join into words
_SATURATING = 0.1  # of a kernel's peak: a lamp's streak is white wherever the kernel has this much
_LIKE_A_STREAK = 0.85  # the cosine between a streak's outline and the kernel's


def find_overlay(survey: Survey, shape: tuple[int, int]) -> Tensor | None:
    """At the view's full `shape`: true on the overlay, and on JPEG's fringe of it."""
    chance = survey.unblurred.overlay.sigmoid() * survey.view.known
    if (chance > _SURE).sum() < _LEAST_CORE:
        return None
    islands, count = ndimage.label((chance > _POSSIBLE).cpu().numpy(), np.ones((3, 3)))
    cores = np.bincount(islands[(chance > _SURE).cpu().numpy()], minlength=count + 1)
    solid = cores >= np.maximum(_LEAST_CORE, _CORE_SHARE * np.bincount(islands.ravel()))
    overlay = torch.from_numpy(solid[islands]).to(chance)
    elsewhere = 1 - dilate(block_mean(overlay, STEP).sign(), _AROUND)
    sharp = survey.share_of(survey.chance_of("sharp") * elsewhere)
    if not 0 < overlay.mean() < _MOST or sharp > _MOST_SHARP * survey.share_of(elsewhere):
        return None
    return resize(dilate(overlay, 1), shape) > 0.3


def without_streaks(overlay: Tensor, kernel: Tensor) -> Tensor | None:
    """A lamp's streak is as sharp as a letter, but it stands alone and has the kernel's shape."""
    path = pad((kernel > _SATURATING * kernel.max()).float(), [2 * _LETTER_GAP] * 4)
    # A streak is wider than the path, by the lamp's own size and the overlay's fringe.
    streak = dilate(path, 2 * _LETTER_GAP)
    words, _ = ndimage.label(dilate(overlay.float(), _LETTER_GAP).cpu().numpy())
    overlay = overlay.clone()
    for number, box in enumerate(ndimage.find_objects(words), 1):
        word = torch.from_numpy(words[box] == number).to(overlay)
        is_small = max(word.shape) < 2 * max(path.shape)  # comparing a whole caption takes long
        if is_small and likeness(word.to(path), streak) > _LIKE_A_STREAK:
            overlay[box] &= ~word
    return overlay if overlay.any() else None
