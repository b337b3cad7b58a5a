"""Predictors that treat a person alike in every group."""

from otcate.repair._predictors import FairClassifier, FairRegressor

__all__ = ["FairClassifier", "FairRegressor"]
