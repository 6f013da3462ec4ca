"""Saved files, which hold data and never code. Private."""
