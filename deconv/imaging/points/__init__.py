"""Measuring a PSF on stars or beads."""
