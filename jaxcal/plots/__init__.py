"""Figures from plain arrays. Private."""
