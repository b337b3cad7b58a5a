"""Counterfactuals and treatment effects by optimal transport."""

from otcate import _migrations, datasets, exceptions, metrics, plot
from otcate._cross_fit import CrossFit, cross_fit, pool
from otcate._input import censored
from otcate._utils._progress import show_progress
from otcate.averages import average_effects
from otcate.effects import (
    IPWCATE,
    DoseCATE,
    MatchingCATE,
    ModelAudit,
    MutatisMutandisCATE,
    OneVsControl,
)
from otcate.inference import bootstrap, sample_size_curve
from otcate.models import GAMClassifier, GAMRegressor, KernelRegressor
from otcate.repair import FairClassifier, FairRegressor
from otcate.sensitivity import confounding_sensitivity, map_sensitivity
from otcate.transport import (
    ArrayTransport,
    ConditionalTransport,
    DoseTransport,
    GaussianTransport,
    GreedyMatchingTransport,
    OTCouplingTransport,
    QuantileTransport,
    SequentialTransport,
)

_migrations.alias_old_paths()

__version__ = "1.2.0"

__all__ = [
    "IPWCATE",
    "ArrayTransport",
    "ConditionalTransport",
    "CrossFit",
    "DoseCATE",
    "DoseTransport",
    "FairClassifier",
    "FairRegressor",
    "GAMClassifier",
    "GAMRegressor",
    "GaussianTransport",
    "GreedyMatchingTransport",
    "KernelRegressor",
    "MatchingCATE",
    "ModelAudit",
    "MutatisMutandisCATE",
    "OTCouplingTransport",
    "OneVsControl",
    "QuantileTransport",
    "SequentialTransport",
    "average_effects",
    "bootstrap",
    "censored",
    "confounding_sensitivity",
    "cross_fit",
    "datasets",
    "exceptions",
    "map_sensitivity",
    "metrics",
    "plot",
    "pool",
    "sample_size_curve",
    "show_progress",
]
