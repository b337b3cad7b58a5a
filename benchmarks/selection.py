"""Which model a search picks, by its scorer: ``python -m benchmarks selection``."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import MutatisMutandisCATE
from otcate.metrics import effect_scorer

N_ROWS, N_DATA_SETS = 3_000, 20


def smooth(t, w, u):
    return 0.7 * t + 0.5 * w[0] + u


def binary(t, w, u):
    return 1.0 * (t + 0.5 * w[0] + u > 0.5)


def rough(w):
    return 2 * np.sin(2 * w[1]) + 1.5 * np.sign(w[2])


# The mediator, if any; the outcome's mean; and whether that is a chance.
DESIGNS = {
    "rough outcome, linear effect": (None, lambda t, m, w: rough(w) + t * w[0], False),
    "linear outcome, bent effect": (
        None,
        lambda t, m, w: w[0] + w[1] + t * np.sin(2 * w[0]),
        False,
    ),
    "binary outcome": (None, lambda t, m, w: expit(rough(w) / 2 + t * w[0]), True),
    "rough outcome, a mediator": (smooth, lambda t, m, w: rough(w) + t + m, False),
    "bent in a mediator": (smooth, lambda t, m, w: w[0] + t + 0.4 * m**2, False),
    "binary mediator": (binary, lambda t, m, w: rough(w) + t + m * (1 + w[0]), False),
    "binary outcome, a mediator": (
        smooth,
        lambda t, m, w: expit(0.5 * (t + m * w[0] + w[1])),
        True,
    ),
}


def candidates(is_binary: bool) -> list:
    linear = LogisticRegression if is_binary else LinearRegression
    trees = (
        HistGradientBoostingClassifier if is_binary else HistGradientBoostingRegressor
    )
    near = KNeighborsClassifier if is_binary else KNeighborsRegressor
    return [
        linear(),
        make_pipeline(PolynomialFeatures(2), linear()),
        trees(max_iter=40, max_depth=3, learning_rate=0.2),
        near(30),
    ]


def one_data_set(name: str, seed: int) -> list[float]:
    """Return the error per row of each scorer's choice, over the least of all."""
    mediator, mean, is_binary = DESIGNS[name]
    rng = np.random.default_rng([list(DESIGNS).index(name), seed])
    w, (u, noise) = rng.normal(size=(3, N_ROWS)), rng.normal(size=(2, N_ROWS))
    t = 1 * (rng.random(N_ROWS) < expit(0.5 * w[0]))
    m0, m1, m = (mediator(a, w, u) if mediator else 0 for a in (0, 1, t))
    y = 1 * (rng.random(N_ROWS) < mean(t, m, w)) if is_binary else mean(t, m, w) + noise
    effect = mean(1, m1, w) - mean(0, m0, w)
    X = pd.DataFrame({"t": t, "a": w[0], "b": w[1], "c": w[2]})
    X = X.assign(m=m) if mediator else X
    cate = MutatisMutandisCATE(treatment="t", mediators=["m"] if mediator else [])
    grid = {"estimator": candidates(is_binary)}
    scoring = {"effect": effect_scorer, "default": lambda e, X, y: e.score(X, y)}
    with warnings.catch_warnings(action="ignore"):
        search = GridSearchCV(cate, grid, scoring=scoring, refit=False, cv=3).fit(X, y)
        fits = (cate.set_params(estimator=one).fit(X, y) for one in grid["estimator"])
        errors = np.array([np.mean((f.predict(X) - effect) ** 2) ** 0.5 for f in fits])
    chosen = [search.cv_results_[f"mean_test_{key}"].argmax() for key in scoring]
    return list(errors[chosen] / errors.min())


def table() -> str:
    rows = []
    for name in DESIGNS:
        found = np.array(run_all(one_data_set, [(name, k) for k in range(N_DATA_SETS)]))
        cells = (f"{(own <= 1.2).sum()} ({own.mean():.2f})" for own in found.T)
        rows.append([name, *cells])
    header = ["design", "`effect_scorer`", "the default `score`"]
    return (
        f"{markdown(header, rows)}\n\nIn how many of {N_DATA_SETS} data sets the "
        "chosen model's error per row (root mean square) is within a fifth of the best "
        "candidate's; and in brackets, the mean ratio of the two. The candidates are a "
        "linear model, a quadratic one, boosted trees and 30 nearest neighbours. Each "
        f"search has {N_ROWS:,} confounded rows and three folds."
    )
