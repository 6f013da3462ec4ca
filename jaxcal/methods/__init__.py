"""Calibration methods, one to a file. Private."""
