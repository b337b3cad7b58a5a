"""`average_effects` beside DoubleML: ``python -m benchmarks double_ml``.

Target: at most 0.7 of its error.
"""

import warnings

import numpy as np
import pandas as pd
from doubleml import DoubleMLData, DoubleMLIRM
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold

from benchmarks._designs import DESIGNS, simulate, truth
from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import MutatisMutandisCATE, average_effects, confounding_sensitivity

N_ROWS, N_DATA_SETS = 2_000, 10
STRENGTH = 0.05


def their_model(X, y, learners=None, **options) -> DoubleMLIRM:
    """Return an unfitted model, by default with LightGBM. Text becomes dummies."""
    quiet = {"verbose": -1, "n_jobs": 1}
    learners = learners or (LGBMRegressor(**quiet), LGBMClassifier(**quiet))
    frame = pd.get_dummies(X, drop_first=True, dtype=float).assign(y=np.asarray(y))
    return DoubleMLIRM(DoubleMLData(frame, "y", "t"), *clone(learners), **options)


def agreement(target: str) -> dict[str, tuple[float, float]]:
    """Return our numbers and theirs, with the same learners and folds."""
    X, y, mediators, _ = simulate("skewed and bounded", 5_000, 0)
    X = pd.get_dummies(X.drop(columns=mediators), drop_first=True, dtype=float)
    X["income"] = np.log(X["income"])  # The two cap extreme weights by different rules.
    learners = LinearRegression(), LogisticRegression(max_iter=2_000)
    folds = list(KFold(5, shuffle=True, random_state=0).split(X))
    cate = MutatisMutandisCATE(
        learners[0], treatment="t", mediators=[], propensity=learners[1]
    )
    ours = confounding_sensitivity(
        cate, X, y, cv=folds, target=target, benchmarks=["age"]
    )
    theirs = their_model(X, y, learners, score="ATE" if target == "all" else "ATTE")
    theirs.set_sample_splitting(folds).fit()
    # Its limits are one-sided.
    found = theirs.sensitivity_analysis(STRENGTH, STRENGTH, level=0.975)
    found, known = found.sensitivity_params, theirs.sensitivity_benchmark(["age"])
    bounds = ours.effect_bounds(STRENGTH, STRENGTH)
    return {
        "`effect`": (ours.averages.estimate[0], theirs.coef[0]),
        "its standard error": (ours.averages.standard_error[0], theirs.se[0]),
        "lower bound": (bounds.lower, found["theta"]["lower"][0]),
        "its confidence limit": (bounds.low, found["ci"]["lower"][0]),
        "`robustness_value`": (ours.robustness_value, found["rv"][0]),
        "`robustness_limit`": (ours.robustness_limit, found["rva"][0]),
        "benchmark's `outcome_r2`": (ours.benchmarks.outcome_r2[0], known.cf_y.iloc[0]),
        "benchmark's `treatment_r2`": (
            ours.benchmarks.treatment_r2[0],
            known.cf_d.iloc[0],
        ),
    }


def errors(name: str, seed: int) -> np.ndarray:
    """Return both errors of `effect`, adjusted for the confounders alone."""
    X, y, mediators, _ = simulate(name, N_ROWS, seed)
    X = X.drop(columns=mediators)
    np.random.seed(seed)  # noqa: NPY002  (DoubleML draws its folds from this.)
    with warnings.catch_warnings(action="ignore"):
        ours = average_effects(MutatisMutandisCATE(treatment="t", mediators=[]), X, y)
        theirs = their_model(X, y).fit()
    return np.array([ours.estimate[0], theirs.coef[0]]) - truth(name)[0]


def table() -> str:
    with warnings.catch_warnings(action="ignore"):
        found = [agreement(target) for target in ("all", "treated")]
    rows = [
        [name, *(f"{value:.4f}" for each in found for value in each[name])]
        for name in found[0]
    ]
    header = ["", "otcate", "DoubleML", "otcate, on the treated", "DoubleML"]
    ratios = []
    for k, name in enumerate(DESIGNS):
        tasks = [(name, 100 * k + seed) for seed in range(N_DATA_SETS)]
        ours, theirs = np.linalg.norm(run_all(errors, tasks), axis=0)
        ratios.append(ours / theirs)
    return (
        f"{markdown(header, rows)}\n\nBoth have the same linear learners and folds, on "
        f"5,000 rows with no extreme weight. The bounds are for strengths of "
        f"{STRENGTH}.\n\nWith all defaults "
        f"on {N_ROWS:,} rows, our root mean squared error is {np.mean(ratios):.2f} of "
        "that of `DoubleMLIRM` with LightGBM. That is the "
        f"mean over the nine designs ({min(ratios):.2f} to {max(ratios):.2f}), with "
        f"{N_DATA_SETS} data sets each."
    )
