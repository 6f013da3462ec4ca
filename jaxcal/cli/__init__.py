"""The `jaxcal` command. Its modules import JAX only when a fit needs it. Private."""
