"""`effect_curve` on awkward designs: ``python -m benchmarks harder_curves``."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri
from sklearn.linear_model import LinearRegression

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from benchmarks.curves import judge, local_means
from otcate import MutatisMutandisCATE, cross_fit

N_ROWS, N_DATA_SETS = 1_500, 100
CASES = ["two modes in the mediator", "a binary mediator that stays", "little noise"]
CASES += ["a wrong outcome model", "2% events", "40 clusters", "weights; the treated"]


def mediator(case, t, w, e):
    if "two modes" in case:
        low, u = expit(-0.7 * t - w), ndtr(e)
        within = np.where(u < low, u / low, (u - low) / (1 - low))
        return 2.0 * (u >= low) + 0.4 * ndtri(0.01 + 0.98 * within)
    return 1.0 * (w / 2 + e > 0) if "binary" in case else 0.5 * t + w / 2 + e


def outcome(case, t, m, w):
    if "events" in case:
        return expit(0.4 * (t + m + w) - 4.5)
    return t * (1 + np.sin(w)) + m + 0.3 * m**2 + np.abs(w)


@cache
def true_curves(case: str) -> list[tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    w, e = rng.normal(size=(2, 4_000_000))
    if "treated" in case:
        w, e = np.array([w, e])[:, rng.random(len(w)) < expit(0.6 * w)]
    m0, m1 = (mediator(case, t, w, e) for t in (0, 1))
    y00, y10, y11 = (outcome(case, t, m, w) for t, m in [(0, m0), (1, m0), (1, m1)])
    return [local_means(x, (y11 - y00, y10 - y00, y11 - y10)) for x in (m0, w)]


def one_data_set(case: str, seed: int) -> np.ndarray:
    rng, options = np.random.default_rng([CASES.index(case), seed]), {}
    w, e, noise = rng.normal(size=(3, 3 * N_ROWS))
    if "weights" in case:
        weight = 1.0 + (w > 0) + (e + noise > 0)
        kept = np.flatnonzero(rng.random(len(w)) < 1 / weight)[:N_ROWS]
        options["sample_weight"] = weight[kept]
    else:
        kept = np.arange(N_ROWS)
    w, e, noise = w[kept], e[kept], noise[kept]
    if "clusters" in case:  # The confounder is the cluster's, as is some of the noise.
        own = options["clusters"] = kept % 40
        w, slope = w[own], 0.3 * rng.normal(size=40)[own]
    t = 1 * (rng.random(N_ROWS) < expit(0.6 * w))
    mean = outcome(case, t, m := mediator(case, t, w, e), w)
    y = mean + noise * (0.1 if "noise" in case else 1)
    y = y + t * slope if "clusters" in case else y
    y = 1 * (ndtr(noise) < mean) if "events" in case else y
    model = LinearRegression() if "wrong" in case else None
    cate = MutatisMutandisCATE(model, treatment="t", mediators=["m"])
    X, target = pd.DataFrame({"t": t, "m": m, "w": w}), "all"
    target = "treated" if "treated" in case else target
    with warnings.catch_warnings(action="ignore"):
        study = cross_fit(cate, X, y, n_repeats=1, **options)
        curves = [study.effect_curve(along, target=target) for along in ("m", "w")]
    pairs = zip(curves, true_curves(case), strict=True)
    return np.array([judge(curve, *true) for curve, true in pairs])


def table() -> str:
    rows = []
    for case in CASES:
        found = run_all(one_data_set, [(case, seed) for seed in range(N_DATA_SETS)])
        rates = 100 * np.mean(found, axis=0).swapaxes(1, 2).reshape(4, -1)
        rows.append([case, *(" / ".join(f"{r:.0f}" for r in own) for own in rates)])
    header = [
        "design",
        "mediator: intervals",
        "bands",
        "confounder: intervals",
        "bands",
    ]
    return (
        f"{markdown(header, rows)}\n\nThe same percents, from {N_DATA_SETS} data sets "
        f"of {N_ROWS:,} rows each. The Monte Carlo error is about 2 points for a band."
    )
