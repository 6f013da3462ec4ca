"""The one optimiser driver, and the local descents it runs. Private."""
