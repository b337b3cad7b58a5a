"""Confounding that no sum of curves holds: ``python -m benchmarks hidden``.

Target: a bias under 0.06, or a warning.
"""

import warnings

import numpy as np

from benchmarks._docs import markdown
from benchmarks._hidden import DESIGNS, confound
from benchmarks._runs import run_all
from otcate import GAMRegressor, MutatisMutandisCATE, average_effects

N_ROWS, N_SAMPLES = 5_000, 10


def one_sample(design: str, seed: int) -> list[float]:
    """Return the error of each method, and whether it gave a hidden bias."""
    rng = np.random.default_rng(seed)
    W, added = DESIGNS[design](rng, N_ROWS)
    X, y = confound(W, added, rng)
    oracle = np.linalg.lstsq(np.column_stack([X.t, added, np.ones(N_ROWS)]), y)[0][0]
    default, plain = (
        MutatisMutandisCATE(model, treatment="t", mediators=[])
        for model in (None, GAMRegressor(lam="reml"))
    )
    with warnings.catch_warnings(action="ignore"):
        table = average_effects(default, X, y, n_repeats=1)
        found = [(table.estimate[0], table.diagnostics)]
        found += [
            (m.fit(X, y).predict(X).mean(), m.diagnostics_) for m in (default, plain)
        ]
    return [
        value
        for estimate, checks in found
        for value in (estimate - oracle, "hidden bias" in checks.check[~checks.passed])
    ]


def table() -> str:
    rows = []
    for design in DESIGNS:
        found = run_all(one_sample, [(design, seed) for seed in range(N_SAMPLES)])
        pairs = np.mean(found, axis=0).reshape(-1, 2)
        rows.append([design, *(f"{b:+z.3f}, {N_SAMPLES * w:.0f}" for b, w in pairs)])
    header = ["confounding", "`average_effects`", "mean of `predict`"]
    header += ["*control:* the same with curves alone"]
    return (
        f"{markdown(header, rows)}\n\nEach cell is the bias, and in how many of "
        f'{N_SAMPLES} samples the check "hidden bias" failed. The effect is 1, with a '
        f"standard error of 0.03 on {N_ROWS:,} rows. The bias is the mean difference "
        "from least squares on the true confounding. "
        "`average_effects` has one repeat."
    )
