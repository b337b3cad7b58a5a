"""Outcome models, and the handling of any estimator in their place."""

from otcate.models._gam import GAMClassifier, GAMRegressor
from otcate.models._kernel import KernelRegressor

__all__ = ["GAMClassifier", "GAMRegressor", "KernelRegressor"]
