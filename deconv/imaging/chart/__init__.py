"""deconv's own target: its pattern, and finding it in a photograph."""
