"""What the screen for idle columns costs: ``python -m benchmarks screen``."""

import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import MutatisMutandisCATE, cross_fit

N_ROWS, N_COLUMNS, N_DATA_SETS, N_COMPARED = 20_000, 50, 100, 8
RANKS = np.arange(1, N_COLUMNS + 1)
# Each column's slope, and whether the outcome is a rare event.
DESIGNS = {
    "each matters less than the last": (0.5 / RANKS**1.3, False),
    "five matter, and all others faintly": (np.where(RANKS <= 5, 0.3, 0.012), False),
    "each matters less; an event of 2%": (0.5 / RANKS**1.3, True),
}


def simulate(name, n_rows, seed):
    """Return `X`, `y`, and the true `effect`, `direct` and `indirect`."""
    (slopes, is_rare), rng = DESIGNS[name], np.random.default_rng(seed)
    w = rng.normal(size=(n_rows, N_COLUMNS))
    drive, noise = w @ slopes, rng.normal(size=(2, n_rows))
    t = 1 * (rng.random(n_rows) < expit(drive))

    def mean(treated, moved):
        index = 0.4 * treated + 0.4 * (0.5 * moved + drive + noise[0]) + drive
        return expit(index - 4.6) if is_rare else index

    X = pd.DataFrame(w).add_prefix("w").assign(t=t, m=0.5 * t + drive + noise[0])
    y = 1 * (rng.random(n_rows) < mean(t, t)) if is_rare else mean(t, t) + noise[1]
    control, crossed, treated = (mean(*k).mean() for k in [(0, 0), (1, 0), (1, 1)])
    return X, y, np.array([treated - control, crossed - control, treated - crossed])


def one_data_set(name, seed, is_screened):
    """Return the three estimates, their errors and intervals, and the idle columns."""
    X, y, _ = simulate(name, N_ROWS, seed)
    few = 30 if is_screened else N_COLUMNS
    with (
        patch("otcate._tuning._idle._FEW_COLUMNS", few),
        warnings.catch_warnings(action="ignore"),
    ):
        cate = MutatisMutandisCATE(treatment="t", mediators=["m"])
        study = cross_fit(cate, X, y, n_repeats=1)
    found = study.average_effects()
    n_idle = np.full(3, len(study._fitter.study.sample.roles.idle))
    columns = found.estimate, found.standard_error, found.low, found.high
    return np.array([*(x[:3] for x in columns), n_idle])


def table() -> str:
    rows = []
    for name in DESIGNS:
        true = simulate(name, 2_000_000, N_DATA_SETS)[2]
        screened, whole = (
            np.swapaxes(run_all(one_data_set, [(name, k, on) for k in range(n)]), 0, 1)
            for on, n in [(True, N_DATA_SETS), (False, N_COMPARED)]
        )
        estimate, error, low, high, n_idle = screened
        covered = 100 * ((low <= true) & (true <= high)).mean(axis=0)
        shift = (estimate[:N_COMPARED] - whole[0]) / whole[1]
        rows.append(
            [
                name,
                f"{n_idle.mean():.0f}",
                " / ".join(f"{x:.0f}" for x in covered),
                " / ".join(
                    f"{x:.2f}" for x in ((estimate - true) / error).mean(axis=0)
                ),
                f"{np.abs(shift).max():.2f}",
            ]
        )
        print(*rows[-1], sep=" | ", flush=True)
    header = ["design", "idle columns", "covered, %", "bias", "largest shift"]
    return (
        f"{markdown(header, rows)}\n\nFor `effect` / `direct` / `indirect`, on "
        f"{N_DATA_SETS} data sets of {N_ROWS:,} rows and {N_COLUMNS} confounders. The "
        "Monte Carlo error is 2 points of coverage, and 0.1 of the bias. The shift is "
        f"from the same fit without the screen, on {N_COMPARED} of them. It and the "
        "bias are in standard errors."
    )
