"""The repair against known twins, and on mortgages: ``python -m benchmarks repair``."""

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, softmax
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import FairClassifier, FairRegressor, SequentialTransport

SHARES = {2: [0.7, 0.3], 3: [0.5, 0.3, 0.2]}
N_DATA_SETS, N_SPLITS = 5, 20
HMDA_MEDIATORS = ["pirat", "hirat", "lvrat", "chist", "mhist", "phist", "insurance"]
SMALL_TREES = {"num_leaves": 8, "learning_rate": 0.05}
ON_HMDA = {
    "LightGBM's defaults; seven mediators on debts and credit": (HMDA_MEDIATORS, {}),
    "8 leaves and a rate of 0.05; the same seven": (HMDA_MEDIATORS, SMALL_TREES),
    "the same model; all twelve columns": (None, SMALL_TREES),
}


@dataclass
class Design:
    """`mediators` gives a person's columns in group `g`, from `w` and own ranks `u`."""

    mediators: Callable
    worth: Callable
    is_tied: bool = False
    graph: dict | None = None

    def draw(self, seed, n_rows, n_groups):
        """Return X, y, and the same people in each group."""
        rng = np.random.default_rng([33, *np.atleast_1d(seed)])
        w, u = rng.integers(3, size=n_rows), rng.random((3, n_rows))
        # The groups differ in `w`, which may rightly count.
        rank = np.where(rng.random(n_rows) < 0.2, (w + rng.random(n_rows)) / 3, u[2])
        own = np.digitize(rank, np.cumsum(SHARES[n_groups])[:-1])
        twins = [
            pd.DataFrame({"group": g, "w": w, **self.mediators(g, w, u)})
            for g in range(n_groups)
        ]
        X = pd.concat(x[own == g] for g, x in enumerate(twins)).sort_index()
        return X, rng.normal(self.worth(X) + 0.5 * w + 0.3 * own), twins

    def repair(self, model, X, **options):
        """Return the fitted repair of a fitted model."""
        return FairRegressor(
            FrozenEstimator(model),
            self.graph and SequentialTransport(self.graph),
            treatment="group",
            mediators=list(X.columns[2:]),
            **options,
        ).fit(X)

    def true_repair(self, model, X, twins):
        """Return the mean over each row's true twins, given all that `X` shows."""
        shares = X["group"].value_counts(normalize=True).sort_index().to_numpy()
        mixed = pd.Series(shares @ np.array([model.predict(x) for x in twins]))
        if not self.is_tied:
            return [mixed.to_numpy()] * len(twins)
        cells = ([x[c] for c in x] for x in twins)
        return [
            mixed.groupby(own, observed=True).transform("mean").to_numpy()
            for own in cells
        ]


def chain(g, w, u):
    a = 0.8 * g + 0.3 * w + (1 + 0.2 * g) * stats.norm.ppf(u[0])
    return {"a": a, "b": 0.5 * g + np.tanh(a) + stats.norm.ppf(u[1])}


def grades(g, w, u):
    codes = np.digitize(g + 0.3 * w + stats.logistic.ppf(u[0]), [0, 1, 2, 3])
    return {
        "a": pd.Categorical.from_codes(codes, list("EDCBA"), ordered=True),
        "b": u[1] < expit(0.8 * g - 0.3 * w),
    }


def jobs(g, w, u):
    """As few people as can be have another job than they would in group 0."""
    first, own = (
        softmax(np.outer([0, 0.4, -0.3, 0.1], w) + k * np.c_[[0, 1, 0.5, -0.8]], axis=0)
        for k in (0, g)
    )
    codes, rows = (first.cumsum(axis=0) < u[0]).sum(axis=0), np.arange(len(w))
    stays = u[1] * first[codes, rows] <= own[codes, rows]
    short = np.maximum(own - first, 0).cumsum(axis=0)
    other = (short < (u[0] * 1000 % 1) * short[-1]).sum(axis=0)
    return {"a": pd.Categorical.from_codes(np.where(stays, codes, other), list("pqrs"))}


def zeros(g, w, u):
    none = expit(0.5 - 0.7 * g - 0.2 * w)
    above = ((u[0] - none) / (1 - none)).clip(0)
    return {"a": np.exp(0.4 * g + 0.1 * w + 0.5 * stats.norm.ppf(above))}


DESIGNS = {
    "a skewed number": Design(
        lambda g, w, u: {"a": np.exp(0.4 * g + 0.2 * w + 0.5 * stats.norm.ppf(u[0]))},
        lambda X: 2 * np.log(X["a"]),
    ),
    "two numbers, along a graph": Design(
        chain, lambda X: X["a"] + 0.5 * X["b"], graph={"a": ["w"], "b": ["a", "w"]}
    ),
    "a count": Design(
        lambda g, w, u: {"a": stats.poisson.ppf(u[0], 2 + 1.5 * g + 0.5 * w)},
        lambda X: 0.6 * X["a"],
        is_tied=True,
    ),
    "an amount with many zeros": Design(zeros, lambda X: X["a"], is_tied=True),
    "ordered labels and a dummy": Design(
        grades, lambda X: 0.7 * X["a"].cat.codes + X["b"], is_tied=True
    ),
    "unordered labels": Design(
        jobs, lambda X: np.array([0, 2, 1, -1])[X["a"].cat.codes], is_tied=True
    ),
}


def compare(design, model, fair, seed, n_rows):
    """Return the gap between twins and the squared error: plain, repaired, truly so."""
    X, y, twins = design.draw([seed, 1], n_rows, len(fair.groups_))
    each = [[one.predict(x) for x in twins] for one in (model, fair)]
    found = []
    for predictions in np.array([*each, design.true_repair(model, X, twins)]):
        gap = np.mean([np.abs(a - b) for a, b in combinations(predictions, 2)])
        own = predictions[X["group"], np.arange(len(X))]
        found.append([gap, np.mean((y - own) ** 2)])
    return np.transpose(found)


def one_data_set(name: str, n_groups: int, n_rows: int, seed: int) -> np.ndarray:
    design = DESIGNS[name]
    X, y, _ = design.draw(seed, n_rows, n_groups)
    model = HistGradientBoostingRegressor(max_depth=3, random_state=0).fit(X, y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fair = design.repair(model, X)
    gaps, errors = compare(design, model, fair, seed, 20_000)
    lost = (errors[1] - errors[0]) / (errors[2] - errors[0])
    return np.array([*gaps[1:] / gaps[0], lost, bool(caught)])


def read_hmda(folder: str | Path) -> tuple[pd.DataFrame, pd.Series]:
    """Return the applications, with their words as categories, and the denials."""
    X = pd.read_csv(Path(folder, "hmda.csv.gz"))
    y = 1 * (X.pop("deny") == "yes")
    return X.astype(dict.fromkeys(X.select_dtypes(exclude="number"), "category")), y


def fit_hmda(
    seed: int,
    treatment: str | list,
    mediators: list | None,
    options: dict = SMALL_TREES,
) -> tuple:
    from lightgbm import LGBMClassifier

    X, y = read_hmda(os.environ["OTCATE_TEST_DATA"])
    X, X_new, y, y_new = train_test_split(X, y, test_size=0.3, random_state=seed)
    model = LGBMClassifier(**options, n_jobs=1, verbose=-1, random_state=0)
    fair = FairClassifier(model, treatment=treatment, mediators=mediators)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return fair.fit(X, y), X_new, y_new, bool(caught)


def one_split(seed: int, name: str) -> np.ndarray:
    fair, X, y, warns = fit_hmda(seed, "afam", *ON_HMDA[name])
    found, black = [], X["afam"] == "yes"
    for model in fair.estimator_, fair:
        chance = model.predict_proba(X)[:, 1]
        found += [
            chance[black].mean() - chance[~black].mean(),
            roc_auc_score(y, chance),
        ]
    return np.array([*found, warns])


def milliseconds(fair: FairClassifier | FairRegressor, X: pd.DataFrame) -> str:
    """Return the time for one row, less that of the plain model's call."""
    times = []
    for k in range(200):
        row, marks = X.iloc[[k]], [time.perf_counter()]
        for model in fair, fair.estimator_:
            model.predict(row)
            marks.append(time.perf_counter())
        times.append(np.diff(marks) @ [1000, -1000])
    return "{:.0f} ({:.0f})".format(*np.quantile(times, [0.5, 0.95]))


def twins_table() -> str:
    rows, runs = [], []
    for name in DESIGNS:
        for n_groups in SHARES:
            cells = []
            for n_rows in 2_000, 20_000:
                tasks = [(name, n_groups, n_rows, k) for k in range(N_DATA_SETS)]
                runs += run_all(one_data_set, tasks)
                left, floor, lost, _ = np.mean(runs[-N_DATA_SETS:], axis=0)
                cells += [f"{left:.0%} ({floor:.0%})", f"{lost:.2f}"]
            rows.append([name, str(n_groups), *cells])
    header = ["mediators", "groups", "gap left, 2,000 rows", "loss"]
    return (
        f"{markdown([*header, 'gap left, 20,000 rows', 'loss'], rows)}\n\n"
        f"Of these {len(runs)} fits, {sum(run[-1] for run in runs):.0f} warned."
    )


def hmda_table() -> str:
    rows = []
    for name in ON_HMDA:
        runs = np.array(run_all(one_split, [(k, name) for k in range(N_SPLITS)]))
        pairs = zip(runs.mean(axis=0)[:4], runs.std(axis=0)[:4], strict=True)
        cells = [f"{mean:.3f} ({deviation:.3f})" for mean, deviation in pairs]
        rows.append([name, *cells, f"{runs[:, 4].sum():.0f} of {N_SPLITS}"])
    header = [
        "model and mediators",
        "gap",
        "AUC",
        "gap, repaired",
        "AUC, repaired",
        "warns",
    ]
    return markdown(header, rows)


def table() -> str:
    twins, hmda, design = twins_table(), hmda_table(), DESIGNS["a count"]
    X, y, _ = design.draw(0, 20_000, 3)
    simulated = design.repair(HistGradientBoostingRegressor().fit(X, y), X), X
    real = (fit_hmda(0, t, HMDA_MEDIATORS)[:2] for t in ("afam", ["afam", "single"]))
    times = [milliseconds(*fit) for fit in (simulated, *real)]
    return (
        f"{twins} The model is boosted trees. The gap is the mean distance between "
        "the predictions for twins, as a share of that before the repair. In brackets "
        "is the share that the true map leaves, because of ties. The loss is the rise "
        "in squared error, over the rise with the true map. Each cell is the mean of "
        f"{N_DATA_SETS} fits, judged on 20,000 new people.\n\n{hmda}\n\nThese are the "
        "Boston mortgages (`hmda`). The gap is that between the mean "
        "chances of denial of Black and other applicants, in the 30% of rows held "
        f"out. The cells give the mean and the deviation over {N_SPLITS} splits.\n\n"
        "Beyond one call of the model, one row takes these milliseconds, as a median "
        f"(and a 95th percentile): {times[0]} for a count in three groups, {times[1]} "
        f"for the mortgages, and {times[2]} for those in four groups."
    )
