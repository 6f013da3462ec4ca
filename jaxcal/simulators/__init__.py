"""Ways to build a simulator. Private."""
