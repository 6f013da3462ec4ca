"""Numerical building blocks that know nothing of calibration. Private."""
