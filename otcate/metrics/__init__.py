"""Scorers and diagnostics."""

from otcate.metrics._balance import BalanceResult, balance
from otcate.metrics._scorers import outcome_scorer, transport_scorer

__all__ = ["BalanceResult", "balance", "outcome_scorer", "transport_scorer"]
