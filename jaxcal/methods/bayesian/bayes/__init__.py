"""Bayesian calibration by the No-U-Turn sampler. Private."""
