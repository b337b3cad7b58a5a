"""The coverage for a dose, and its false alarms: ``python -m benchmarks doses``."""

import warnings
from functools import lru_cache

import numpy as np

from benchmarks._docs import markdown
from benchmarks._doses import DESIGNS, roles
from benchmarks._runs import run_all
from benchmarks.distributions import percents
from otcate import DoseCATE, cross_fit

N_DATA_SETS = {1_000: 300, 10_000: 150}


@lru_cache(1)
def population(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return sorted new doses, the five averages up to each, and the true curve."""
    design = DESIGNS[name]
    X, _, people = design.draw(10**6, 1_000_000)
    dose, anywhere = X.dose.to_numpy(float), (-np.inf, np.inf)
    treated = design.effects(people, dose, anywhere, "treated")[1:]
    effects = np.vstack([design.effects(people, dose, anywhere), treated])
    curve = [design.outcome(people, np.full(len(dose), x)).mean() for x in design.at]
    order = dose.argsort()
    sums = np.pad(effects[:, order], [(0, 0), (1, 0)]).cumsum(axis=1) / len(dose)
    return dose[order] + design.shift, sums, np.array(curve)


def truth(name: str, doses: np.ndarray) -> np.ndarray:
    """Return the five averages, if no dose may leave the range of these."""
    new, sums, _ = population(name)
    first, last = new.searchsorted(doses.min()), new.searchsorted(doses.max(), "right")
    return sums[:, last] - sums[:, first]


def one_data_set(name: str, n_rows: int, seed: int) -> dict:
    design = DESIGNS[name]
    X, y, _ = design.draw(seed, n_rows)
    cate, curve = DoseCATE(**roles(design, X)), population(name)[2]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cate.fit(X, y)
        n_of_fit = len(caught)
        study = cross_fit(cate, X, y, n_repeats=1, random_state=seed)
        tables = [study.average_effects(direct_at=at) for at in ("control", "treated")]
        response = study.dose_response(at=design.at)

    def column(name: str) -> np.ndarray:
        first, second = (getattr(table, name) for table in tables)
        return np.r_[first[:3], second[1:3], getattr(response, name)]

    true = np.r_[truth(name, X.dose), curve]
    return {
        "error": column("estimate") - true,
        "size": column("standard_error"),
        "covers": (column("low") <= true) & (true <= column("high")),
        "band": ((response.band_low <= curve) & (curve <= response.band_high)).all(),
        "warns": [n_of_fit > 0, len(caught) > n_of_fit],
        "messages": [str(one.message) for one in caught],
    }


def table() -> str:
    rows = []
    for name in DESIGNS:
        for n_rows, count in N_DATA_SETS.items():
            runs = run_all(one_data_set, [(name, n_rows, k) for k in range(count)])
            covers, band, warns = (
                np.mean([run[key] for run in runs], axis=0)
                for key in ("covers", "band", "warns")
            )
            shares = covers[:3], covers[3:5], covers[5:], [band], warns
            rows.append([name, f"{n_rows:,}", *map(percents, shares)])
    header = ["dose", "rows", "averages", 'with `direct_at="treated"`']
    header += ["curve", "its band", "warns"]
    counts = " and ".join(map(str, N_DATA_SETS.values()))
    return (
        f"{markdown(header, rows)}\n\nThe percent of 95% intervals that hold the "
        f"truth, in {counts} data sets: for `effect` / `direct` / `indirect`; for the "
        "last two with the other split; and for the dose-response curve at a low, a "
        "middle and a high dose. Then the percent of fits, and of studies, with any "
        "warning. The folds are drawn once."
    )
