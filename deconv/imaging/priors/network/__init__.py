"""A small network that restores photographs from their deconvolutions."""
