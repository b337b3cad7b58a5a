"""How often 95% intervals and bands hold the truth: ``python -m benchmarks coverage``.

Each design draws data sets from a model whose effect is known, and bootstraps each.

Targets: 93% to 97% for intervals, and at least 92% for bands.
"""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np
from scipy.special import expit, ndtri
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import MutatisMutandisCATE, QuantileTransport, bootstrap
from otcate.exceptions import OtcateWarning
from otcate.inference._intervals import band

N_RESAMPLES = 79
PARTS = ["effect", "direct", "indirect"]
# The five query points are these ranks of a control's first mediator.
Z = ndtri([0.1, 0.3, 0.5, 0.7, 0.9])


@dataclass
class World:
    """Both potential versions of some units, given their latent normal rank `z`."""

    covariates: tuple[list[np.ndarray], list[np.ndarray]]
    control: Callable[..., np.ndarray]
    treated: Callable[..., np.ndarray]
    chance_treated: Any = 0.5

    @property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """The outcome's mean as a control, and as treated."""
        return self.control(*self.covariates[0]), self.treated(*self.covariates[1])

    @property
    def parts(self) -> np.ndarray:
        """The effect, and its direct and indirect parts."""
        (control, treated), crossed = self.means, self.treated(*self.covariates[0])
        return np.array([treated - control, crossed - control, treated - crossed])


@dataclass
class Design:
    """A model, and the estimator that a user would fit to its data."""

    world: Callable[[np.ndarray, np.ndarray], World]
    n_rows: int
    estimator: dict[str, Any] = field(default_factory=dict)
    binary: bool = False
    cluster_size: int = 1
    noise: float = 1.0
    n_data_sets: int = 400


def linear(z: np.ndarray, other: np.ndarray) -> World:
    """The two mediators of the paper's appendix."""
    x2 = 0.4 * z + np.sqrt(1 - 0.4**2) * other
    t1, t2 = 2 + 1.2 * z, 0.8 * x2
    return World(([z, x2], [t1, t2]), lambda a, b: 2 + a - b, lambda a, b: 3 + a - b)


def nonlinear(z: np.ndarray, other: np.ndarray) -> World:
    """A sine wave in both groups, and a parabola too in the treated."""
    return World(
        ([z], [0.5 + 1.2 * z]),
        lambda x: np.sin(1.5 * x),
        lambda x: 1 + np.sin(1.5 * x) + 0.3 * x**2,
    )


def weak_bend(z: np.ndarray, other: np.ndarray) -> World:
    """A wave in the treated, so low that REML often takes it for a straight line."""
    return World(([z], [0.3 + z]), lambda x: x, lambda x: 1 + x + 0.15 * np.cos(2 * x))


def binary(z: np.ndarray, other: np.ndarray) -> World:
    """A U-shaped risk, as of a cesarean by birth weight."""
    return World(
        ([z], [-0.4 + 1.1 * z]),
        lambda x: expit(-1 + 0.3 * x**2),
        lambda x: expit(-0.6 + 0.3 * x**2 - 0.2 * x),
    )


def skewed(z: np.ndarray, other: np.ndarray) -> World:
    """A log-normal mediator with a concave response, and 10% treated."""
    covariates = [np.exp(0.7 * z)], [np.exp(0.3 + 0.8 * z)]
    return World(
        covariates, lambda x: 2 * np.log1p(x), lambda x: 1 + 2.5 * np.log1p(x), 0.1
    )


def confounded(z: np.ndarray, other: np.ndarray) -> World:
    """An exogenous column drives the treatment, mediator, outcome and effect."""
    x = 0.8 * z + 0.6 * other
    return World(
        ([x, other], [1 + 1.2 * x, other]),
        lambda x, w: x + w,
        lambda x, w: 1 + x + 3 * w,
        expit(0.8 * other),
    )


LINEAR = {"estimator": LinearRegression()}
WEIGHTED = {
    **LINEAR,
    "transport": QuantileTransport(),
    "mediators": [1],
    "propensity": LogisticRegression(),
}
DESIGNS = {
    "linear, `LinearRegression`": Design(linear, 1_000, LINEAR),
    "nonlinear": Design(nonlinear, 1_000),
    "weak bend": Design(weak_bend, 1_000),
    "binary outcome": Design(binary, 2_000, binary=True),
    "skewed mediator, 10% treated": Design(skewed, 2_000),
    "confounded": Design(confounded, 1_000, {"mediators": [1]}),
    "confounded, `LinearRegression` and `propensity`": Design(
        confounded, 1_000, WEIGHTED, n_data_sets=200
    ),
    "100 clusters of 10 rows, `LinearRegression`": Design(
        linear, 1_000, LINEAR, cluster_size=10, n_data_sets=200
    ),
}
# Wrong methods, which must fall short: the design, and what is done wrong.
CONTROLS = {
    "*control:* weak bend, best smoothing held": ("weak bend", "smooth"),
    "*control:* linear, transport frozen": ("linear, `LinearRegression`", "freeze"),
    "*control:* clusters ignored": (
        "100 clusters of 10 rows, `LinearRegression`",
        "ignore",
    ),
}
N_FOR_A_CONTROL = 100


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
    """Return each part at the query points, then its average, by quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    grid = design.world(*np.meshgrid(nodes, nodes)).parts
    average = grid @ weights @ weights / weights.sum() ** 2
    return np.column_stack([design.world(Z, 0 * Z).parts, average])


def one_data_set(
    design: Design | str, seed: int, n_resamples: int, flaw: str = ""
) -> np.ndarray:
    """Return estimate, standard error, interval and band: by part, point and average.

    One callable serves the points and the average, which halves the refits.
    """
    design = DESIGNS[design] if isinstance(design, str) else design
    X, y, cluster = simulate(design, seed)
    points, seen = query_points(design), []
    cate = MutatisMutandisCATE(**design.estimator, treatment=0)

    def effects(fitted: Any, resample: np.ndarray) -> np.ndarray:
        if flaw == "freeze":
            fitted.transport_ = frozen
        found = fitted.decompose(np.vstack([points, resample]))
        parts = np.array([found[part] for part in PARTS])
        seen.append(np.column_stack([parts[:, : len(Z)], parts[:, len(Z) :].mean(1)]))
        return seen[-1]

    no_undersmoothing = mock.patch(
        "otcate.inference._refit.undersmooth", return_value=False
    )
    with (
        warnings.catch_warnings(),
        no_undersmoothing if flaw == "smooth" else nullcontext(),
    ):
        warnings.simplefilter("ignore", OtcateWarning)
        frozen = clone(cate).fit(X, y).transport_ if flaw == "freeze" else None
        result = bootstrap(
            cate,
            X,
            y,
            statistic=effects,
            clusters=cluster if design.cluster_size > 1 and flaw != "ignore" else None,
            n_resamples=n_resamples,
            random_state=seed + 10**6,
        )
    # The last fit before the resamples is the one that they scatter around.
    centre, estimate = (
        seen[-len(result.distribution) - 1][:, :-1],
        result.estimate[:, :-1],
    )
    low, high = band(centre, result.distribution[..., :-1], 0.95, "percentile", 1)
    bounds = np.pad(
        [np.minimum(low, estimate), np.maximum(high, estimate)],
        [(0, 0), (0, 0), (0, 1)],
    )
    return np.array(
        [result.estimate, result.standard_error, result.low, result.high, *bounds]
    )


def summarise(design: Design, results: list[np.ndarray]) -> dict[str, np.ndarray]:
    """Return coverage, and the mean standard error over the estimates' true spread."""
    estimate, error, low, high, band_low, band_high = np.moveaxis(results, 1, 0)
    truth = true_effects(design)
    in_band = (band_low <= truth) & (truth <= band_high)
    return {
        "covered": ((low <= truth) & (truth <= high)).mean(axis=0),
        "band": in_band[..., :-1].all(axis=2).mean(axis=0),
        "error_ratio": error.mean(axis=0) / estimate.std(axis=0, ddof=1),
    }


def table() -> str:
    """Run every design and control, and return the Markdown for the docs."""
    runs = [(name, name, "", design.n_data_sets) for name, design in DESIGNS.items()]
    runs += [(name, *control, N_FOR_A_CONTROL) for name, control in CONTROLS.items()]
    rows = []
    for name, key, flaw, count in runs:
        tasks = [(key, seed, N_RESAMPLES, flaw) for seed in range(count)]
        found = summarise(DESIGNS[key], run_all(one_data_set, tasks))
        covered, ratio = 100 * found["covered"], found["error_ratio"][0]
        rows.append(
            [
                name,
                f"{DESIGNS[key].n_rows:,}",
                f"{count:,}",
                *(
                    f"{p.mean():.1f} ({p.min():.0f} to {p.max():.0f})"
                    for p in covered[:, :-1]
                ),
                " / ".join(f"{average:.1f}" for average in covered[:, -1]),
                f"{100 * found['band'][0]:.1f}",
                f"{ratio[:-1].mean():.2f} / {ratio[-1]:.2f}",
            ]
        )
        print(*rows[-1], sep=" | ", flush=True)
    header = [
        "design",
        "rows",
        "data sets",
        *(f"`{p}` at points, % (range)" for p in PARTS),
    ]
    header += ["their averages, %", "band, %", "SE / spread, points / average"]
    return (
        f"{markdown(header, rows)}\n\nEach data set has {N_RESAMPLES} resamples. The "
        "Monte Carlo standard error of one 95% coverage is 1.1 points with 400 data "
        "sets, and 1.5 with 200."
    )
