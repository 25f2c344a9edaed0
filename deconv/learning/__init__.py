"""Learning problems, each handed to the shared solvers."""
