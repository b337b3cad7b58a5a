"""Scorers and diagnostics."""

from otcate._checks._table import Diagnostics
from otcate.metrics._balance import BalanceResult, balance
from otcate.metrics._effect_scorer import effect_scorer
from otcate.metrics._scorers import outcome_scorer, transport_scorer

__all__ = [
    "BalanceResult",
    "Diagnostics",
    "balance",
    "effect_scorer",
    "outcome_scorer",
    "transport_scorer",
]
