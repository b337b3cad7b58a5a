"""Designs whose confounding is no sum of smooth curves. The true effect is 1."""

from collections.abc import Callable

import numpy as np
import pandas as pd

Confounded = tuple[pd.DataFrame, np.ndarray]
"""The confounders, and what they add to the outcome."""


def _normal(rng: np.random.Generator, n: int, width: int) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(n, width))).add_prefix("w")


def smooth(rng: np.random.Generator, n: int) -> Confounded:
    W = _normal(rng, n, 3)
    return W, np.sin(W.w0) + W.w1**2 / 3 + W.w2 / 2


def step(rng: np.random.Generator, n: int) -> Confounded:
    W = _normal(rng, n, 3)
    return W, 2.0 * (W.w0 > 0.3) - 1


def hot_spots(rng: np.random.Generator, n: int) -> Confounded:
    place, centres = rng.random((n, 2)), rng.random((12, 1, 2))
    heat = np.exp(-((place - centres) ** 2).sum(axis=2) / 0.0072).sum(axis=0)
    return pd.DataFrame(place, columns=["north", "east"]), 2 * heat - 0.5


def product(rng: np.random.Generator, n: int) -> Confounded:
    W = _normal(rng, n, 3)
    return W, np.tanh(W.prod(axis=1))


def all_pairs(rng: np.random.Generator, n: int, width: int = 8) -> Confounded:
    W, signs = _normal(rng, n, width), np.triu(rng.choice([-1, 1], (width, width)), 1)
    return W, (W.to_numpy() @ signs * W).sum(axis=1) / np.linalg.norm(signs)


def trends(rng: np.random.Generator, n: int, n_states: int = 50) -> Confounded:
    state, year = rng.integers(n_states, size=n), rng.integers(20, size=n)
    W = pd.DataFrame({"state": pd.Categorical(state), "year": 2000 + year})
    return W, rng.normal(size=n_states)[state] * (year - 9.5) / 6


def stay(rng: np.random.Generator, n: int) -> Confounded:
    admitted, days = rng.integers(3650, size=n), rng.exponential(5, n).round()
    return pd.DataFrame({"in": admitted, "out": admitted + days}), (days - 5) / 5


def cycle(rng: np.random.Generator, n: int) -> Confounded:
    W = _normal(rng, n, 2).assign(day=rng.integers(3650, size=n))
    return W, np.sin(2 * np.pi * W.day / 365) + W.w0 / 2


def rule(rng: np.random.Generator, n: int) -> Confounded:
    W = _normal(rng, n, 10)
    return W, 2.5 * ((W.w0 > -0.5) & (W.w1 < 0.5) & (W.w2 > -0.3) & (W.w3 < 1)) - 0.6


def log_linear(rng: np.random.Generator, n: int) -> Confounded:
    W = _normal(rng, n, 6)
    return W, np.exp(W.sum(axis=1) / 4) - 1


def cells(rng: np.random.Generator, n: int) -> Confounded:
    codes = rng.integers([[6], [5], [4]], size=(3, n))
    W = pd.DataFrame(codes.T, columns=["region", "job", "school"]).astype("category")
    return W, rng.normal(size=(6, 5, 4))[tuple(codes)]


DESIGNS: dict[str, Callable[[np.random.Generator, int], Confounded]] = {
    "smooth": smooth,
    "a step": step,
    "hot spots on a map": hot_spots,
    "a product of three": product,
    "28 pairs": all_pairs,
    "50 states with trends": trends,
    "300 towns with trends": lambda rng, n: trends(rng, n, 300),
    "105 weak pairs": lambda rng, n: all_pairs(rng, n, 15),
    "days of admission and discharge": stay,
    "ten years of seasons": cycle,
    "a rule on four of ten columns": rule,
    "a log-linear outcome": log_linear,
    "all cells of three factors": cells,
}


def confound(
    W: pd.DataFrame, added: np.ndarray, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return X and y, where what is `added` to the outcome drives the treatment too."""
    added = np.asarray(added)
    t = 1 * (rng.logistic(size=len(W)) < 0.8 * added)
    return W.assign(t=t), t + added + rng.normal(size=len(W))
