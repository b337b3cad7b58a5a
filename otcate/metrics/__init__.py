"""Scorers and diagnostics."""

from otcate._checks._table import Diagnostics
from otcate.metrics._balance import BalanceResult, balance
from otcate.metrics._scorers import outcome_scorer, transport_scorer

__all__ = [
    "BalanceResult",
    "Diagnostics",
    "balance",
    "outcome_scorer",
    "transport_scorer",
]
