"""Counterfactuals and treatment effects by optimal transport."""

from otcate.transport import GaussianTransport, QuantileTransport

__version__ = "1.0.0"

__all__ = ["GaussianTransport", "QuantileTransport"]
