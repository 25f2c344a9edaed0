"""Microscopes' own formats. These are only read, and their results are written as OME-TIFF."""
