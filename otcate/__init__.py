"""Counterfactuals and treatment effects by optimal transport."""

__version__ = "1.0.0"
