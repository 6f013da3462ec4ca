"""Simulated quasi-likelihood. Parameters are in the unit cube. Private."""
