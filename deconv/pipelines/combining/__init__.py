"""The pipeline for several frames: into one picture, or each from its neighbours."""
