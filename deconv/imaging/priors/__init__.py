"""What sharp pictures look like, and learning that."""
