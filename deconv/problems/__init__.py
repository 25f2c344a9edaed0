"""The papers' imaging problems, each stated as its formula. The names here are public."""

from deconv.problems.kernel_identification import KernelIdentification

__all__ = ["KernelIdentification"]
