"""How far results rest on the assumptions that no data can confirm."""

from otcate.sensitivity._confounding import confounding_sensitivity
from otcate.sensitivity._map import MapSensitivity, map_sensitivity
from otcate.sensitivity._result import ConfoundingSensitivity, SensitivityTable

__all__ = [
    "ConfoundingSensitivity",
    "MapSensitivity",
    "SensitivityTable",
    "confounding_sensitivity",
    "map_sensitivity",
]
