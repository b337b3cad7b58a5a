"""How every estimator scales in rows and columns: ``python -m benchmarks growth``."""

import numpy as np
import ot  # noqa: F401  (Loaded here so that no fit pays for the import.)
import pygam  # noqa: F401
from sklearn.base import clone

import otcate
from benchmarks._designs import survey
from benchmarks._docs import markdown
from benchmarks._measure import duration, measure, stopwatch

# The last is about the largest that the couplings solve exactly, for even groups.
SHAPES = [(100_000, 2), (1_000_000, 2), (100_000, 5), (100_000, 20), (40_000, 5)]


def risk(X):
    return np.tanh(X.sum(axis=1))


ESTIMATORS = [
    otcate.QuantileTransport(),
    otcate.GaussianTransport(),
    otcate.OTCouplingTransport(),
    otcate.GreedyMatchingTransport(),
    otcate.SequentialTransport(),
    otcate.ConditionalTransport(),
    otcate.MutatisMutandisCATE(),
    otcate.ModelAudit(risk),
    otcate.MatchingCATE(),
    otcate.IPWCATE(),
    otcate.GAMRegressor(),
    otcate.GAMClassifier(),
    otcate.KernelRegressor(),
]
CONFOUNDED = [
    "`ConditionalTransport`",
    "`MutatisMutandisCATE`, binary outcome",
    "`OneVsControl`, three levels",
    "`average_effects`, binary outcome",
]


def simulate(n_rows, width, seed):
    """Return continuous, skewed columns that a treatment shifts, `y` and the groups."""
    rng = np.random.default_rng(seed)
    treated = rng.random(n_rows) < 0.4
    X = rng.gamma(4, 0.5, (n_rows, width)) + treated[:, None] / width
    return X, np.sin(X[:, 0]) + X[:, 1] + treated + rng.normal(size=n_rows), treated


def run(estimator, n_rows, width):
    """Fit, then predict or transform as many new rows, then score them if it can."""
    estimator = clone(estimator)
    for seed, step in enumerate([("fit",), ("predict", "counterfactual"), ("score",)]):
        X, y, treated = simulate(n_rows, width, seed)
        y = y > 3 if isinstance(estimator, otcate.GAMClassifier) else y
        groups = {"treatment": treated} if hasattr(estimator, "treatment") else {}
        if name := next((name for name in step if hasattr(estimator, name)), None):
            with stopwatch():
                getattr(estimator, name)(*((X,) if seed == 1 else (X, y)), **groups)


def with_confounders(work, n_rows, n_exogenous):
    """Time some work on two mediators and columns of mixed types."""
    X, y, _ = survey(n_rows, 0, n_exogenous)
    cate = otcate.MutatisMutandisCATE(treatment="t", mediators=["first", "second"])
    if "binary" in work:
        y = y > np.median(y)
    if "OneVsControl" in work:
        cate, X["t"] = otcate.OneVsControl(cate), X["t"] * (1 + X.index % 2)
    if "Transport" in work:
        cate = otcate.ConditionalTransport(treatment="t", mediators=cate.mediators)
    with stopwatch():
        if "average_effects" in work:
            otcate.average_effects(cate, X, y)
        else:
            cate.fit(X, y)


def confounded_table() -> str:
    shapes, rows = [(100_000, 10), (1_000_000, 10), (100_000, 100)], []
    for work in CONFOUNDED:
        runs = [measure(with_confounders, work, *shape) for shape in shapes]
        small, tall, wide = (run.seconds[0] for run in runs)
        cells = [duration(small), duration(tall), f"{tall / small:.0f}x"]
        rows.append([work, *cells, f"{runs[1].megabytes[0]:,.0f}", duration(wide)])
        print(*rows[-1], sep=" | ", flush=True)
    titles = [f"{n:,} rows, {width} exogenous" for n, width in shapes]
    return markdown(["work", *titles[:2], "growth", "peak MB", titles[2]], rows)


def table() -> str:
    rows = []
    for estimator in ESTIMATORS:
        runs = [measure(run, estimator, *shape) for shape in SHAPES]
        cells = [" / ".join(duration(s)[:-2] for s in one.seconds) for one in runs]
        growth = " / ".join(
            f"{x:.0f}x" for x in np.divide(runs[1].seconds, runs[0].seconds)
        )
        name, memory = type(estimator).__name__, runs[1].megabytes[-1]
        rows.append([f"`{name}`", *cells[:2], growth, f"{memory:,.0f}", *cells[2:]])
        print(*rows[-1], sep=" | ", flush=True)
    shapes = [f"{n:,} by {width}" for n, width in SHAPES]
    header = ["estimator", *shapes[:2], "growth", "peak MB", *shapes[2:]]
    return (
        f"{markdown(header, rows)}\n\nThe time of `fit` or `average_effects`, with two "
        f"mediators and exogenous columns of mixed types:\n\n{confounded_table()}"
    )
