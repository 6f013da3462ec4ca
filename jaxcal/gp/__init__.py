"""Kernels and the latent Gaussian-process smoother. Private."""
