"""How each question scales: ``python -m benchmarks growth_of_questions``."""

import numpy as np
import pygam  # noqa: F401  (Loaded here so that no fit pays for the import.)

import otcate
from benchmarks._designs import survey
from benchmarks._docs import markdown
from benchmarks._measure import duration, measure, stopwatch
from otcate.metrics import effect_scorer

# Rows, exogenous columns and mediators: a base, and ten times each.
SHAPES = [(50_000, 10, 2), (500_000, 10, 2), (50_000, 100, 2), (50_000, 10, 20)]


def simulate(n_rows, n_exogenous, n_mediators):
    """Return `X`, `y` and the roles. The last mediator is a dummy."""
    (X, y, _), rng = survey(n_rows, 0, n_exogenous), np.random.default_rng(1)
    X["second"] = 1 * (X["second"] > 1)
    more = {
        f"m{k}": rng.normal(X["t"] / 9 + X["w0"] / 9) for k in range(n_mediators - 2)
    }
    roles = {"treatment": "t", "mediators": ["first", *more, "second"]}
    return X.assign(**more), y + sum(more.values()) / 9, roles


def study_of(estimator, X, y, **options):
    return otcate.cross_fit(estimator, X, y, n_repeats=1, **options)


def of_a_study(X, y, roles):
    cate, paths = otcate.MutatisMutandisCATE(**roles), roles["mediators"]
    found = []
    yield "`cross_fit`", lambda: found.append(study_of(cate, X, y))
    (study,) = found
    blocks = [paths[:-1], paths[-1]]
    yield "`average_effects`, by subgroup", lambda: study.average_effects(by="w8")
    yield (
        "`paths`, one block for each mediator",
        lambda: study.average_effects(paths=paths),
    )
    yield (
        "`mediator_at`",
        lambda: study.average_effects(paths=blocks, mediator_at={"second": 0}),
    )
    yield "`sensitivity`", study.sensitivity
    yield "`effect_curve`, along a confounder", lambda: study.effect_curve("w0")
    yield "`effect_curve`, along a mediator", lambda: study.effect_curve("first")
    yield "`heterogeneity`", study.heterogeneity
    yield "`distribution_effects`", study.distribution_effects


def of_a_fit(X, y, roles):
    cate = otcate.MutatisMutandisCATE(**roles)
    yield "`MutatisMutandisCATE.fit`", lambda: cate.fit(X, y)
    yield "`map_sensitivity`", lambda: otcate.map_sensitivity(cate, X)
    yield "`effect_scorer`", lambda: effect_scorer(cate, X, y)
    fair = otcate.FairRegressor(otcate.GAMRegressor(5, lam=1.0), **roles)
    yield "`FairRegressor.fit`", lambda: fair.fit(X, y)
    yield "`FairRegressor.predict`", lambda: fair.predict(X)


def of_designs(X, y, roles):
    rng, cate = np.random.default_rng(2), otcate.MutatisMutandisCATE(**roles)
    ends, time = rng.exponential(4, len(X)), np.exp(y / 3)
    times = otcate.censored(np.minimum(time, ends), time < ends)
    timed = otcate.MutatisMutandisCATE(horizon=2, **roles)
    yield "`cross_fit`, censored times", lambda: study_of(timed, X, times)
    gaps = X.assign(first=X["first"].where(rng.random(len(X)) > 0.1))
    options = {"missing": "impute", "n_imputations": 2}
    yield (
        "`cross_fit`, two imputations",
        lambda: otcate.cross_fit(cate, gaps, y, **options),
    )


def of_a_dose(X, y, roles):
    X = X.assign(t=np.random.default_rng(3).normal(X["t"]))
    cate, found = otcate.DoseCATE(shift=0.5, **roles), []
    yield "`DoseCATE.fit`", lambda: cate.fit(X, y)
    yield "`cross_fit`, a dose", lambda: found.append(study_of(cate, X, y))
    yield "`dose_response`", found[0].dose_response


def run(questions, shape):
    names = []
    for name, ask in questions(*simulate(*shape)):
        names.append(name)
        with stopwatch():
            ask()
    return names


def table() -> str:
    rows = []
    for questions in of_a_study, of_a_fit, of_designs, of_a_dose:
        runs = [measure(run, questions, shape) for shape in SHAPES]
        seconds = np.transpose([one.seconds for one in runs])
        for name, (base, *larger) in zip(runs[0].result, seconds, strict=True):
            rows.append([name, duration(base), *(f"{x / base:.0f}x" for x in larger)])
            print(*rows[-1], sep=" | ", flush=True)
    tens = [f"ten times the {what}" for what in ("rows", "columns", "mediators")]
    return (
        f"{markdown(['work', 'time', *tens], rows)}\n\nThe time is for 50,000 rows, "
        "ten confounders of mixed types and two mediators. The further columns are "
        "noise. The folds are drawn once, and each cell is a single run."
    )
