"""Reading and writing images, kernels and tables."""
