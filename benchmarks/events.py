"""False alarms with few events: ``python -m benchmarks events``."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import MutatisMutandisCATE, cross_fit

N_ROWS, N_DATA_SETS, EVENTS = 2_000, 400, (5, 15, 50)
SCALES = "difference", "ratio", "odds_ratio"


def one_data_set(n_events: int, seed: int) -> list[float]:
    """Return the p-values on each scale, then whether few events were warned of."""
    rng = np.random.default_rng([n_events, N_ROWS, seed])
    age, noise = rng.normal(size=(2, N_ROWS))
    t = rng.binomial(1, expit(0.5 * age - 1.8))
    risk = np.exp(0.4 * age)
    y = rng.binomial(1, (risk * n_events / (risk @ t)).clip(max=1))
    X = pd.DataFrame({"t": t, "m": 0.7 * t + 0.5 * age + noise, "age": age})
    cate, found = MutatisMutandisCATE(treatment="t", mediators=["m"]), []
    with warnings.catch_warnings(record=True, action="always") as caught:
        study = cross_fit(cate, X, y, n_repeats=1)
        for scale in SCALES:
            try:
                found += list(study.average_effects(scale=scale).p_value[:3])
            except ValueError as error:
                if "no finite interval" not in str(error):
                    raise
                found += [1.0] * 3
    return [*found, any("Events are few" in str(one.message) for one in caught)]


def table() -> str:
    rows = []
    for n_events in EVENTS:
        tasks = [(n_events, seed) for seed in range(N_DATA_SETS)]
        found = np.array(run_all(one_data_set, tasks))
        rates = 100 * (found[:, :-1] < 0.05).mean(axis=0).reshape(len(SCALES), -1)
        cells = [" / ".join(f"{rate:.1f}" for rate in own) for own in rates]
        rows.append([str(n_events), *cells, f"{100 * found[:, -1].mean():.0f}"])
    header = ["events among the treated", *(f"`{s}`" for s in SCALES), "warned, %"]
    return (
        f"{markdown(header, rows)}\n\nThe percent of p-values under 0.05 for `effect` "
        f"/ `direct` / `indirect`, where all three are 0. Each line has {N_DATA_SETS} "
        f"confounded data sets of {N_ROWS:,} rows, of which 15% are treated; the Monte "
        f"Carlo error is {100 * (0.95 * 0.05 / N_DATA_SETS) ** 0.5:.1f} points. The "
        "number of events is the expected one, and the folds are drawn once."
    )
