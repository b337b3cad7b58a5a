"""Time, memory and accuracy beside a peer: ``python -m benchmarks speed``.

Both sides run in fresh processes, on the same data. The real data sets come from the
folder that ``OTCATE_TEST_DATA`` names; without it, their rows are left out.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import ot
import pandas as pd
from pygam import LogisticGAM
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from benchmarks._designs import PARTS, survey
from benchmarks._docs import markdown
from benchmarks._measure import (
    Measured,
    duration,
    hardware,
    measure_steadily,
    stopwatch,
)
from benchmarks.couplings import coupling_cost, skewed
from otcate import (
    GAMClassifier,
    GaussianTransport,
    KernelRegressor,
    MutatisMutandisCATE,
    OTCouplingTransport,
    average_effects,
    bootstrap,
    cross_fit,
)
from otcate.datasets import make_births

MEDIATORS = ["birth_weight", "weight_gain"]
CONFOUNDERS = ["girl", "mother_age", "plurality", "prepreg_weight", "mother_height"]
CONFOUNDERS += ["prior_live_births"]
CHECKED = 50_000


def row(
    work: str,
    peer: str,
    ours: Measured,
    theirs: Measured,
    target: int,
    accuracy: str,
    most_megabytes: int | None = None,
) -> list[str]:
    """Return a row of the table; print it with its targets, which the manual omits."""

    def cost(side: Measured) -> str:
        return f"{duration(side.seconds[0])}, {side.megabytes[0]:,.0f} MB"

    ratio = theirs.seconds[0] / ours.seconds[0]
    speed = f"{ratio:,.0f}x" if ratio >= 9.95 else f"{ratio:#.2g}x"
    cells = [work, cost(ours), f"{peer}: {cost(theirs)}", speed, accuracy]
    verdicts = [f"target {target}x" + " MISSED" * (ratio < target)]
    if most_megabytes:
        is_over = ours.megabytes[0] >= most_megabytes
        verdicts.append(f"target {most_megabytes:,} MB" + " MISSED" * is_over)
    print(*cells, *verdicts, sep=" | ", flush=True)
    return cells


def error(estimate, truth) -> float:
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def our_gam(X, y):
    with stopwatch():
        model = GAMClassifier().fit(X, y)
    return model.predict_proba(X[:CHECKED])[:, 1]


def their_gam(X, y):
    with stopwatch():
        model = LogisticGAM().fit(X, y)
    return model.predict_proba(X[:CHECKED])


def gam() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1_000_000, 2))
    truth = expit(np.sin(2 * X[:, 0]) + 0.3 * X[:, 1] ** 2 - 1)
    y = rng.random(len(X)) < truth
    ours, theirs = measure_steadily(our_gam, X, y), measure_steadily(their_gam, X, y)
    errors = [error(side.result, truth[:CHECKED]) for side in (ours, theirs)]
    accuracy = f"error {errors[0] / errors[1]:.2f}x the peer's"
    yield row("`GAMClassifier`, 1,000,000 by 2", "pygam", ours, theirs, 50, accuracy)


def our_births(X, y):
    with stopwatch():
        cate = MutatisMutandisCATE(treatment="smoker").fit(X, y)
    return cate.predict(X[:CHECKED])


def our_resampled_births(X, y):
    with stopwatch():
        cate = MutatisMutandisCATE(treatment="smoker")
        return bootstrap(cate, X, y, n_jobs=2, random_state=0)


def their_births(X, y):
    groups = [X["smoker"] == k for k in (0, 1)]
    with stopwatch():
        m0, m1 = (LogisticGAM().fit(X.loc[g, MEDIATORS], y[g]) for g in groups)
    rows = X[:CHECKED]
    moved = GaussianTransport("std", treatment="smoker").fit(X).counterfactual(rows)
    smokes = rows[["smoker"]].to_numpy() == 1
    own, other = rows[MEDIATORS], moved[MEDIATORS]
    as_smoker, as_other = np.where(smokes, own, other), np.where(smokes, other, own)
    return m1.predict_proba(as_smoker) - m0.predict_proba(as_other)


def births() -> Iterator[list[str]]:
    simulated = make_births(3_381_298, random_state=0)
    data = simulated.data, simulated.target
    ours, theirs = (
        measure_steadily(our_births, *data),
        measure_steadily(their_births, *data),
    )
    errors = [error(side.result, simulated.effect[:CHECKED]) for side in (ours, theirs)]
    accuracy = f"error {errors[0] / errors[1]:.2f}x the peer's"
    work = "`MutatisMutandisCATE`, 3,381,298 simulated births"
    yield row(work, "two pygam fits", ours, theirs, 100, accuracy)
    ours = measure_steadily(our_resampled_births, *data)
    interval = f"{ours.result.low:.4f} to {ours.result.high:.4f}"
    accuracy = f"{interval}; truth {simulated.effect.mean():.4f}"
    yield row(
        "999 resamples of that, two workers",
        "the same, once",
        ours,
        theirs,
        1,
        accuracy,
    )
    cate = MutatisMutandisCATE(treatment="smoker")
    ours = measure_steadily(our_averages, cate, *data)
    accuracy = f"{ours.result:.4f}; truth {simulated.effect.mean():.4f}"
    work = "`average_effects` on those births"
    yield row(work, "the same", ours, theirs, 10, accuracy)
    ours = measure_steadily(our_curve, *data)
    work = "`cross_fit` and a curve with its band, on those births"
    yield row(work, "the same, with no interval", ours, theirs, 10, "", 2_000)


def survey_cate(mediators=("first", "second")):
    return MutatisMutandisCATE(treatment="t", mediators=list(mediators))


def our_survey_fit(n_rows, *columns):
    X, y, effect = survey(n_rows, 0, *columns)
    with stopwatch():
        cate = survey_cate().fit(X, y)
    return error(cate.predict(X[:CHECKED]), effect[:CHECKED])


def their_survey_fit(n_rows, *columns):
    X, y, _ = survey(n_rows, 0, *columns)
    t = X.pop("t")
    with stopwatch():
        for group in (0, 1):
            HistGradientBoostingRegressor().fit(X[t == group], y[t == group])


def our_averages(estimator, X, y):
    with stopwatch():
        return average_effects(estimator, X, y).estimate[0]


def their_averages(X, y):
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor

    data = DoubleMLData(pd.get_dummies(X, dtype=float).assign(y=y), "y", "t")
    learners = (one(n_jobs=1, verbose=-1) for one in (LGBMRegressor, LGBMClassifier))
    with stopwatch():
        return DoubleMLIRM(data, *learners).fit().coef[0]


def confounded() -> Iterator[list[str]]:
    ours, theirs = (
        measure_steadily(side, 1_000_000) for side in (our_survey_fit, their_survey_fit)
    )
    work = "`fit`, 1,000,000 rows, two mediators, ten confounders"
    peer = "two `HistGradientBoostingRegressor`"
    yield row(work, peer, ours, theirs, 1, f"error {ours.result:.3f} per row", 1_000)

    X, y, effect = survey(200_000, 0)
    confounders = X.drop(columns=["first", "second"])
    theirs = measure_steadily(their_averages, confounders, y)
    for work, estimator, data, target in [
        ("`average_effects`, 200,000 of those rows", survey_cate([]), confounders, 3),
        ("The same with the two mediators", survey_cate(), X, 1),
    ]:
        ours = measure_steadily(our_averages, estimator, data, y)
        found = (
            f"{ours.result:.3f}; peer {theirs.result:.3f}; truth {effect.mean():.3f}"
        )
        peer = "`DoubleMLIRM` with LightGBM, one core"
        yield row(work, peer, ours, theirs, target, found)


def wide() -> Iterator[list[str]]:
    for n_confounders in 10, 100:
        shape = 100_000, 100, n_confounders
        ours, theirs = (
            measure_steadily(side, *shape)
            for side in (our_survey_fit, their_survey_fit)
        )
        work = f"`fit`, 100,000 rows, 100 mixed columns of which {n_confounders} matter"
        peer = "two `HistGradientBoostingRegressor`"
        yield row(work, peer, ours, theirs, 1, f"error {ours.result:.3f} per row")

        X, y, effect = survey(100_000, 0, 100, n_confounders)
        ours = measure_steadily(our_averages, survey_cate(), X, y)
        theirs = measure_steadily(
            their_averages, X.drop(columns=["first", "second"]), y
        )
        found = (
            f"{ours.result:.3f}; peer {theirs.result:.3f}; truth {effect.mean():.3f}"
        )
        peer = "`DoubleMLIRM` with LightGBM, the total alone, one core"
        yield row("The table with its split, on those", peer, ours, theirs, 4, found)


def our_curve(X, y):
    with stopwatch():
        cate = MutatisMutandisCATE(treatment="smoker", mediators=MEDIATORS)
        cross_fit(cate, X, y).effect_curve("birth_weight")


def our_resamples(data):
    cate = MutatisMutandisCATE(treatment="smoker", mediators=MEDIATORS)
    X, y = data[["smoker", *MEDIATORS, *CONFOUNDERS]], data["cesarean"]
    with stopwatch():
        bootstrap(cate, X, y, statistic=PARTS, n_jobs=2)


def their_resamples(data):
    from statsmodels.api import OLS
    from statsmodels.stats.mediation import Mediation

    given = " + ".join(["smoker", *CONFOUNDERS])
    formulas = f"cesarean ~ birth_weight + {given}", f"birth_weight ~ {given}"
    with stopwatch():
        models = (OLS.from_formula(formula, data) for formula in formulas)
        Mediation(*models, "smoker", "birth_weight").fit("boot", 999)


def resamples(folder: Path) -> Iterator[list[str]]:
    data = pd.read_csv(folder / "births2014.csv.gz").dropna(subset=CONFOUNDERS)
    ours, theirs = (
        measure_steadily(side, data) for side in (our_resamples, their_resamples)
    )
    work = "999 resamples of real births, six confounders, two workers"
    yield row(work, "statsmodels' `Mediation`, linear", ours, theirs, 3, "")
    X = data[["smoker", *MEDIATORS, *CONFOUNDERS]]
    ours = measure_steadily(our_curve, X, data["cesarean"])
    work = "`cross_fit` and a curve with its band, on those births"
    yield row(work, "the same", ours, theirs, 15, "")


def our_linear_bootstrap(data, at):
    cate = MutatisMutandisCATE(LinearRegression(), treatment="smoker")
    X, y = data[[*MEDIATORS, "smoker"]], data["cesarean"]
    with stopwatch():
        result = bootstrap(
            cate, X, y, at=at, statistic=["direct", "effect"], n_jobs=2, random_state=0
        )
    return result.high[0] - result.low[0]


def their_linear_bootstrap(data, at):
    from econml.inference import BootstrapInference
    from econml.metalearners import TLearner

    with stopwatch():
        learner = TLearner(models=LinearRegression()).fit(
            data["cesarean"],
            data["smoker"],
            X=data[MEDIATORS],
            inference=BootstrapInference(999, n_jobs=2),
        )
        low, high = learner.effect_interval(at[MEDIATORS], alpha=0.05)
    return high - low


def linear_bootstrap(folder: Path) -> Iterator[list[str]]:
    data = pd.read_csv(folder / "births2014.csv.gz")
    at = pd.DataFrame(
        {"birth_weight": range(2000, 4501, 500), "weight_gain": 30, "smoker": 0}
    )
    ours = measure_steadily(our_linear_bootstrap, data, at)
    theirs = measure_steadily(their_linear_bootstrap, data, at)
    accuracy = f"`direct` intervals {np.mean(ours.result / theirs.result):.2f}x as wide"
    work = "999 resamples, `LinearRegression`, 90,912 births, two workers"
    yield row(work, "EconML `TLearner`", ours, theirs, 2, accuracy)


def our_coupling(control, treated, solver, weight=None):
    X = np.vstack([control, treated])
    treatment = np.arange(len(X)) >= len(control)
    with stopwatch():
        transport = OTCouplingTransport(solver=solver, random_state=0)
        transport.fit(X, treatment=treatment, sample_weight=weight)
    return coupling_cost(transport, control, treated)


def dense_emd(control, treated):
    with stopwatch():
        cost = ot.dist(control, treated)
        plan = ot.emd([], [], cost, numItermax=2**62)
    return np.vdot(plan, cost)


def bsp(control, treated):
    with stopwatch():
        partner = ot.bsp.compute_bspot_bijection(control, treated, 32)[1]
    return np.square(control - treated[partner]).sum(axis=1).mean()


def exact(work: str, groups, target: int) -> Iterator[list[str]]:
    ours, theirs = (
        measure_steadily(our_coupling, *groups, "exact"),
        measure_steadily(dense_emd, *groups),
    )
    accuracy = f"costs differ by {abs(ours.result / theirs.result - 1):.1g}"
    yield row(
        f"Exact coupling, {work}", "dense `ot.emd`", ours, theirs, target, accuracy
    )


def multiscale() -> Iterator[list[str]]:
    groups = skewed(1_000_000, 1_000_000, 2)
    ours, theirs = (
        measure_steadily(our_coupling, *groups, "multiscale"),
        measure_steadily(bsp, *groups),
    )
    accuracy = f"cost {ours.result / theirs.result:.4f}x the peer's"
    work = "Multiscale coupling, 1,000,000 by 1,000,000"
    yield row(work, "`ot.bsp`, 32 plans", ours, theirs, 2, accuracy)
    weight = np.random.default_rng(0).uniform(0.5, 2, 1_700_000)
    ours = measure_steadily(
        our_coupling, groups[0], groups[1][:700_000], "multiscale", weight
    )
    cost = f"{duration(ours.seconds[0])}, {ours.megabytes[0]:,.0f} MB"
    yield ["The same, 1,000,000 by 700,000, weighted", cost, "none", "", ""]


def our_kernel(X, y, at):
    with stopwatch():
        return KernelRegressor(0.1).fit(X, y).predict(at)


def their_kernel(X, y, at):
    from statsmodels.nonparametric.kernel_regression import KernelReg

    width = X.shape[1]
    with stopwatch():
        return KernelReg(y, X, "c" * width, "lc", bw=[0.1] * width).fit(at)[0]


def kernel() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    for width in (1, 2):
        X, at = rng.normal(size=(100_000, width)), rng.normal(size=(1_000, width))
        data = X, np.sin(X.sum(axis=1)) + rng.normal(size=len(X)), at
        ours, theirs = (
            measure_steadily(our_kernel, *data),
            measure_steadily(their_kernel, *data),
        )
        accuracy = f"within {np.abs(ours.result - theirs.result).max():.0e}"
        work = f"`KernelRegressor`, 100,000 by {width}, 1,000 queries"
        yield row(work, "statsmodels", ours, theirs, 20, accuracy)


def import_time() -> str:
    def seconds(module: str) -> float:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", f"import {module}"], check=True)
        return time.perf_counter() - start

    ratio = np.median(
        [seconds("otcate") / seconds("sklearn.linear_model") for _ in range(9)]
    )
    print(f"import: {ratio:.2f}x | target 1.3x" + " MISSED" * int(ratio > 1.3))
    return (
        f"`import otcate` takes {ratio:.2f}x as long as `import sklearn.linear_model` "
        "(the median of 9 pairs)."
    )


def table() -> str:
    rows = [*gam(), *births(), *confounded(), *wide()]
    if folder := os.environ.get("OTCATE_TEST_DATA"):
        rows += [*resamples(Path(folder)), *linear_bootstrap(Path(folder))]
        students = pd.read_csv(Path(folder, "law_school.csv.gz")).set_index("race")
        groups = [
            students.loc[race, ["UGPA", "LSAT"]].to_numpy()
            for race in ("Black", "White")
        ]
        rows += exact("law school, 1,282 by 18,285 with ties", groups, 50)
    rows += exact("10,000 by 7,500, skewed", skewed(10_000, 7_500, 2), 4)
    rows += [*multiscale(), *kernel()]
    header = ["work", "otcate", "peer", "faster by", "accuracy"]
    packages = (
        "numpy",
        "scipy",
        "scikit-learn",
        "POT",
        "pygam",
        "econml",
        "statsmodels",
        "doubleml",
        "lightgbm",
    )
    return f"{markdown(header, rows)}\n\n{import_time()}\n\n{hardware(*packages)}"
