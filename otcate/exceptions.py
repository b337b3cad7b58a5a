"""The warnings that otcate gives, so that each kind can be filtered on its own."""

__all__ = [
    "ConfoundingWarning",
    "DataWarning",
    "OtcateWarning",
    "OverlapWarning",
    "RefitWarning",
]


class OtcateWarning(UserWarning):
    """The base class of every otcate warning."""


class ConfoundingWarning(OtcateWarning):
    """An exogenous column differs between the groups in a way the fit ignores."""


class DataWarning(OtcateWarning):
    """The data are degenerate or ambiguous; the message says how they were read."""


class OverlapWarning(OtcateWarning):
    """One group has few or no rows where the result needs them."""


class RefitWarning(OtcateWarning):
    """Resampling met a problem: refits failed, or tuning could not be held fixed."""
