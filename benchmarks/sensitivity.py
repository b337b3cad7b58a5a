"""Sensitivity under planted causes: ``python -m benchmarks sensitivity``.

Target: each analysis takes at most 3 times as long as `average_effects`.
"""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks._designs import hidden_cause, planted_rho
from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import (
    MutatisMutandisCATE,
    average_effects,
    confounding_sensitivity,
    map_sensitivity,
)

N_ROWS, N_DATA_SETS = 2_000, 100


def analyse(X, y, mediators):
    cate = MutatisMutandisCATE(treatment="t", mediators=mediators)
    with warnings.catch_warnings(action="ignore"):
        return confounding_sensitivity(cate, X, y)


def under_a_cause(is_worst: bool, seed: int) -> list[float]:
    X, y, strengths = hidden_cause(N_ROWS, seed, is_worst)
    bounds = analyse(X, y, []).effect_bounds(*np.transpose([(0, 0), strengths]))
    return [1, *bounds.lower, *((bounds.low <= 1) & (bounds.high >= 1))]


def under_a_rho(rho: float, is_bent: bool, seed: int) -> list[float]:
    X, y, truth = planted_rho(N_ROWS, seed, rho, is_bent)
    found = analyse(X, y, ["m"]).indirect_at([0, rho])
    return [truth, *found.estimate, *((found.low <= truth) & (truth <= found.high))]


CASES = {
    "the worst cause of treatment and outcome": (under_a_cause, True),
    "a milder one": (under_a_cause, False),
    "rho = 0.5, linear outcome": (under_a_rho, 0.5, False),
    "rho = -0.4, nonlinear outcome": (under_a_rho, -0.4, True),
}


def times() -> str:
    X = pd.read_csv(Path(os.environ["OTCATE_TEST_DATA"], "births2014.csv.gz"))
    y, seconds = X.pop("cesarean"), []
    X = X.drop(columns="gestation_weeks")  # Smoking may change it, too.
    cate = MutatisMutandisCATE(
        treatment="smoker", mediators=["birth_weight", "weight_gain"]
    )
    with warnings.catch_warnings(action="ignore"):
        cate.fit(X, y)
        for work, *data in [
            (average_effects, X, y),
            (confounding_sensitivity, X, y),
            (map_sensitivity, X),
        ]:
            start = time.process_time()
            work(cate, *data)
            seconds.append(time.process_time() - start)
    return (
        f"On {len(X):,} real births with six confounders, `confounding_sensitivity` "
        f"takes {seconds[1] / seconds[0]:.1f} times as long as `average_effects`, and "
        f"`map_sensitivity` {seconds[2] / seconds[0]:.1f} times."
    )


def published() -> str:
    folder = Path(os.environ["OTCATE_TEST_DATA"])
    jobs, darfur = (pd.read_csv(folder / f"{n}.csv.gz") for n in ("jobs", "darfur"))
    names = ["treat", "job_seek", "depress1", "econ_hard", "sex", "age", "occp"]
    names += ["marital", "nonwhite", "educ", "income"]
    X, rho = pd.get_dummies(jobs[names], drop_first=True, dtype=float), []
    with warnings.catch_warnings(action="ignore"):
        for propensity in (LogisticRegression(max_iter=2_000), None):
            cate = MutatisMutandisCATE(
                LinearRegression(),
                treatment="treat",
                mediators=["job_seek"],
                propensity=propensity,
            )
            rho.append(confounding_sensitivity(cate, X, jobs["depress2"]).rho_at_zero)
        names = ["directlyharmed", "village", "female", "age", "farmer_dar"]
        names += ["herder_dar", "pastvoted", "hhsize_darfur"]
        cate = MutatisMutandisCATE(treatment="directlyharmed", mediators=[])
        found = confounding_sensitivity(cate, darfur[names], darfur["peacefactor"])
    return (
        f"On JOBS II, `rho_at_zero` is {rho[0]:.2f} with linear models, and "
        f"{rho[1]:.2f} if only the outcome models are linear; `medsens` gives -0.2. "
        f"Darfur's robustness value is {found.robustness_value:.3f}. sensemakr gives "
        "0.139, for [another quantity](method.md#a-confounder-of-the-treatment-and-the-"
        "outcome)."
    )


def table() -> str:
    rows = []
    for name, (function, *options) in CASES.items():
        found = run_all(function, [(*options, seed) for seed in range(N_DATA_SETS)])
        truth, plain, corrected, *covered = np.mean(found, axis=0)
        values = (f"{value:.2f}" for value in (truth, plain, corrected))
        rows.append([name, *values, *(f"{100 * share:.1f}" for share in covered)])
    header = ["planted", "truth", "plain estimate", "lower bound, or `indirect_at`"]
    header += ["*control:* plain interval covers, %", "limits cover, %"]
    return (
        f"{markdown(header, rows)}\n\nEach line is the mean of {N_DATA_SETS} data sets "
        f"of {N_ROWS:,} rows, analysed at the true strength.\n\n{published()}"
        f"\n\n{times()}"
    )
