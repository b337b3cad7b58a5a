"""The coverage of `distribution_effects`: ``python -m benchmarks distributions``."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr
from scipy.stats import poisson
from sklearn.linear_model import LogisticRegression

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import MutatisMutandisCATE, cross_fit

DATA_SETS = {500: 200, 5_000: 100}
RANKS = np.arange(1, 20) / 20
N_CLUSTERS = 100


def skewed(t, index, noise):
    return np.exp(0.6 * index + (0.6 + 0.2 * t) * noise)


def rounded(t, index, noise):
    """Wages, of which all are in whole units and the higher ones in fives."""
    wage = 10 * skewed(t, index, noise)
    return np.where(wage > 20, 5 * np.round(wage / 5), np.round(wage))


OUTCOMES = {
    "normal, wider if treated": lambda t, index, noise: index + (1 + t / 2) * noise,
    "log-normal": skewed,
    "heavy tails": lambda t, index, noise: index + np.sinh(1.2 * noise),
    "log-normal, with clusters and weights": skewed,
    "log-normal, with a wrong propensity": skewed,
    "rounded wages": rounded,
    "counts": lambda t, index, noise: poisson.ppf(ndtr(noise), 3 * np.exp(index / 3)),
    "costs with 40% zeros": lambda t, i, noise: (skewed(t, i, noise) - 1).clip(0),
}


def simulate(name: str, n_rows: int, seed, n_clusters: int | None = None):
    """Return X, the arguments of `cross_fit`, and the outcome under each regime."""
    rng, options = np.random.default_rng(seed), {}
    age, drift, noise = rng.normal(size=(3, n_rows))
    region = rng.integers(3, size=n_rows)
    if "clusters" in name:
        cluster = rng.integers(n_clusters := n_clusters or N_CLUSTERS, size=n_rows)
        noise = 0.8 * noise + 0.6 * rng.normal(size=n_clusters)[cluster]
        options = {"clusters": cluster, "sample_weight": rng.uniform(1, 3, n_rows)}
    lean = np.abs(age).clip(max=2) - 0.8 if "wrong" in name else 0.7 * age
    t = rng.random(n_rows) < expit(lean + 0.4 * (region - 1))

    def mediator(t):
        return 0.6 * t + 0.4 * age + drift

    def outcome(t, b):
        index = 0.4 * t + 0.5 * mediator(b) + 0.6 * np.tanh(age) + 0.3 * (region == 2)
        return OUTCOMES[name](t, index, noise)

    regions = np.array(["north", "south", "west"])[region]
    X = pd.DataFrame({"t": 1 * t, "x": mediator(t), "age": age, "region": regions})
    return X, options, [outcome(0, 0), outcome(1, 1), outcome(1, 0)]


def parts(control, treated, crossed) -> np.ndarray:
    """Return the five statistics, in the order of a table."""
    gaps = treated - control, crossed - control, treated - crossed
    return np.array([*gaps, control, treated])


def inequality(y: np.ndarray) -> np.ndarray:
    ranks = (np.arange(len(y)) + 0.5) / len(y)
    gini = np.sort(y) @ (2 * ranks - 1) / y.sum()
    return np.array([y.var(), np.ptp(np.quantile(y, [0.1, 0.9], method="lower")), gini])


@cache
def truth(name: str) -> tuple[np.ndarray, ...]:
    """Return the table by quantile, values for `at`, their table, and inequality's."""
    laws = simulate(name, 2_000_000, 0, n_clusters=2_000_000)[2]
    quantiles = parts(*(np.quantile(y, RANKS, method="lower") for y in laws))
    at = np.unique(np.quantile(laws[:2], RANKS[1::2], method="lower"))
    chances = parts(*(np.sort(y).searchsorted(at, "right") / len(y) for y in laws))
    return quantiles, at, chances, parts(*map(inequality, laws))[:3].T


def judge(result, true: np.ndarray) -> list[np.ndarray]:
    """Return for each statistic the share that is covered, and whether a band holds."""
    ends = result.low, result.high, result.band_low, result.band_high
    low, high, *band = np.reshape(ends, (4, *true.shape))
    in_band = (band[0] <= true) & (true <= band[1])
    return [((low <= true) & (true <= high)).mean(axis=1), in_band.all(axis=1)]


def one_data_set(name: str, n_rows: int, seed: int) -> dict[str, np.ndarray]:
    place = list(OUTCOMES).index(name)
    X, options, laws = simulate(name, n_rows, [n_rows, place, seed])
    quantiles, at, chances, measures = truth(name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cate = MutatisMutandisCATE(treatment="t", mediators=["x"])
        if "wrong" in name:  # It is straight in age, and the truth is U-shaped.
            X = pd.get_dummies(X, dtype=float)
            cate.set_params(propensity=LogisticRegression())
        y = np.where(X.t, laws[1], laws[0])
        study = cross_fit(cate, X, y, n_repeats=1, **options)
        caught.clear()
        result = study.distribution_effects()
        by_value = study.distribution_effects(at=at)
    low, high = np.reshape([result.inequality.low, result.inequality.high], (2, -1, 3))
    covered = np.full(3, np.nan)
    true = measures[: len(low)]
    covered[: len(low)] = ((low <= true) & (true <= high)).mean(axis=1)
    return {
        "quantiles": np.array(judge(result, quantiles)),
        "at": np.array(judge(by_value, chances)),
        "inequality": covered,
        "width": (result.high - result.low)[: len(RANKS)],
        "error": result.estimate[: len(RANKS)] - quantiles[0],
        "warns": np.array(bool(caught)),
    }


def percents(shares: np.ndarray) -> str:
    return " / ".join("-" if np.isnan(x) else f"{100 * x:.0f}" for x in shares)


def table() -> str:
    rows = []
    for n_rows, count in DATA_SETS.items():
        for name in OUTCOMES:
            found = run_all(one_data_set, [(name, n_rows, k) for k in range(count)])
            mean = {key: np.mean([f[key] for f in found], axis=0) for key in found[0]}
            spread = np.std([f["error"] for f in found], axis=0).mean()
            cells = [own[:3] for key in ("quantiles", "at") for own in mean[key]]
            both = np.array([mean["quantiles"], mean["at"]])
            curves = both[..., 3:].mean(axis=(0, 2))
            texts = map(percents, [*cells, curves, mean["inequality"]])
            width = f"{mean['width'].mean():.2f} ({3.92 * spread:.2f})"
            rows.append([name, f"{n_rows:,}", *texts, width])
    header = ["outcome", "rows", "quantiles", "their bands", "`at`", "their bands"]
    header += ["groups' curves / bands", "variance / q90-q10 / Gini", "width"]
    counts = " and ".join(f"{count} of {n:,} rows" for n, count in DATA_SETS.items())
    return (
        f"{markdown(header, rows)}\n\nThe percent of 95% intervals and bands that hold "
        "the truth, for `effect` / `direct` / `indirect`: at the 19 default quantiles, "
        "and `at` the deciles of the outcome. The next two columns pool the "
        "statistics. The width is the mean for `effect` at those quantiles; in "
        "brackets is 3.92 times the spread of its estimates. Each outcome has a "
        f"mediator and two confounders, and these data sets: {counts}. The folds are "
        "drawn once."
    )
