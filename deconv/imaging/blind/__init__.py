"""The kernel from the blurry picture alone."""
