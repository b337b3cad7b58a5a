"""Coverage of `average_effects`: ``python -m benchmarks averages``.

Target: 93% to 97% over the designs, and no design under 91%.
"""

import warnings
import zlib

import numpy as np

from benchmarks._designs import DESIGNS, PARTS, REGIONS, mean_outcomes, simulate
from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import CrossFit, MutatisMutandisCATE, cross_fit

# The number of data sets of each design: plain, and with weights or with clusters.
N_DATA_SETS = {500: (160, 60), 2_000: (120, 50), 20_000: (80, 40)}
BATCH = 10
SHIFT = 5.0  # Added to a numeric outcome, so that its means have a ratio.
CASES = ["all rows", "treated", "ratios", "subgroups", "clusters", "weights"]


def one_study(name: str, n_rows: int, kind: str, number: int) -> CrossFit:
    """Simulate one data set, and cross-fit it."""
    seed = zlib.crc32(f"{name} {n_rows} {kind} {number}".encode())
    clusters = None
    if kind == "clusters":
        clusters = np.random.default_rng(seed + 1).integers(n_rows // 10, size=n_rows)
    X, y, mediators, weight = simulate(
        name, n_rows, seed, weighted=kind == "weights", clusters=clusters
    )
    y = y if DESIGNS[name].binary else y + SHIFT
    estimator = MutatisMutandisCATE(treatment="t", mediators=mediators)
    return cross_fit(estimator, X, y, sample_weight=weight, clusters=clusters)


def intervals(fit: CrossFit, **question: str) -> np.ndarray:
    """Return the estimate, error and interval of each part; nothing if refused."""
    try:
        result = fit.average_effects(**question)
    except ValueError as error:
        if "too few" not in str(error):  # A region may have under five treated rows.
            raise
        return np.empty((0, 3, 4))
    columns = [result.estimate, result.standard_error, result.low, result.high]
    return np.transpose(columns)[np.isin(result.statistic, PARTS)].reshape(-1, 3, 4)


def answers(fit: CrossFit, kind: str) -> dict[str, np.ndarray]:
    if kind != "plain":
        return {kind: intervals(fit)}
    return {
        "all rows": intervals(fit),
        "treated": intervals(fit, target="treated"),
        "ratios": intervals(fit, scale="ratio"),
        "subgroups": intervals(fit, by="region"),
    }


def one_batch(name: str, n_rows: int, kind: str, first: int) -> list[dict]:
    with warnings.catch_warnings(action="ignore"):
        numbers = range(first, first + BATCH)
        return [answers(one_study(name, n_rows, kind, k), kind) for k in numbers]


def true_parts(name: str, case: str) -> np.ndarray:
    keys = {"treated": ["treated"], "subgroups": REGIONS}.get(case, ["all"])
    means = np.array([mean_outcomes(name)[key] for key in keys])
    if case == "ratios":
        means = np.log(means + SHIFT * (not DESIGNS[name].binary))
    parts = means[:, [2, 1, 2]] - means[:, [0, 0, 1]]
    return np.exp(parts) if case == "ratios" else parts


def covered(name: str, n_rows: int) -> dict[str, np.ndarray]:
    """Return, for each case, whether each interval of each part holds the truth."""
    plain, other = N_DATA_SETS[n_rows]
    counts = {"plain": plain, "clusters": other, "weights": other}
    tasks = [
        (name, n_rows, k, j) for k, n in counts.items() for j in range(0, n, BATCH)
    ]
    hits = {case: [] for case in CASES}
    for batch in run_all(one_batch, tasks):
        for case, found in (item for one in batch for item in one.items()):
            if len(found):
                true = true_parts(name, case)
                hits[case] += list((found[..., 2] <= true) & (true <= found[..., 3]))
    return {case: np.array(values) for case, values in hits.items()}


def table() -> str:
    found = {(name, n): covered(name, n) for n in N_DATA_SETS for name in DESIGNS}

    def line(label, keep):
        chosen = [hits for key, hits in found.items() if keep in key]
        rates = [np.vstack([h[case] for h in chosen]).mean(axis=0) for case in CASES]
        digits = 1 if isinstance(keep, int) else 0
        return [label, *(" / ".join(f"{100 * x:.{digits}f}" for x in r) for r in rates)]

    by_size = [line(f"{n:,}", n) for n in N_DATA_SETS]
    by_design = [line(name, name) for name in DESIGNS]
    plain, other = np.sum(list(N_DATA_SETS.values()), axis=0)
    error = [f"{100 * (0.95 * 0.05 / n) ** 0.5:.1f}" for n in (plain, other)]
    return (
        f"{markdown(['rows, all designs', *CASES], by_size)}\n\n"
        f"{markdown(['design, all sizes', *CASES], by_design)}\n\n"
        "Percent covered, for `effect` / `direct` / `indirect`. Each design has "
        f"{plain} data sets (Monte Carlo error {error[0]} points), and {other} each "
        f"with clusters and with weights ({error[1]} points)."
    )
