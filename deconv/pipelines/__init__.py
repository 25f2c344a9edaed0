"""The way of one picture, of several frames, of a clip, and of blocks."""
