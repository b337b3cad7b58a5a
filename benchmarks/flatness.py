"""False alarms and power of `flat_p_value`: ``python -m benchmarks flatness``."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import MutatisMutandisCATE, cross_fit

NOISES = {
    "normal noise": lambda rng, n: rng.normal(size=n),
    "heavy tails (t, 2.5 degrees)": lambda rng, n: rng.standard_t(2.5, n),
    "skewed noise (log-normal)": lambda rng, n: rng.lognormal(size=n),
}
# The rows, the data sets, and the column that the effect rises with.
CASES = dict.fromkeys(NOISES, (500, 200, None)) | {
    "15 events in 200 treated": (1_000, 200, None),
    "30 clusters": (600, 200, None),
    "rises with a confounder": (1_000, 100, "age"),
    "rises with one of 12 confounders": (1_000, 100, "age"),
    "rises with the mediator": (1_000, 100, "m"),
}


def simulate(case, n_rows, rng):
    """Return `X`, `y` with a constant effect, and the clusters or None."""
    clusters = np.arange(n_rows) % 30 if "clusters" in case else None

    def normal():
        own = rng.normal(size=n_rows)
        return own if clusters is None else 0.8 * own + 0.6 * own[:30][clusters]

    age, wealth, region = normal(), normal(), rng.integers(4, size=n_rows)
    drive = 0.5 * age + 0.3 * wealth + 0.2 * (region - 1.5)
    t = 1 * (rng.random(n_rows) < expit(drive - 1.5 * ("events" in case)))
    m = 0.5 * t + 0.6 * age + normal()
    X = pd.DataFrame({"t": t, "m": m, "age": age, "income": np.exp(0.6 * wealth)})
    X["region"] = np.array(list("abcd"))[region]
    X = X.assign(**{f"w{j}": normal() for j in range(9 * ("12" in case))})
    if "events" in case:
        return X, 1 * (rng.random(n_rows) < expit(0.5 * age - 2.8)), None
    noise = NOISES[case](rng, n_rows) if case in NOISES else normal()
    return X, t + 0.5 * m + 0.7 * age + 0.5 * X["income"] + noise, clusters


@cache
def slope_for_99(case: str) -> float:
    """Return the interaction at which the right linear test has a power of 99%."""
    n_rows, _, column = CASES[case]
    X, _, _ = simulate(case, 200_000, np.random.default_rng(0))
    others = pd.get_dummies(X, dtype=float).to_numpy()
    product = (X["t"] * X[column]).to_numpy()
    rest = product - others @ np.linalg.lstsq(others, product)[0]
    return (ndtri(0.975) + ndtri(0.99)) / (rest.std() * n_rows**0.5)


def one_data_set(case: str, seed: int) -> list[float]:
    """Return the p-values along the mediator, `age` and `region`; of `heterogeneity`.

    Then come those of its `calibration` and its `autoc`.
    """
    n_rows, _, column = CASES[case]
    rng = np.random.default_rng([list(CASES).index(case), seed])
    X, y, clusters = simulate(case, n_rows, rng)
    if column:
        y = y + slope_for_99(case) * X["t"] * X[column]
    cate = MutatisMutandisCATE(treatment="t", mediators=["m"])
    with warnings.catch_warnings(action="ignore"):
        study = cross_fit(cate, X, y, clusters=clusters, n_repeats=1)
        found = [study.effect_curve(along) for along in ("m", "age", "region")]
        found.append(study.heterogeneity())
    return [*(one.flat_p_value for one in found), *found[-1].p_value[:2]]


def table() -> str:
    rows = []
    for case, (n_rows, count, _) in CASES.items():
        found = np.array(run_all(one_data_set, [(case, k) for k in range(count)]))
        rates = 100 * (found < 0.05).mean(axis=0)
        rows.append([case, f"{n_rows:,}", str(count), *(f"{r:.1f}" for r in rates)])
    header = ["design", "rows", "data sets", "along the mediator", "along `age`"]
    header += ["along `region`", "`heterogeneity`", "`calibration`", "`autoc`"]
    return (
        f"{markdown(header, rows)}\n\nThe percent of p-values under 0.05: the "
        "`flat_p_value` of three curves and of `heterogeneity`, then the tests that "
        "its two statistics are 0. In the first five designs the effect is constant, "
        "and the Monte Carlo error is 1.5 points. In the others it rises along a line, "
        "whose least-squares test has a power of 99% if it is told the column. The "
        "mediator depends on `age`, so a rise with one shows along the other too. The "
        "folds are drawn once."
    )
