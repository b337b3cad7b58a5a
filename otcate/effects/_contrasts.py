"""What an average effect is: whom it is over, and how two mean outcomes compare."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from otcate._utils._messages import check_option

PARTS = "effect", "direct", "indirect", "outcome_control", "outcome_treated"
TARGETS = {"all": (1, 1), "control": (1, 0), "treated": (0, 1)}
"""Whether the controls count in an average, and whether the treated do."""

OVERLAP = "overlap"
"""One more target, of a cross-fitted study: rows that could be in either group."""


class Scale(NamedTuple):
    """An effect is ``back(link(treated) - link(control))``; `slope` is the link's.

    On a scale of ratios, the means must lie between 0 and `top`.
    """

    link: Callable
    slope: Callable
    back: Callable
    top: float = np.inf


SCALES = {
    "difference": Scale(np.positive, np.ones_like, np.positive),
    "ratio": Scale(np.log, np.reciprocal, np.exp),
    "odds_ratio": Scale(logit, lambda p: 1 / (p * (1 - p)), np.exp, 1),
}


def check_has_odds(y: np.ndarray, asked: str, instead: str) -> None:
    """Refuse odds unless the outcome is a class or a share, whatever its mean."""
    if y.min() < 0 or y.max() > 1:
        raise ValueError(
            f"{asked} needs an outcome between 0 and 1, but y runs from {y.min():g} to "
            f"{y.max():g}. Use {instead}; or for the odds of any event, pass y > 0."
        )


def in_target(is_treated: np.ndarray, target: str) -> np.ndarray:
    """Flag the rows that an average is over."""
    check_option("target", target, TARGETS)
    if target == "all":
        return np.ones_like(is_treated)
    return is_treated if target == "treated" else ~is_treated


def split_effect(
    control: Any, treated: Any, crossed: Any, direct_at: str
) -> dict[str, Any]:
    """Return the effect and its parts.

    `crossed` is the outcome with the mediators of `direct_at`, and the other treatment.
    """
    first, second = crossed - control, treated - crossed
    direct, indirect = (first, second) if direct_at == "control" else (second, first)
    return {"effect": treated - control, "direct": direct, "indirect": indirect}
