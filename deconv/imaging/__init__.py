"""The imaging problems: finding kernels and restoring pictures."""
