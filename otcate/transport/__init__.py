"""Transformers that move mediators from one group to the other."""

from otcate.transport._array import ArrayTransport
from otcate.transport._conditional import ConditionalTransport
from otcate.transport._coupling import OTCouplingTransport
from otcate.transport._dose import DoseTransport
from otcate.transport._gaussian import GaussianTransport
from otcate.transport._greedy import GreedyMatchingTransport
from otcate.transport._quantile import QuantileTransport
from otcate.transport._sequential import SequentialTransport

__all__ = [
    "ArrayTransport",
    "ConditionalTransport",
    "DoseTransport",
    "GaussianTransport",
    "GreedyMatchingTransport",
    "OTCouplingTransport",
    "QuantileTransport",
    "SequentialTransport",
]
