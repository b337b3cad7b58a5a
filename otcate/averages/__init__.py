"""Cross-fitted, multiply robust average effects, with analytic errors."""

from otcate.averages._average_effects import average_effects
from otcate.averages._result import AverageEffects

__all__ = ["AverageEffects", "average_effects"]
