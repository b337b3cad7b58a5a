"""Errors for a dose, and its speed: ``python -m benchmarks dose_rows``."""

import warnings
from dataclasses import replace

import numpy as np
from sklearn.linear_model import LinearRegression

from benchmarks._docs import markdown
from benchmarks._doses import DESIGNS, People, roles
from benchmarks._measure import measure, stopwatch
from benchmarks._runs import run_all
from otcate import DoseCATE, MutatisMutandisCATE, cross_fit
from otcate._doses._odds import Odds

SIZES = 1_000, 10_000, 100_000
N_FITS, N_WRONG = 4, 30


def expected_effects(design, X, people, within) -> np.ndarray:
    """Return the true effects, averaged over the ranks that tied mediators hide."""
    dose, low, high = X.dose.to_numpy(float), people.ranks, people.ranks
    if "claims" not in X:
        return design.effects(people, dose, within)[0]
    grid = (np.arange(400) + 0.5) / 400
    for rank in grid:
        drawn = design.mediators(People(people.w, np.full(low.shape, rank)), dose)
        fits = np.where([drawn[name] == X[name] for name in drawn], rank, people.ranks)
        low, high = np.minimum(low, fits), np.maximum(high, fits)
    # The outcome adds the mediators up, so their ranks can be varied together.
    others = (People(people.w, low + share * (high - low)) for share in grid[2::4])
    return np.mean([design.effects(other, dose, within)[0] for other in others], 0)


def error_per_row(name: str, n_rows: int, seed: int) -> float:
    design = DESIGNS[name]
    X, y, _ = design.draw(seed, n_rows)
    new, _, people = design.draw(1_000 + seed, 2_000)
    with warnings.catch_warnings(action="ignore"):
        cate = DoseCATE(**roles(design, X)).fit(X, y)
        found = cate.predict(new)
    true = expected_effects(design, new, people, cate.transport_.dose_range_)
    return float(np.sqrt(np.mean((found - true) ** 2) / np.mean(true**2)))


def with_wrong_parts(name: str, seed: int) -> np.ndarray:
    """Return the errors with a wrong model, with a wrong ratio, and with both."""
    plain = DESIGNS[name]
    centre, width = plain.at[1], plain.at[2] - plain.at[1]

    def mean(p, d, **mediators):
        step = (d - centre) / width
        return plain.mean(p, d, **mediators) + 3 * np.tanh(2 * step) + step * p.a / 2

    design, errors = replace(plain, mean=mean, is_binary=False), []
    X, y, people = design.draw(seed, 5_000)
    X, dose = X.assign(region=X.region == "north"), X.dose.to_numpy(float)
    true = design.effects(people, dose, (dose.min(), dose.max())).mean(axis=1)
    fitted = Odds.fit
    for model, has_ratio in (LinearRegression(), 1), (None, 0), (LinearRegression(), 0):
        Odds.fit = fitted if has_ratio else lambda self, weight: None
        with warnings.catch_warnings(action="ignore"):
            study = cross_fit(DoseCATE(model, **roles(design, X)), X, y, n_repeats=1)
            table = study.average_effects()
        errors.append([table.estimate[:3] - true, table.standard_error[:3]])
    Odds.fit = fitted
    # Without a ratio there is no true standard error, so the first serves for all.
    return np.array([error / errors[0][1] for error, _ in errors])


def fit_a_million(name: str, is_peer: bool) -> None:
    X, y, _ = DESIGNS[name].draw(0, 1_000_000)
    cate = DoseCATE(**roles(DESIGNS[name], X))
    if is_peer:
        X = X.assign(dose=X.dose > X.dose.median())
        cate = MutatisMutandisCATE(treatment="dose", mediators=cate.mediators)
    with stopwatch():
        cate.fit(X, y)


def time_ratio(name: str) -> float:
    ours, peer = (measure(fit_a_million, name, k).seconds[0] for k in (False, True))
    return ours / peer


def table() -> str:
    rows = []
    for name in DESIGNS:
        row = [name]
        for n_rows in SIZES:
            errors = run_all(error_per_row, [(name, n_rows, k) for k in range(N_FITS)])
            row.append(f"{np.mean(errors):.0%}")
        biases = np.mean(
            run_all(with_wrong_parts, [(name, k) for k in range(N_WRONG)]), 0
        )
        row += [f"{bias:.2f}" for bias in np.abs(biases).max(axis=1)]
        rows.append([*row, f"{time_ratio(name):.1f}"])
    header = ["dose", *(f"error per row, {n:,} rows" for n in SIZES)]
    header += [
        "bias, wrong model",
        "bias, wrong ratio",
        "*control:* both wrong",
        "time",
    ]
    return (
        f"{markdown(header, rows)}\n\nThe error is the root mean square on new rows, "
        f"as a share of that of the true effects; the mean of {N_FITS} fits. The bias "
        "is the largest of the three averages', in the errors of the table with the "
        f"wrong model, over {N_WRONG} data sets of 5,000 rows. There the outcome also "
        "has a steep bend and an interaction. The wrong model is a straight line, and "
        "the wrong ratio is 1. The time is that of `fit` on a million rows, over that "
        "of `MutatisMutandisCATE` with the dose cut at its median."
    )
