"""One picture from several frames: bursts, turbulence, and exposures of stars."""
