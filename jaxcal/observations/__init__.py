"""Noise models, one to a file. Private."""
