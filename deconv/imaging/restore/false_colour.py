"""Telling a merge of dyes from a photograph in vivid colours, by a trial on a crop.

Both have their detail in colour. But each dye is a plain convolution, and a photograph has been
through a tone curve, so it rings all over if it is restored as dyes are.
"""

from dataclasses import replace
from statistics import fmean

from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import gaussian_blur
from deconv.imaging.picture.regions import region_window
from deconv.imaging.picture.views import informative_region
from deconv.imaging.restore.method import ModelLoader
from deconv.imaging.restore.pilot_crop import PilotCrop
from deconv.imaging.restore.run import restore_picture
from deconv.operators.convolution import convolve_same, window
from deconv.options import Options
from deconv.solvers.reporter import Reporter

_SIDE = 112  # of the part that is judged; the crop has the kernel's reach around it
_SMOOTHING = 1.2  # in pixels: it leaves 0.235 of white noise's deviation,
_MOST_LEFT_OF_NOISE = 0.3  # less of what a right model leaves, and 0.4 to 0.9 of ringing
_DECISIVE = 5.0  # log odds for a tone curve or against: noise and JPEG alone give less


def _leaves_only_noise(crop: Examination, kernel: Tensor, models: ModelLoader) -> bool:
    """Whether the crop, restored as dyes and blurred again, is the crop but for its noise."""
    quickly = Options(prior="tv", as_float=True)
    picture = crop.picture
    restored = restore_picture(crop, Blur.of(kernel), quickly, models, Reporter()).image
    # Ringing can explain any picture, but only with light beyond black and white.
    scene = restored.to(kernel).nan_to_num().clamp(0, crop.tonal_range.span)
    margins = [min(n // 2, side // 4) for n, side in zip(kernel.shape, picture.shape, strict=True)]
    inside = window([n - 2 * m for n, m in zip(picture.shape, margins, strict=True)], margins)
    residual = (convolve_same(scene, kernel) - picture.read())[inside].nan_to_num(0)
    residual = residual.flatten(0, -3)
    return bool(gaussian_blur(residual, _SMOOTHING).norm() <= _MOST_LEFT_OF_NOISE * residual.norm())


def _curve_odds(crop: Examination, kernel: Tensor, models: ModelLoader) -> float:
    """Colour by colour, since vivid ones may not differ in brightness at all."""
    network, colours = models("network", own=False)[1], map(crop.channel, range(3))
    pilots = (PilotCrop.in_picture(network, colour, Blur.of(kernel)) for colour in colours)
    return fmean(pilot.curve_odds() for pilot in pilots)


def _is_in_doubt(examination: Examination) -> bool:
    """Whether only its colours speak against its being a photograph."""
    if examination.metadata.separate_channels or not examination.is_false_colour:
        return False
    return examination.has_tones_of_photograph and not examination.is_star_field


def _as_photograph(examination: Examination) -> Examination:
    return Examination.of(examination.picture, replace(examination.metadata, kind="photograph"))


def before_the_trial(examination: Examination) -> Examination:
    """For a blind search. That of a photograph finds a poster's kernel, and that of dyes too."""
    in_doubt = _is_in_doubt(examination) and not examination.counts_photons
    return _as_photograph(examination) if in_doubt else examination


def with_colours_tried(examination: Examination, blur: Blur, models: ModelLoader) -> Examination:
    """As a photograph, if its kind is in doubt and the trial speaks for that."""
    if blur.channels > 1 or blur.is_none or not _is_in_doubt(examination):
        return examination
    picture, planes = examination.picture, list(examination.picture.planes())
    side = _SIDE + max(kernels.extent(blur.central))
    left, top, width, height = region = informative_region(examination, side)
    rows, columns = picture.shape
    kernel = blur.at((top + height / 2) / rows, (left + width / 2) / columns).to(picture.device)
    kernel = kernels.in_window(kernel, list(map(min, kernel.shape, (height, width))))
    middle = (slice(at, at + 1) for at in planes[len(planes) // 2])
    part = picture.part((*middle, *region_window(region, picture.shape)))
    crop = Examination(replace(part, marked=None), replace(examination.metadata, kind="photograph"))
    if abs(odds := _curve_odds(crop, kernel, models)) > _DECISIVE:
        return _as_photograph(examination) if odds > 0 else examination
    # A poster that is taken for dyes rings, where the reverse only gains less.
    as_dyes = replace(crop.metadata, kind="measurement", separate_channels=True)
    is_dyes = _leaves_only_noise(replace(crop, metadata=as_dyes), kernel, models)
    return examination if is_dyes else _as_photograph(examination)
