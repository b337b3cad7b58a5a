"""The coverage of `effect_curve`: ``python -m benchmarks curves``."""

import warnings
from functools import cache
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from scipy.special import expit, ndtr, ndtri

from benchmarks._designs import DESIGNS, PARTS, draw_people, simulate
from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import CrossFit, MutatisMutandisCATE, cross_fit

DATA_SETS = {500: 100, 2_000: 100, 20_000: 30}
CURVES = ["mediator", 'mediator, `direct_at="treated"`', "confounder", "no map's term"]


def zeros_by_rank(t, z):
    """Return the zero-inflated mediator with its own law, but with ranks that last."""
    spends = expit(t - 0.5 + 0.5 * z.age)
    within = (ndtr(z.noise[6]) - 1 + spends) / spends
    noise = ndtri(within.clip(1e-12, 1 - 1e-12))
    return (within > 0) * np.exp(0.5 + 0.3 * t + 0.3 * z.wealth + 0.5 * noise)


@cache
def true_curves(name: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return points and the mean of each part there, for the first three `CURVES`."""
    design, z = DESIGNS[name], draw_people(np.random.default_rng(0), 4_000_000)
    x0, x1 = (design.mediators(t, z) for t in (0, 1))
    if name == "zero-inflated":
        x0, x1 = ({"zeros": zeros_by_rank(t, z)} for t in (0, 1))
    (y00, y01), (y10, y11) = (
        [design.outcome(t, SimpleNamespace(**x), z) for x in (x0, x1)] for t in (0, 1)
    )
    at_control = y11 - y00, y10 - y00, y11 - y10
    at_treated = y11 - y00, y11 - y01, y01 - y00
    first = next(iter(x0.values()))
    axes = [(first, at_control), (first, at_treated), (z.age, at_control)]
    return [local_means(x, parts) for x, parts in axes]


def local_means(x: np.ndarray, parts: tuple) -> tuple[np.ndarray, np.ndarray]:
    """Return points along `x`, and the mean of each part there."""
    edges = np.unique(np.quantile(x, ndtr(np.linspace(-3, 3, 90)), method="lower"))
    bins = edges.searchsorted(x)
    means = np.array([np.bincount(bins, v) / np.bincount(bins) for v in (x, *parts)])
    return means[0], means[1:]


def judge(curve, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each part the share that is covered, and whether the band holds."""
    true = np.array([np.interp(curve.at.astype(float), points, v) for v in values])
    is_own = curve.statistic == np.array(PARTS)[:, None]
    inside = (curve.low <= true) & (true <= curve.high)
    in_band = (curve.band_low <= true) & (true <= curve.band_high)
    return np.transpose([inside.mean(1, where=is_own), in_band.all(1, where=is_own)])


def known_map(means, control, treated):
    """Stand in for the map's term: weight each cell's rows, and move none across."""
    before = np.concatenate([means[:, :1], means[:, :-1]], axis=1)
    steps = np.diff(control - treated, axis=0, prepend=0)
    return ((before + means) / 2 * steps).cumsum(axis=1)


def fit(name: str, n_rows: int, seed: int) -> tuple[CrossFit, str]:
    X, y, mediators, _ = simulate(
        name, n_rows, [n_rows, list(DESIGNS).index(name), seed]
    )
    cate = MutatisMutandisCATE(treatment="t", mediators=mediators)
    return cross_fit(cate, X, y, n_repeats=1), mediators[0]


def one_data_set(name: str, n_rows: int, seed: int) -> np.ndarray:
    """Return, by curve and part: the share covered, and the band's success."""
    with warnings.catch_warnings(action="ignore"):
        study, mediator = fit(name, n_rows, seed)
        curves = [
            study.effect_curve(mediator),
            study.effect_curve(mediator, direct_at="treated"),
            study.effect_curve("age"),
        ]
        with patch("otcate.curves._mediator.map_term", known_map):
            curves.append(study.effect_curve(mediator))
    truths = [*true_curves(name), true_curves(name)[0]]
    return np.array([judge(c, *true) for c, true in zip(curves, truths, strict=True)])


def table() -> str:
    rows = []
    for n_rows, count in DATA_SETS.items():
        tasks = [(name, n_rows, seed) for name in DESIGNS for seed in range(count)]
        found = np.array(run_all(one_data_set, tasks))
        by_design = 100 * found.reshape(len(DESIGNS), count, *found.shape[1:]).mean(1)
        for k, curve in enumerate(CURVES):
            covered, band = by_design[:, k, :, 0], by_design[:, k, :, 1]
            cells = covered.mean(axis=0), covered.min(axis=0), band.mean(axis=0)
            texts = [" / ".join(f"{value:.1f}" for value in own) for own in cells]
            rows.append([f"{n_rows:,}", curve, *texts])
    header = ["rows", "along", "intervals", "in the worst design", "bands"]
    counts = ", ".join(f"{count} of {n:,} rows" for n, count in DATA_SETS.items())
    return (
        f"{markdown(header, rows)}\n\nThe percent that hold the true curve, for "
        "`effect` / `direct` / `indirect`, at the default points. Each of the "
        f"{len(DESIGNS)} confounded designs has these data sets: {counts}. The folds "
        "are drawn once. The mediator is each design's first, and the confounder is "
        "`age`. The last line of each size is the negative control: the curve along "
        "the mediator, as if the map were known."
    )
