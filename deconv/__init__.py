"""Take the blur out of pictures."""
