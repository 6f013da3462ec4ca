"""Calibration with a Gaussian process for the simulator's error. Private."""
