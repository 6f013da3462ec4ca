"""Particle filters for a hidden Markov process."""
