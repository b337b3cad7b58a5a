"""Transformers that move mediators from one group to the other."""

from otcate.transport._gaussian import GaussianTransport
from otcate.transport._quantile import QuantileTransport

__all__ = ["GaussianTransport", "QuantileTransport"]
