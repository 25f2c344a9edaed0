"""What the patch prior is made of: patches, samples of them, and the denoiser."""
