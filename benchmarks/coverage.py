"""How often 95% intervals and bands hold the truth: ``python -m benchmarks coverage``.

Each design draws data sets from a model whose effect is known, and bootstraps each.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.special import expit, ndtri
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks._docs import markdown
from otcate import MutatisMutandisCATE, bootstrap
from otcate.exceptions import OtcateWarning
from otcate.inference._intervals import band

N_RESAMPLES = 199
# The five query points are these ranks of a control's first mediator.
Z = ndtri([0.1, 0.3, 0.5, 0.7, 0.9])


@dataclass
class World:
    """Both potential versions of some units, given their latent normal rank `z`."""

    covariates: tuple[list[np.ndarray], list[np.ndarray]]
    means: tuple[np.ndarray, np.ndarray]
    chance_treated: Any = 0.5


@dataclass
class Design:
    """A model, and the estimator that a user would fit to its data."""

    world: Callable[[np.ndarray, np.ndarray], World]
    n_rows: int
    estimator: dict[str, Any] = field(default_factory=dict)
    binary: bool = False
    cluster_size: int = 1
    noise: float = 1.0
    n_data_sets: int = 1_000


def linear(z: np.ndarray, other: np.ndarray) -> World:
    """The two mediators of the paper's appendix."""
    x2 = 0.4 * z + np.sqrt(1 - 0.4**2) * other
    t1, t2 = 2 + 1.2 * z, 0.8 * x2
    return World(([z, x2], [t1, t2]), (2 + z - x2, 3 + t1 - t2))


def nonlinear(z: np.ndarray, other: np.ndarray) -> World:
    """A sine wave in both groups, and a parabola too in the treated."""
    t = 0.5 + 1.2 * z
    return World(([z], [t]), (np.sin(1.5 * z), 1 + np.sin(1.5 * t) + 0.3 * t**2))


def binary(z: np.ndarray, other: np.ndarray) -> World:
    """A U-shaped risk, as of a cesarean by birth weight."""
    t = -0.4 + 1.1 * z
    return World(
        ([z], [t]), (expit(-1 + 0.3 * z**2), expit(-0.6 + 0.3 * t**2 - 0.2 * t))
    )


def skewed(z: np.ndarray, other: np.ndarray) -> World:
    """A log-normal mediator with a concave response, and 10% treated."""
    x, t = np.exp(0.7 * z), np.exp(0.3 + 0.8 * z)
    return World(([x], [t]), (2 * np.log1p(x), 1 + 2.5 * np.log1p(t)), 0.1)


def confounded(z: np.ndarray, other: np.ndarray) -> World:
    """An exogenous column drives the treatment, mediator, outcome and effect."""
    x = 0.8 * z + 0.6 * other
    t = 1 + 1.2 * x
    return World(
        ([x, other], [t, other]), (x + other, 1 + t + 3 * other), expit(0.8 * other)
    )


LINEAR = {"estimator": LinearRegression()}
WEIGHTED = {**LINEAR, "mediators": [1], "propensity": LogisticRegression()}
DESIGNS = {
    "linear": Design(linear, 1_000, LINEAR),
    "nonlinear, default GAM": Design(nonlinear, 1_000),
    "binary outcome, default GAM": Design(binary, 2_000, binary=True),
    "skewed mediator, 10% treated, default GAM": Design(skewed, 2_000),
    "100 clusters of 10 rows": Design(linear, 1_000, LINEAR, cluster_size=10),
    "confounded, with `propensity`": Design(
        confounded, 1_000, WEIGHTED, n_data_sets=500
    ),
}
# Wrong methods, which must fall short: the design, and what is done wrong.
CONTROLS = {
    "*control:* linear, transport frozen": ("linear", "freeze"),
    "*control:* clusters ignored": ("100 clusters of 10 rows", "ignore"),
}


def simulate(design: Design, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `X` with the treatment first, `y`, and each row's cluster."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(design.n_rows) // design.cluster_size
    own, shared = rng.standard_normal((2, 3, design.n_rows))
    z, other, noise = np.sqrt(0.7) * own + np.sqrt(0.3) * shared[:, cluster]
    world = design.world(z, other)
    treated = rng.random(design.n_rows)[cluster] < world.chance_treated
    X = np.column_stack([treated, *np.where(treated, *world.covariates[::-1])])
    mean = np.where(treated, *world.means[::-1])
    y = rng.random(len(X)) < mean if design.binary else mean + design.noise * noise
    return X, y, cluster


def query_points(design: Design) -> np.ndarray:
    """Return the five control rows at which the effect is asked for."""
    return np.column_stack([0 * Z, *design.world(Z, 0 * Z).covariates[0]])


def true_effects(design: Design) -> np.ndarray:
    """Return the effect at the query points, then its average, by quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    grid = design.world(*np.meshgrid(nodes, nodes)).means
    average = weights @ (grid[1] - grid[0]) @ weights / weights.sum() ** 2
    points = design.world(Z, 0 * Z).means
    return np.append(points[1] - points[0], average)


def one_data_set(
    design: Design, seed: int, n_resamples: int, flaw: str = ""
) -> np.ndarray:
    """Return estimate, standard error, interval and band, for the points and average.

    One callable serves the points and the average, which halves the refits.
    """
    X, y, cluster = simulate(design, seed)
    points = query_points(design)
    cate = MutatisMutandisCATE(**design.estimator, treatment=0)

    def effects(fitted: Any, resample: np.ndarray) -> np.ndarray:
        if flaw == "freeze":
            fitted.transport_ = frozen
        effect = fitted.predict(np.vstack([points, resample]))
        return np.append(effect[: len(Z)], effect[len(Z) :].mean())

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OtcateWarning)
        frozen = clone(cate).fit(X, y).transport_
        result = bootstrap(
            cate,
            X,
            y,
            statistic=effects,
            clusters=cluster if design.cluster_size > 1 and flaw != "ignore" else None,
            n_resamples=n_resamples,
            random_state=seed + 10**6,
        )
    curve = result.estimate[:-1], result.distribution[:, :-1]
    bounds = np.pad(band(*curve, 0.95, "percentile", 0), [(0, 0), (0, 1)])
    return np.vstack(
        [result.estimate, result.standard_error, result.low, result.high, bounds]
    )


def summarise(design: Design, results: np.ndarray) -> dict[str, np.ndarray]:
    """Return coverage, and the mean standard error over the estimates' true spread."""
    estimate, error, low, high, band_low, band_high = np.moveaxis(results, 1, 0)
    truth = true_effects(design)
    in_band = (band_low <= truth) & (truth <= band_high)
    return {
        "covered": ((low <= truth) & (truth <= high)).mean(axis=0),
        "band": in_band[:, :-1].all(axis=1).mean(),
        "error_ratio": error.mean(axis=0) / estimate.std(axis=0, ddof=1),
    }


def study(
    design: Design, n_data_sets: int, n_resamples: int, flaw: str = "", n_jobs: int = 1
) -> dict[str, np.ndarray]:
    """Bootstrap many data sets of one design."""
    results = Parallel(n_jobs)(
        delayed(one_data_set)(design, seed, n_resamples, flaw)
        for seed in range(n_data_sets)
    )
    return summarise(design, np.array(results))


def table_row(name: str, design: Design, found: dict[str, np.ndarray]) -> list[str]:
    """Format one design's results."""
    covered, ratio = 100 * found["covered"], found["error_ratio"]
    points = covered[:-1]
    return [
        name,
        f"{design.n_rows:,}",
        f"{design.n_data_sets:,}",
        f"{points.mean():.1f} ({points.min():.1f} to {points.max():.1f})",
        f"{covered[-1]:.1f}",
        f"{100 * found['band']:.1f}",
        f"{ratio[:-1].min():.2f} to {ratio[:-1].max():.2f}",
        f"{ratio[-1]:.2f}",
    ]


def table() -> str:
    """Run every design and control, and return the Markdown for the docs."""
    runs = [(name, design, "") for name, design in DESIGNS.items()]
    for name, (key, flaw) in CONTROLS.items():
        runs.append((name, replace(DESIGNS[key], n_data_sets=500), flaw))
    rows = []
    for name, design, flaw in runs:
        found = study(design, design.n_data_sets, N_RESAMPLES, flaw, n_jobs=-1)
        rows.append(table_row(name, design, found))
        print(*rows[-1], sep=" | ", flush=True)
    header = ["design", "rows", "data sets", "points, % (range)", "average, %"]
    header += ["band, %", "SE / spread, points", "SE / spread, average"]
    return (
        f"{markdown(header, rows)}\n\nEach data set has {N_RESAMPLES} resamples. The "
        "Monte Carlo standard error of a 95% coverage is 0.7 points with 1,000 data "
        "sets, and 1.0 with 500."
    )
