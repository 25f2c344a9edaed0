"""The kernel from a sharp and a blurry picture."""
