"""The papers' imaging problems, each stated as its formula. The names here are public."""

from deconv.problems.blind_deconvolution import BlindDeconvolution
from deconv.problems.convolutional_lasso import ConvolutionalLasso
from deconv.problems.kernel_identification import KernelIdentification
from deconv.problems.patch_prior import PatchPrior

__all__ = ["BlindDeconvolution", "ConvolutionalLasso", "KernelIdentification", "PatchPrior"]
