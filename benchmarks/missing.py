"""Bias and coverage with missing values: ``python -m benchmarks missing``."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from benchmarks.distributions import percents
from otcate import MutatisMutandisCATE, average_effects

N_DATA_SETS, N_FOR_CONTROLS, N_IMPUTATIONS = 150, 100, 10


class Design(NamedTuple):
    """The kinds of the columns, the share that each lacks, and the number of rows."""

    confounder: str = "normal"
    mediator: str = "normal"
    outcome: str = "normal"
    share: float = 0.3
    n_rows: int = 1_000
    n_clusters: int = 0
    lost_tail: bool = False


DESIGNS = {
    "normal columns, 10% missing": Design(share=0.1),
    "normal columns, 40% missing": Design(share=0.4),
    "skewed columns": Design("skewed", "skewed", "skewed"),
    "binary columns": Design("binary", "binary", "binary"),
    "counts": Design("count", "count", "count"),
    "text confounder and mediator": Design("text", "text"),
    "a mediator with zeros, a bent outcome": Design("normal", "zeros", "bent"),
    "a skewed mediator whose tail is lost": Design(mediator="skewed", lost_tail=True),
    "a count mediator whose tail is lost": Design(mediator="count", lost_tail=True),
    "300 rows": Design(n_rows=300),
    "50 clusters, treated whole": Design(n_clusters=50),
}


def _labels(scores: np.ndarray, u: np.ndarray) -> np.ndarray:
    chances = np.exp(np.outer([0, 1, -0.7], scores))
    return (chances.cumsum(axis=0) / chances.sum(axis=0) < u).sum(axis=0)


def _draw(kind: str, score: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return a column that rises with `score`, and the number by which it acts."""
    from scipy.stats import norm, poisson

    u = norm.cdf(noise)
    if kind == "text":
        codes = _labels(score, u)
        return np.array(["a", "b", "c"], object)[codes], np.array([0, 1, -1])[codes]
    x = {
        "normal": lambda: score + noise,
        "skewed": lambda: np.exp(0.6 * (score + noise)),
        "binary": lambda: 1.0 * (u < expit(1.5 * score - 0.3)),
        "count": lambda: poisson.ppf(u, np.exp(0.5 + 0.4 * score)),
        "zeros": lambda: (score + noise > 0) * np.exp(0.4 * (score + noise)),
    }[kind]()
    return x, x * {"binary": 1.5, "count": 0.6}.get(kind, 1)


def simulate(design: Design, n_rows: int, seed):
    """Return the complete data, the clusters, and each regime's mean outcome."""
    rng = np.random.default_rng(seed)
    age, of_w, of_m, of_y, of_t = rng.normal(size=(5, n_rows))
    w, by_w = _draw(design.confounder, 0.4 * age, of_w)
    centred = by_w - {"normal": 0, "text": 0}.get(design.confounder, 1)
    t = rng.logistic(size=n_rows) < 0.4 * age + 0.5 * np.tanh(centred)
    clusters, shared = None, 0
    if design.n_clusters:
        clusters = np.arange(n_rows) // (design.n_rows // design.n_clusters)
        t, shared = of_t[clusters] > 0, 0.6 * rng.normal(size=n_rows)[clusters]

    def mediator(t):
        return _draw(
            design.mediator, 0.6 * t + 0.3 * age + 0.3 * np.tanh(centred), of_m
        )

    def mean(t, x):
        score = 0.4 * t + (0.5 + 0.4 * t) * x + 0.5 * centred + 0.3 * age
        return {
            "binary": expit(score - 1),
            "count": np.exp(0.25 * score),
            "bent": score + 0.3 * centred**2 + 0.5 * np.sqrt(np.abs(x)),
        }.get(design.outcome, score)

    m, by_m = mediator(t)
    y = mean(t, by_m)
    if design.outcome == "binary":
        y = 1.0 * (rng.random(n_rows) < y)
    elif design.outcome == "count":
        y = 1.0 * rng.poisson(y)
    else:
        y += shared + (np.exp(0.7 * of_y) if design.outcome == "skewed" else of_y)
    regimes = [mean(a, mediator(b)[1]).mean() for a, b in [(0, 0), (1, 1), (1, 0)]]
    data = pd.DataFrame({"t": 1 * t, "age": age, "w": w, "m": m, "y": y})
    return data, clusters, regimes


def hide(data: pd.DataFrame, share: float, seed) -> pd.DataFrame:
    """Remove that share of `w`, `m` and `y`, by chances that depend on what stays.

    The outcome goes by the treatment and age. The others go by those, and by the
    outcome where it stays.
    """
    rng, data = np.random.default_rng(seed), data.copy()

    def lose(column: str, score: pd.Series) -> None:
        shift = brentq(lambda s: expit(score + s).mean() - share, -20, 20)
        data.loc[rng.random(len(data)) < expit(score + shift), column] = None

    lose("y", 0.6 * data.t + 0.6 * data.age)
    high = ((data.y.rank(pct=True) - 0.5) * 12**0.5).fillna(0)
    lose("m", high * (0.3 + 0.7 * data.t) - 0.4 * data.t)
    lose("w", 0.7 * high * (1 - data.t) + 0.4 * data.age)
    return data


def with_a_lost_tail(kind: str, n_rows: int, rng) -> tuple[pd.DataFrame, pd.Series]:
    """Return X and y, which has no direct effect. High mediators are mostly `lost`."""
    age, noise, error = rng.normal(size=(3, n_rows))
    t = 1 * (age / 2 + rng.logistic(size=n_rows) > 0)
    scale = np.exp(0.5 * t + 0.3 * age)
    m = scale * np.exp(0.7 * noise)
    if kind == "count":
        m = 1.0 * rng.negative_binomial(2, 2 / (2 + 1.6 * scale))
    y = m * (0.5 if kind == "count" else 1) + age + error
    lost = rng.random(n_rows) < expit(1.5 * (y - y.mean()) / y.std() - 1)
    return pd.DataFrame({"t": t, "m": m, "age": age, "lost": lost}), pd.Series(y)


@cache
def truth(design: Design) -> np.ndarray:
    if design.lost_tail:
        mean = 0.8 if design.mediator == "count" else np.exp(0.7**2 / 2)
        return np.array([1, 0, 1]) * mean * np.exp(0.3**2 / 2) * np.expm1(0.5)
    control, treated, crossed = simulate(design, 1_000_000, 0)[2]
    return np.array([treated - control, crossed - control, treated - crossed])


def filled_once(data: pd.DataFrame) -> pd.DataFrame:
    """Fill in each column's mean; or its commonest value, if it has few."""
    usual = {k: x.mode()[0] if x.nunique() < 4 else x.mean() for k, x in data.items()}
    return data.fillna(usual)


def one_data_set(name: str, method: str, seed: int) -> np.ndarray:
    """Return the errors of the three effects, and whether their intervals cover."""
    design = DESIGNS[name]
    if design.lost_tail:
        rng, clusters = np.random.default_rng([1, seed]), None
        whole, y = with_a_lost_tail(design.mediator, design.n_rows, rng)
        lost, whole["y"] = whole.pop("lost"), y
        data = whole.assign(m=whole.m.mask(lost))
    else:
        whole, clusters, _ = simulate(design, design.n_rows, [1, seed])
        data = hide(whole, design.share, [2, seed])
    data = {"whole": whole, "dropped": data.dropna(), "once": filled_once(data)}.get(
        method, data
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = average_effects(
            MutatisMutandisCATE(treatment="t", mediators=["m"]),
            data.drop(columns="y"),
            data.y,
            clusters=None if clusters is None else clusters[data.index],
            missing="impute",
            n_imputations=N_IMPUTATIONS,
            n_repeats=1,
            random_state=seed,
        )
    true = truth(design)
    covers = (table.low[:3] <= true) & (true <= table.high[:3])
    rest = table.standard_error[:3], np.full(3, bool(caught))
    return np.array([table.estimate[:3] - true, covers, *rest])


def results(name: str, method: str, count: int) -> np.ndarray:
    tasks = [(name, method, k) for k in range(count)]
    return np.array(run_all(one_data_set, tasks)).swapaxes(0, 1)


def _decimals(values: np.ndarray) -> str:
    return " / ".join(f"{value:z.2f}" for value in values)


def table() -> str:
    rows = []
    for name in DESIGNS:
        errors, covers, sizes, warns = results(name, "imputed", N_DATA_SETS)
        whole, whole_covers, _, _ = results(name, "whole", N_DATA_SETS)
        spread = errors.std(axis=0)
        row = [name, _decimals(errors.mean(axis=0) / spread)]
        row += [_decimals((errors - whole).mean(axis=0) / spread)]
        row += [percents(covers.mean(axis=0)), percents(whole_covers.mean(axis=0))]
        row += [_decimals((sizes**2).mean(axis=0) ** 0.5 / spread)]
        row += [f"{100 * warns.mean():.0f}"]
        for method in "dropped", "once":
            row.append(percents(results(name, method, N_FOR_CONTROLS)[1].mean(axis=0)))
        rows.append(row)
    header = ["design", "bias", "of which from imputing", "coverage"]
    header += ["with no value missing", "error over spread", "warns"]
    header += ["complete rows", "filled in once"]
    return (
        f"{markdown(header, rows)}\n\nFor `effect` / `direct` / `indirect`, with "
        f"{N_IMPUTATIONS} imputations of each of {N_DATA_SETS} data sets. The bias is "
        "in units of the estimates' spread; the part from imputing is the gap to the "
        "estimate with no value missing. Coverage is the percent of 95% intervals that "
        "hold the truth. Chance moves a bias by about 0.08, and a coverage by 2 "
        "points, and the designs share their random numbers. "
        "Unless the design says otherwise, there are 1,000 rows, and the "
        "confounder, the mediator and the outcome each lack 30% of their values. What "
        "is missing depends on the treatment, on a second confounder, and on the "
        "outcome where that is known. The outcome has a product of treatment and "
        "mediator. Where a tail is lost, there is no product, and only the mediator "
        "has gaps: nearly always if the outcome is high. The last two columns are the "
        f"coverage of the negative controls, on {N_FOR_CONTROLS} data sets."
    )
