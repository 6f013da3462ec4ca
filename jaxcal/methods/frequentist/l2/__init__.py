"""L2 calibration. Private."""
