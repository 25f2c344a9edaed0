"""Finding a blur."""
