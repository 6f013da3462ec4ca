"""Smoothing the data around the simulator, with noise that may be uneven and dependent."""
