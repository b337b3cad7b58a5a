"""Simulators that return their own truth, and a reader for the paper's data."""

from otcate.datasets._natality import load_natality
from otcate.datasets._simulated import make_births, make_gaussian_sem

__all__ = ["load_natality", "make_births", "make_gaussian_sem"]
