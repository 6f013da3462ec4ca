"""What a calibration returns. Private."""
