"""Effects on the whole distribution of the outcome, and on curves of risk."""

from otcate.distributions._result import DistributionEffects, Inequality

__all__ = ["DistributionEffects", "Inequality"]
