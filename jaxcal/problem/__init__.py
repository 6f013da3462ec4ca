"""The statement of a calibration problem. Private."""
