"""`average_effects` with wrong models: ``python -m benchmarks robustness``."""

import warnings

import numpy as np
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from benchmarks._designs import PARTS, simulate, truth
from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import MutatisMutandisCATE, QuantileTransport, average_effects

DESIGN, N_ROWS, N_DATA_SETS = "interactions", 10_000, 30
# Straight lines in the mediators alone, where the truth has confounders and products.
LINES = make_pipeline(
    make_column_transformer(("passthrough", ["normal", "second"])), LinearRegression()
)
# The map ignores the confounders, so the plain average depends on the propensity.
CONSTANT = {"propensity": DummyClassifier(), "transport": QuantileTransport()}
CASES = {
    "none": {},
    "the outcome model": {"estimator": LINES},
    "the propensity": CONSTANT,
    "both": {"estimator": LINES, **CONSTANT},
}


def one_data_set(case: str, seed: int) -> np.ndarray:
    """Return the robust estimates, the plain ones, and whether the truth is covered."""
    X, y, mediators, _ = simulate(DESIGN, N_ROWS, seed)
    estimator = MutatisMutandisCATE(treatment="t", mediators=mediators, **CASES[case])
    with warnings.catch_warnings(action="ignore"):
        result = average_effects(estimator, X, y)
        plain = estimator.fit(X, y).decompose(X)
    true = truth(DESIGN)[:3]
    hits = (result.low[:3] <= true) & (true <= result.high[:3])
    return np.array([result.estimate[:3], [plain[p].mean() for p in PARTS], hits])


def table() -> str:
    true, rows = truth(DESIGN)[:3], []
    for case in CASES:
        found = run_all(one_data_set, [(case, seed) for seed in range(N_DATA_SETS)])
        robust, plain, hits = np.mean(found, axis=0)
        biases = [100 * (mean - true) / true[0] for mean in (robust, plain)]
        cells = [" / ".join(f"{x:+z.1f}" for x in bias) for bias in biases]
        rows.append([case, *cells, " / ".join(f"{100 * x:.0f}" for x in hits)])
    header = ["what is wrong", "bias of `average_effects`, %"]
    header += ["*control:* bias of the mean of `decompose`, %", "covered, %"]
    return (
        f"{markdown(header, rows)}\n\nEach cell is `effect` / `direct` / `indirect`, "
        f"over {N_DATA_SETS} data sets of {N_ROWS:,} rows from the design with "
        "interactions. Biases are in percent of the true effect."
    )
