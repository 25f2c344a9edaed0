"""Optimisation methods. They know nothing of images."""
