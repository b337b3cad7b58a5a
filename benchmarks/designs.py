"""The coverage under study designs: ``python -m benchmarks designs``."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from benchmarks.distributions import percents
from otcate import MutatisMutandisCATE, average_effects

N_DATA_SETS = 300
FLAT = 1.0, 0.5, 0.5  # The effect and its parts, where they do not vary.


def people(rng, age, chance, gain=0.0):
    """Return X and y. The direct effect is 0.5 plus `gain`, and the indirect 0.5."""
    t, (noise, error) = rng.random(len(age)) < chance, rng.normal(size=(2, len(age)))
    X = pd.DataFrame({"t": t, "m": 0.5 * t + age / 2 + noise, "age": age})
    return X, (0.5 + gain) * t + X.m + age + error


def survey(rng):
    """15 strata of 2 units. The effect differs between strata, and between units."""
    stratum, unit = np.arange(900) // 60, np.arange(900) // 30
    weight = rng.uniform(0.5, 2, 900)
    gain = (stratum - 7) / 6 + 0.8 * rng.normal(size=30)[unit]
    age = rng.normal(size=900)
    X, y = people(rng, age, expit(age / 2), gain)
    design = {"sample_weight": weight, "clusters": unit % 2, "strata": stratum}
    return X, y, design, FLAT


def counts(rng, n_people):
    """A table of 24 cells, with a risk of about 3%."""
    age, t, m, y = np.indices((3, 2, 2, 2)).reshape(4, -1)

    def chance(p, x):
        return np.where(x, p, 1 - p)

    def of_cells(a, b):
        of_m = chance(expit(b + 0.3 * age - 1), m)
        return of_m * chance(expit(0.4 * a + 0.7 * m + 0.3 * age - 4.5), y) / 3

    control, treated, crossed = (of_cells(*r) @ y / 2 for r in [(0, 0), (1, 1), (1, 0)])
    number = rng.multinomial(n_people, of_cells(t, t) * chance(expit(age / 2 - 1), t))
    design = {"sample_weight": number, "weight_type": "frequency"}
    truth = treated - control, crossed - control, treated - crossed
    return pd.DataFrame({"t": t, "m": m, "age": age}), y, design, truth


def trial(rng):
    """200 rows in two blocks, which differ in their chances and their outcomes."""
    block = np.arange(200) % 2
    X, y = people(rng, rng.normal(size=200), chance := 0.3 + 0.4 * block)
    return X.assign(chance=chance), y + 2 * block, {}, FLAT


@cache
def _mean_gain() -> float:
    age = np.linspace(-6, 6, 2_001)
    weight = np.exp(-(age**2) / 2) * expit(3 * age - 2) * expit(2 - 3 * age)
    return np.average(2 * age, weights=weight)


def poor_overlap(rng):
    """1,000 rows whose age nearly decides the treatment, and changes its effect."""
    age = rng.normal(size=1_000)
    X, y = people(rng, age, expit(3 * age - 2), 2 * age)
    return X, y, {"target": "overlap"}, np.add(FLAT, [_mean_gain()] * 2 + [0])


def cases_and_controls(rng):
    """300 cases and 600 controls, of an outcome that 1% have. These are ratios."""
    age, noise = rng.normal(size=(2, 100_000))
    t = rng.random(100_000) < expit(age / 2)
    m = 0.5 * t + noise
    ill = rng.random(100_000) < 0.006 * np.exp(0.4 * t + 0.4 * m + 0.3 * age)
    rows = np.r_[np.flatnonzero(ill)[:300], np.flatnonzero(~ill)[:600]]
    weight = np.where(ill[rows], ill.mean() / 300, (1 - ill.mean()) / 600)
    design = {"sample_weight": weight, "strata": ill[rows], "scale": "ratio"}
    X = pd.DataFrame({"t": t, "m": m, "age": age}).iloc[rows]
    return X, ill[rows], design, np.exp([0.6, 0.4, 0.2])


# Each design, and what its negative control changes.
DESIGNS = {
    "a survey of 15 strata with 2 units each": (survey, {"clusters": None}),
    "a table of 3,000 people": (lambda rng: counts(rng, 3_000), None),
    "a table of 100 million people": (lambda rng: counts(rng, 10**8), None),
    "a trial of 200 rows, with known chances": (trial, {"X": ["t", "m", "age"]}),
    'poor overlap, `target="overlap"`': (poor_overlap, {"target": "all"}),
    "300 cases and 600 controls": (cases_and_controls, {"sample_weight": None}),
}


def one_data_set(name: str, is_control: bool, seed: int) -> np.ndarray:
    simulate, change = DESIGNS[name]
    X, y, options, truth = simulate(np.random.default_rng([3, seed]))
    if is_control:
        options |= change
        X = X[options.pop("X", X.columns)]
    known = "chance" if "chance" in X else None
    cate = MutatisMutandisCATE(treatment="t", mediators=["m"], propensity=known)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = average_effects(cate, X, y, n_repeats=1, random_state=seed, **options)
    covers = (table.low[:3] <= truth) & (truth <= table.high[:3])
    rest = table.standard_error[:3], np.full(3, bool(caught))
    return np.array([table.estimate[:3] - truth, covers, *rest])


def table() -> str:
    def results(name: str, is_control: bool, count: int) -> np.ndarray:
        tasks = [(name, is_control, k) for k in range(count)]
        return np.array(run_all(one_data_set, tasks)).swapaxes(0, 1)

    rows = []
    for name, (_, change) in DESIGNS.items():
        errors, covers, sizes, warns = results(name, False, N_DATA_SETS)
        ratios = (sizes**2).mean(axis=0) ** 0.5 / errors.std(axis=0)
        control = percents(results(name, True, 100)[1].mean(axis=0)) if change else ""
        row = [
            name,
            percents(covers.mean(axis=0)),
            " / ".join(f"{r:.2f}" for r in ratios),
        ]
        rows.append([*row, f"{100 * warns.mean():.0f}", control])
    header = ["design", "coverage", "error over spread", "warns", "negative control"]
    return (
        f"{markdown(header, rows)}\n\nThe percent of 95% intervals that hold the "
        f"truth, for `effect` / `direct` / `indirect`, in {N_DATA_SETS} data sets; and "
        "the percent of tables with any warning. The tables of counts have a risk of "
        "about 3%. The negative controls, on 100 data sets, leave out the units, the "
        "known chances, the target and the weights, in that order. The folds are drawn "
        "once."
    )
