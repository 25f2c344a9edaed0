"""Talking to a person. The front ends share the modules beside them, and decide nothing."""
