"""Real data sets, as DataFrames. Each has its credit in `attrs["source"]`."""

from jaxcal.datasets.bundled import baltimore_1918, boarding_school, redwood, sars_2003
from jaxcal.datasets.remote import covid19, plant_growth

__all__ = ["baltimore_1918", "boarding_school", "covid19", "plant_growth", "redwood", "sars_2003"]
