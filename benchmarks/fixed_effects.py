"""Sites as a confounder and as `clusters`: ``python -m benchmarks fixed_effects``."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.model_selection import GroupKFold

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import MutatisMutandisCATE, average_effects

N_DATA_SETS, N_FOR_A_CONTROL = 400, 40
# The clusters, the rows in each, and the deviation of the effect between clusters.
DESIGNS = {
    "30 sites of 200 rows": (30, 200, 0.0),
    "30 sites whose effects differ": (30, 200, 0.5),
    "300 people with 10 rows each": (300, 10, 0.0),
}


def one_data_set(design: str, seed: int, whole: bool) -> list[float]:
    """Return the estimate, its error, whether it covers, and its relative width."""
    n_sites, size, deviation = DESIGNS[design]
    rng, site = np.random.default_rng([n_sites, seed]), np.arange(n_sites).repeat(size)
    cause, level, gain = rng.normal(size=(3, n_sites))[:, site]
    x, noise = rng.normal(size=(2, len(site)))
    t = 1 * (cause + 0.3 * x + rng.logistic(size=len(site)) > 0)
    y = t * (1 + deviation * gain) + x + 2 * cause + level + noise
    X = pd.DataFrame({"t": t, "x": x, "site": pd.Categorical(site)})
    cate = MutatisMutandisCATE(treatment="t", mediators=[])
    cv = GroupKFold() if whole else 5
    with warnings.catch_warnings(action="ignore"):
        table = average_effects(cate, X, y, clusters=site, cv=cv, n_repeats=1)
    within = pd.DataFrame({"t": t, "x": x, "y": y})
    within -= within.groupby(site).transform("mean")
    ols = sm.OLS(within.y, within[["t", "x"]]).fit(
        cov_type="cluster", cov_kwds={"groups": site}, use_t=True
    )
    low, high = table.low[0], table.high[0]
    width = (high - low) / np.ptp(ols.conf_int().loc["t"])
    return [table.estimate[0], table.standard_error[0], low < 1 < high, width]


def table() -> str:
    runs = [(name, name, N_DATA_SETS, False) for name in DESIGNS]
    first, rows = next(iter(DESIGNS)), []
    runs.append(("*control:* folds of whole sites", first, N_FOR_A_CONTROL, True))
    for label, design, count, whole in runs:
        tasks = [(design, seed, whole) for seed in range(count)]
        estimate, error, covers, width = np.transpose(run_all(one_data_set, tasks))
        cells = [f"{estimate.mean():.3f}", f"{error.mean() / estimate.std():.2f}"]
        cells += [f"{100 * covers.mean():.1f}", f"{width.mean():.2f}"]
        rows.append([label, str(count), *cells])
    header = ["design", "data sets", "mean estimate", "SE / spread", "covered, %"]
    header.append("width / that of least squares")
    return (
        f"{markdown(header, rows)}\n\nThe effect is 1, and the folds are drawn once. "
        "Least squares has fixed effects and clustered errors. The Monte Carlo error "
        f"of a coverage is {100 * (0.95 * 0.05 / N_DATA_SETS) ** 0.5:.1f} points."
    )
