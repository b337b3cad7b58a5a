"""A treatment with several levels: ``python -m benchmarks levels``."""

import time
import warnings

import numpy as np

from benchmarks._designs import DOSES, PARTS, doses, survey
from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import MutatisMutandisCATE, OneVsControl, average_effects

N_ROWS, N_DATA_SETS = 6_000, 200
BINARY = MutatisMutandisCATE(treatment="dose", control="none", mediators=["m"])


def one_data_set(seed: int) -> np.ndarray:
    """Return, for each level, the intervals of the parts, of a band and of its pair."""
    X, y, _ = doses(N_ROWS, seed)
    with warnings.catch_warnings(action="ignore"):
        result = average_effects(OneVsControl(BINARY), X, y)
        pairs = [X["dose"].isin(["none", level]) for level in DOSES[1:]]
        alone = [average_effects(BINARY, X[k], y[k], n_repeats=1) for k in pairs]
    ends = [result.low, result.high, result.band_low, result.band_high]
    ends = np.transpose(ends).reshape(len(pairs), -1, 4)
    own = [[[one.low[0], one.high[0]]] for one in alone]
    return np.hstack([ends[:, :3, :2], ends[:, :1, 2:], own])


def row_errors(n_rows: int) -> np.ndarray:
    X, _, truth = doses(20_000, 0)
    with warnings.catch_warnings(action="ignore"):
        fits = [OneVsControl(BINARY).fit(*doses(n_rows, k)[:2]) for k in (1, 2, 3)]
        errors = [fitted.predict(X) - truth["effect"] for fitted in fits]
    return np.sqrt(np.mean(np.square(errors), axis=(0, 1)))


def seconds(n_levels: int) -> float:
    X, y, _ = survey(40_000, 0, 4)
    X["t"] *= 1 + np.arange(len(X)) % (n_levels - 1)
    cate = OneVsControl(
        MutatisMutandisCATE(treatment="t", mediators=["first", "second"])
    )
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        cate.fit(X, y).predict(X)
    return time.process_time() - start


def table() -> str:
    parts = doses(4_000_000, 0)[2]
    truth = np.transpose(
        [parts[name].mean(axis=0) for name in (*PARTS, "effect", "effect")]
    )
    ends = np.array(run_all(one_data_set, [(k,) for k in range(1, N_DATA_SETS + 1)]))
    hits = (ends[..., 0] <= truth) & (truth <= ends[..., 1])
    shares, errors = 100 * hits.mean(axis=0), [row_errors(n) for n in (5_000, 100_000)]
    rows = [
        [
            level,
            " / ".join(f"{share:.1f}" for share in shares[k, :3]),
            f"{shares[k, 4]:.1f}",
            *(f"{error[k]:.3f}" for error in errors),
        ]
        for k, level in enumerate(DOSES[1:])
    ]
    header = ["dose", "`effect` / `direct` / `indirect` covered, %"]
    header += ["*control:* each pair alone, %", "error per row at 5,000 rows"]
    few, many = seconds(3), seconds(9)
    return (
        f"{markdown([*header, 'at 100,000'], rows)}\n\nCoverage is over {N_DATA_SETS} "
        f"data sets of {N_ROWS:,} rows (Monte Carlo error "
        f"{100 * (0.95 * 0.05 / N_DATA_SETS) ** 0.5:.1f} points). The band of `effect` "
        f"held at all doses at once in {hits[..., 3].all(axis=1).mean():.1%}. "
        "With four times as many levels to compare, `fit` and `predict` take "
        f"{many / few:.1f} times as long."
    )
