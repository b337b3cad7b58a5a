"""Coverage on the confounded designs: ``python -m benchmarks intervals``."""

import warnings
import zlib

import numpy as np

from benchmarks._designs import DESIGNS, PARTS, simulate, truth
from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import MutatisMutandisCATE, bootstrap

N_ROWS = 1_000
N_RESAMPLES = 39  # The fewest with which a 95% percentile interval exists.
N_DATA_SETS = {name: 8 if name == "six mediators" else 40 for name in DESIGNS}


def one_data_set(name: str, seed: int, weighted: bool) -> np.ndarray:
    """Return the estimates, standard errors and intervals of the parts and shares."""
    X, y, mediators, weight = simulate(name, N_ROWS, seed, weighted=weighted)
    with warnings.catch_warnings(action="ignore"):
        result = bootstrap(
            MutatisMutandisCATE(treatment="t", mediators=mediators),
            X,
            y,
            statistic=[*PARTS, "mediator_effects"],
            sample_weight=weight,
            n_resamples=N_RESAMPLES,
            random_state=seed + 10**6,
        )
    return np.array([result.estimate, result.standard_error, result.low, result.high])


def covered(name: str, weighted: bool) -> np.ndarray:
    """Return, for each data set, whether each part is covered, and the shares' rate."""
    names = (f"{name} {weighted} {k}".encode() for k in range(N_DATA_SETS[name]))
    tasks = [(name, zlib.crc32(one), weighted) for one in names]
    results = np.array(run_all(one_data_set, tasks))
    hits = (results[:, 2] <= truth(name)) & (truth(name) <= results[:, 3])
    return np.column_stack([hits[:, :3], hits[:, 3:].mean(axis=1)])


def table() -> str:
    found = {name: [covered(name, w) for w in (False, True)] for name in DESIGNS}
    found["**all designs**"] = [np.vstack(x) for x in zip(*found.values(), strict=True)]
    rows = [
        [name, str(len(both[0])), *(f"{100 * x:.1f}" for h in both for x in h.mean(0))]
        for name, both in found.items()
    ]
    names = [*(f"`{part}`" for part in PARTS), "shares"]
    header = ["design", "data sets", *names, *(f"{name}, weighted" for name in names)]
    return (
        f"{markdown(header, rows)}\n\nPercent covered, on {N_ROWS:,} rows with "
        f"{N_RESAMPLES} resamples. The Monte Carlo standard error is 3.4 points with "
        "40 data sets, and 1.2 over all designs."
    )
