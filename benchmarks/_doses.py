"""Confounded designs with a numeric dose, whose counterfactuals are all known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from scipy.stats import poisson


@dataclass
class People:
    """Their confounders, and the ranks that they keep at any dose."""

    w: pd.DataFrame
    ranks: np.ndarray

    @classmethod
    def draw(cls, rng, n_rows):
        w = {
            "a": rng.normal(size=n_rows),
            "b": rng.uniform(-1, 1, n_rows),
            "sex": rng.integers(2, size=n_rows),
            "region": rng.choice(["north", "south", "east", "west"], n_rows),
        }
        return cls(pd.DataFrame(w), rng.random((2, n_rows)))

    def __post_init__(self):
        w, self.noise = self.w, ndtri(self.ranks)
        self.a, self.b, self.sex = w.a.to_numpy(), w.b.to_numpy(), w.sex.to_numpy()
        north = (w.region == "north").to_numpy()
        self.index = 0.6 * self.a + 0.5 * self.b + 0.4 * (self.sex + north) - 0.3
        self.base = self.a + np.sin(2 * self.b) + 0.5 * self.sex + 0.5 * north


@dataclass
class Design:
    """How the dose, the mediators and the mean outcome come about."""

    shift: float
    dose: Callable
    mediators: Callable
    mean: Callable
    at: tuple[float, ...]
    is_binary: bool = False

    def draw(self, seed, n_rows):
        """Return X, y and the people."""
        rng = np.random.default_rng([31, seed])
        people = People.draw(rng, n_rows)
        dose = self.dose(people, rng)
        mediators = self.mediators(people, dose)
        mean = self.mean(people, dose, **mediators)
        y = rng.random(n_rows) < mean if self.is_binary else rng.normal(mean)
        return people.w.assign(dose=dose, **mediators), y, people

    def outcome(self, people, dose, of_mediators=None):
        """Return each mean outcome, if the mediators get this dose or another."""
        own = dose if of_mediators is None else of_mediators
        return self.mean(people, dose, **self.mediators(people, own))

    def effects(self, people, dose, within, direct_at="control"):
        """Return each row's effect and its parts, if doses stay `within` two ends."""
        new = dose + self.shift
        new = np.where((new >= within[0]) & (new <= within[1]), new, dose)
        before, after = self.outcome(people, dose), self.outcome(people, new)
        direct = self.outcome(people, new, dose) - before
        if direct_at == "treated":
            direct = after - self.outcome(people, dose, new)
        return np.array([after - before, direct, after - before - direct])


def roles(design, X):
    """Return the parameters of an estimator for rows that a design has drawn."""
    return {"shift": design.shift, "treatment": "dose", "mediators": list(X)[5:]}


def _line(p, d):
    return {"m": 0.5 * d + 0.5 * p.a + p.noise[0]}


def _bent(p, d, m):
    return 0.5 * d - 0.05 * d**2 + m + 0.1 * m * p.sex + p.base


def _smokers(p, rng):
    smokes = rng.random(len(p.a)) < expit(p.index + 0.5 * p.sex)
    return smokes * rng.gamma(1.2, 2 * np.exp(0.3 * p.index))


def _career(p, d):
    return {
        "claims": poisson.ppf(p.ranks[0], np.exp(0.8 - 0.025 * (d - 45) + 0.2 * p.a)),
        "owner": 1.0 * (p.ranks[1] < expit(0.06 * (d - 45) + 0.5 * p.b)),
    }


DESIGNS = {
    "normal": Design(
        1, lambda p, rng: rng.normal(p.index, 1.5), _line, _bent, (-2, 0, 2)
    ),
    "skewed": Design(
        0.5,
        lambda p, rng: rng.lognormal(0.5 + 0.35 * p.index, 0.55),
        lambda p, d: {"m": np.exp(0.3 * np.log1p(d) + 0.2 * p.a + 0.3 * p.noise[0])},
        lambda p, d, m: np.log1p(d) + 2 * m + p.base,
        (0.8, 1.6, 3.5),
    ),
    "many zeros": Design(
        -1,
        _smokers,
        lambda p, d: {"m": 0.5 * (d > 0) + 0.3 * d + 0.5 * p.a + p.noise[0]},
        lambda p, d, m: 0.5 * (d > 0) + 0.3 * d + m + p.base,
        (0, 1, 4),
    ),
    "whole numbers": Design(
        1,
        lambda p, rng: rng.poisson(np.exp(1 + 0.3 * p.index)),
        _line,
        _bent,
        (1, 3, 5),
    ),
    "age, tied mediators": Design(
        5,
        lambda p, rng: np.round(18 + 62 * rng.beta(2 * np.exp(0.3 * p.index), 2.5)),
        _career,
        lambda p, d, claims, owner: (d - 50) ** 2 / 400 + 0.5 * claims - owner + p.base,
        (30, 45, 60),
    ),
    "uneven spread, classes": Design(
        -0.7,
        lambda p, rng: rng.normal(p.index + 0.3 * p.b**2, 1.3 * np.exp(0.25 * p.b)),
        lambda p, d: _line(p, d) | {"n": 0.3 * d + 0.5 * p.noise[0] + p.noise[1]},
        lambda p, d, m, n: expit(0.3 * d + 0.4 * m - 0.2 * n + 0.4 * p.base - 1),
        (-1.5, 0, 2),
        is_binary=True,
    ),
    "a small shift": Design(
        0.05,
        lambda p, rng: rng.gamma(4, 0.7 * np.exp(0.3 * p.index)),
        _line,
        _bent,
        (1.5, 3, 5),
    ),
}
