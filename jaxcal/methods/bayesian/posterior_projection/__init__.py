"""Posterior projection. Private."""
