"""Estimators of treatment effects."""

from otcate.effects._audit import ModelAudit
from otcate.effects._ipw import IPWCATE
from otcate.effects._mutatis_mutandis import MutatisMutandisCATE

__all__ = ["IPWCATE", "ModelAudit", "MutatisMutandisCATE"]
