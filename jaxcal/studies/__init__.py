"""Many calibrations at once. Private."""
