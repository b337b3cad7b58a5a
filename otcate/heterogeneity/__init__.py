"""Whether the effect differs between people, and for whom."""

from otcate.heterogeneity._result import Heterogeneity, Profile

__all__ = ["Heterogeneity", "Profile"]
