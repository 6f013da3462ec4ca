"""Simulators that JAX cannot trace: running them, and keeping what they return. Private."""
