"""Finding blur that changes at an edge: moving subjects, depth and overlays."""
