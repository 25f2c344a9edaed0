"""Losses, priors and constraints, with a gradient and majorant or with a prox."""
