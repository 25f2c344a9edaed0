"""Measuring a lens's slight softness and its colour fringes in one picture."""
