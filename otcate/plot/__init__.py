"""Pictures of transports and effects. Drawing needs the extra ``otcate[plot]``."""

from otcate.plot._balance import BalanceDisplay
from otcate.plot._distribution import DistributionDisplay
from otcate.plot._effect import EffectDisplay
from otcate.plot._heterogeneity import HeterogeneityDisplay
from otcate.plot._levels import LevelsDisplay
from otcate.plot._mediation import MediationDisplay
from otcate.plot._outcome import OutcomeDisplay
from otcate.plot._sample_size import SampleSizeDisplay
from otcate.plot._sensitivity import SensitivityDisplay
from otcate.plot._transport import TransportDisplay

__all__ = [
    "BalanceDisplay",
    "DistributionDisplay",
    "EffectDisplay",
    "HeterogeneityDisplay",
    "LevelsDisplay",
    "MediationDisplay",
    "OutcomeDisplay",
    "SampleSizeDisplay",
    "SensitivityDisplay",
    "TransportDisplay",
]
