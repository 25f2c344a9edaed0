"""What the scorer is told of a kernel on a crop, and of a finalist over the whole picture."""

from typing import NamedTuple

CROPS = ("on_detail", "on_finest_detail", "where_doubtful")
"""Where a finalist is scored: the most detail, the finest, and where harm is likeliest."""


class CropFeatures(NamedTuple):
    """Most are logarithms, so that a difference is a ratio."""

    # What the kernel network predicts.
    predicted_gain: float
    predicted_gain_by_cell: float
    predicted_error_over_change: float
    distance_to_next_kernel: float
    # How well the kernel explains the shot.
    spectral_likelihood: float
    misfit_over_noise: float
    change_over_misfit: float
    # The shot's quality, and what restoring does to it.
    change_over_slope: float
    slope_gain: float
    slope: float
    sparsity: float
    coarse_sparsity: float
    edge_sharpness: float
    echo: float
    sparsity_gain: float
    coarse_sparsity_gain: float
    edge_sharpness_gain: float
    echo_gain: float
    ripples: float
    # The kernel. The network flatters its own, and shading passes for one that spans the scene.
    narrowest_spread: float
    widest_spread: float
    kernel_peak: float
    kernel_energy: float
    by_network: float
    is_gauged: float
    is_polish: float
    is_blend: float
    is_print: float
    is_shape: float
    squared_width_over_scene: float
    # The conditions.
    clipped_share: float
    noise: float
    has_tone_curve: float


class WholeFeatures(NamedTuple):
    """Gains are in dB, and shares are of the picture's detail."""

    # What kind of blur it is.
    is_field: float
    is_layered: float
    is_steady_motion: float
    is_gauged: float
    by_network: float
    log_layers: float
    log_width: float
    width_over_scene: float
    roundness: float
    is_curved: float
    # What speaks for it, and against.
    agreement: float
    layers_lead: float
    outdone_share: float
    motion_certainty: float
    # What the layer network expects of it.
    mean_gain: float
    overall_gain: float
    gain_where_restored: float
    restored_share: float
    harmed_share: float
    harmed_share_away_from_highlights: float
    restored_sharp_share: float
    restored_defocused_share: float
    # The picture.
    best_kernel_mean_gain: float
    sharp_share: float
    defocused_share: float
    highlight_share: float
    lone_object: float
    is_photograph: float
    log_softness: float
