"""The effect and its parts along one column, and the outcome along a dose."""

from otcate.curves._result import DoseResponse, EffectCurve

__all__ = ["DoseResponse", "EffectCurve"]
