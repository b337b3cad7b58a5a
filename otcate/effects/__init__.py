"""Estimators of treatment effects."""

from otcate.effects._audit import ModelAudit
from otcate.effects._dose import DoseCATE
from otcate.effects._ipw import IPWCATE
from otcate.effects._matching import MatchingCATE
from otcate.effects._mutatis_mutandis import MutatisMutandisCATE
from otcate.effects._one_vs_control import OneVsControl

__all__ = [
    "IPWCATE",
    "DoseCATE",
    "MatchingCATE",
    "ModelAudit",
    "MutatisMutandisCATE",
    "OneVsControl",
]
