"""Lateral chromatic aberration: how much further from the middle red and blue lie than green."""

import torch
from torch import Tensor

from deconv.imaging.blur.soft_lens import NO_FRINGE, Fringe
from deconv.imaging.lens.crops import Crops
from deconv.operators.convolution import FourierGrid
from deconv.operators.dense import solve_semidefinite

_FINE, _COARSE = 2.0, 4.0  # the band that is compared: JPEG keeps no finer detail in colour
_RIM = 8  # of a crop: the band there has wrapped around
_WINDOW = 16  # within this many pixels, the colours' edges are mostly in proportion
_FAINT = 0.02  # JPEG drops the fringes of fainter edges
_LEAST_MISFIT = 0.05  # of a window's energy: keeps one clean edge from outvoting all others
_ROUNDS = 3  # each shifts the colour by what was found, and measures what is left
_AGREEMENT = 1.0  # in px: a window that is further from the fit shows the scene's own colours
_STIFFNESS = 0.002  # holds the cubic term near 0 where the corners have no edges
_INVISIBLE = 0.1  # in px
_SURE = 3.0  # a fringe has to be this many times its standard error
_WIDEST = 8.0  # in px: more is beyond what the band can follow


def _windows(x: Tensor) -> Tensor:
    """From (..., row, column) to (..., window, pixel)."""
    inner = x[..., _RIM:-_RIM, _RIM:-_RIM]
    return (
        inner.unfold(-2, _WINDOW, _WINDOW).unfold(-2, _WINDOW, _WINDOW).flatten(-2).flatten(-3, -2)
    )


def _evened(bands: Tensor) -> Tensor:
    """A band and its slope, (2, crop, row, column), as windows of equal contrast."""
    windows = _windows(bands)
    return windows / (windows[0].square().mean(-1, keepdim=True) + _FAINT**2).sqrt()


def _offsets(colour: Tensor, green: Tensor) -> tuple[Tensor, Tensor]:
    """Each window's shift along the radius, and its weight, by Lucas and Kanade's (1981) step."""
    difference, slope = green[0] - colour[0], (green[1] + colour[1]) / 2
    energy = slope.square().mean(-1) + 1e-9
    offsets = (difference * slope).mean(-1) / energy
    misfit = (difference - offsets[..., None] * slope).square().mean(-1)
    return offsets, energy / (misfit + _LEAST_MISFIT)


def fit_fringes(crops: Crops) -> tuple[Fringe, ...]:
    """Of red and of blue, or none if neither can be seen."""
    if crops.values.shape[1] != 3 or min(crops.values.shape[2:]) < 2 * _RIM + _WINDOW:
        return ()
    grid = FourierGrid(crops.values.shape[2:])
    down, across = (2 * torch.pi * f for f in grid.frequencies(crops.values.device))
    fine, coarse = ((-(down**2 + across**2) * sigma**2 / 2).exp() for sigma in (_FINE, _COARSE))
    spectra = grid.forward(crops.values) * (fine - coarse)
    radii = crops.places.norm(dim=0)
    y, x = (crops.places / radii.clamp_min(1e-6))[..., None, None]
    along = 1j * (y * down + x * across)
    terms = torch.stack([radii, radii**3], 1)

    def moved_back(channel: int, by: Tensor) -> Tensor:
        spectrum = spectra[:, channel] * (along * by[:, None, None]).exp()
        return _evened(grid.inverse(torch.stack([spectrum, spectrum * along])))

    green = moved_back(1, 0 * radii)

    def fringe_of(channel: int) -> Fringe:
        fringe = terms.new_zeros(2)
        for round_ in range(_ROUNDS):
            offsets, weights = _offsets(moved_back(channel, terms @ fringe), green)
            weights = weights / (1 + bool(round_) * (offsets / _AGREEMENT) ** 2)
            weights = weights / (weights.sum() + 1e-9)
            pulls = (weights * offsets).sum(1)
            curvature = (
                terms.T * weights.sum(1) @ terms + terms.new_tensor([1e-6, _STIFFNESS]).diag()
            )
            held = fringe * terms.new_tensor([0, _STIFFNESS])
            fringe = fringe + solve_semidefinite(curvature, terms.T @ pulls - held)
        error = (radii * pulls).norm() / curvature[0, 0]
        width = float((terms @ fringe).abs().max())
        is_seen = max(_INVISIBLE, _SURE * float(error)) < width < _WIDEST
        return (float(fringe[0]), float(fringe[1])) if is_seen else NO_FRINGE

    fringes = fringe_of(0), fringe_of(2)
    return () if fringes == (NO_FRINGE, NO_FRINGE) else fringes
