"""The effect and its parts along one column, with intervals and a band."""

from otcate.curves._result import EffectCurve

__all__ = ["EffectCurve"]
