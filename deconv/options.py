"""The named choices, in a module that loads at once."""

from typing import Literal, get_args

Prior = Literal["student-t", "tv", "dictionary"]
NoiseModel = Literal["auto", "gaussian", "poisson"]
RestoreMethod = Literal["auto", "richardson-lucy", "wiener"]
BlindMethod = Literal["auto", "ipalm", "ipalm-single-scale"]
Device = Literal["auto", "cpu", "cuda", "mps"]
ChannelAxis = int | Literal["auto"] | None
Region = tuple[int, int, int, int]
"""Left, top, width and height, in pixels."""

PRIORS: tuple[Prior, ...] = get_args(Prior)
NOISE_MODELS: tuple[NoiseModel, ...] = get_args(NoiseModel)
RESTORE_METHODS: tuple[RestoreMethod, ...] = get_args(RestoreMethod)
BLIND_METHODS: tuple[BlindMethod, ...] = get_args(BlindMethod)

LARGEST_KERNEL = 151
MAX_MEGAPIXELS = 500.0
