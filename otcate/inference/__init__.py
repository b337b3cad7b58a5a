"""Intervals by resampling, and the study of sample size."""

from otcate.inference._bootstrap import bootstrap
from otcate.inference._results import BootstrapResult, SampleSizeResult
from otcate.inference._sample_size import sample_size_curve

__all__ = ["BootstrapResult", "SampleSizeResult", "bootstrap", "sample_size_curve"]
