"""How a scene becomes data, and the losses that measure a scene against that data."""
