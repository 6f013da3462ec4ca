"""Ready-made compartment models."""

from jaxcal.simulators.catalogue import seir, sir

__all__ = ["seir", "sir"]
