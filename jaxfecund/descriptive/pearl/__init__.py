"""The person-years (Pearl) index, and how it behaves over repeated studies (Sheps 1966)."""

from jaxfecund.descriptive.pearl.counts import Rate, from_counts
from jaxfecund.descriptive.pearl.repeated_studies import SamplingDistribution, sampling

__all__ = ["Rate", "SamplingDistribution", "from_counts", "sampling"]
