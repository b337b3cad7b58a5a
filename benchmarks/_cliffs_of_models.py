"""An input on each side of every threshold in the default regressions."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from benchmarks._cliff import Cliff, bisected
from otcate import MutatisMutandisCATE


def people(seed, n_rows, width):
    """Draw normal columns `z`; fewer rows are the first of more."""
    luck, error, *z = np.random.default_rng(seed).normal(size=(n_rows, 2 + width)).T
    return SimpleNamespace(luck=luck, error=error, z=np.array(z), seed=seed)


def study(v, columns, added, to_outcome=None, noise=1.0):
    """Return an input in which what is `added` drives the treatment and the outcome."""
    t = 1 * (ndtr(v.luck) < expit(0.8 * added))
    y = t + (added if to_outcome is None else to_outcome) + noise * v.error
    X = pd.DataFrame({f"w{j}": x for j, x in enumerate(columns)} | {"t": t})
    return X, y, {"mediators": []}


def count(name, build, most, n_rows=5_000, width=3):
    """Return the cliff between the count `most` and the next."""

    def make(setting, seed):
        return build(people(seed, n_rows, width), int(setting))

    return Cliff(name, make, most, most + 1)


def rows(name, build, most, width=3):
    """Return the cliff between so many rows and one more."""
    return Cliff(
        name, lambda n, seed: build(people(seed, int(n), width)), most, most + 1
    )


def edge(name, build, low, high, holds, n_rows=3_000):
    """Return the cliff between two knobs, at which `holds` of the model changes."""

    def make(knob, seed):
        return build(people(seed, n_rows, 3), knob)

    def side(made):
        X, y, options = made
        with warnings.catch_warnings(action="ignore"):
            cate = MutatisMutandisCATE(treatment="t", **options).fit(X, y)
        return bool(holds(cate.control_estimator_))

    return bisected(name, make, side, low, high)


def levels(z, n_levels, usual):
    """Return codes of the `usual` number of levels; one more is split off the first."""
    codes = z.argsort().argsort() * usual // len(z)
    first = np.flatnonzero(codes == 0)
    labels = codes.copy()
    labels[first[::2]] = usual if n_levels > usual else 0
    return codes, pd.Categorical(labels)


def effects(v, codes):
    return np.random.default_rng(v.seed + 1).normal(size=codes.max() + 1)[codes]


def stay(v, n_days):
    admitted = 1.0 * (v.z[0].argsort().argsort() * 2_048 // len(v.luck))
    admitted[admitted.argmax()] += n_days - 2_048
    days = np.rint(5 * np.abs(v.z[1]))
    return study(v, [admitted, admitted + days], (days - 4) / 4)


def trends(usual):
    def build(v, n_levels):
        codes, state = levels(v.z[0], n_levels, usual)
        return study(v, [state, v.z[1]], effects(v, codes) * v.z[1])

    return build


def guarded_levels(v, n_levels):
    codes, site = levels(v.z[0], n_levels, 10)
    x = v.z[1] + effects(v, codes)
    return study(v, [site, x], x / 2 + effects(v, codes) / 2)


def second_factor(v, n_levels):
    codes, town = levels(v.z[0], n_levels, 250)
    firm = levels(v.z[2], 300, 300)[1]
    return study(v, [town, firm, v.z[1]], effects(v, codes) * v.z[1] / 2)


def pairs(v, n_pairs):
    each = v.z[::2] * np.tanh(v.z[1::2]) / 3
    return study(v, v.z, each.sum(axis=0), each[:n_pairs].sum(axis=0))


def one_bend(v, n_columns):
    return study(v, v.z[:n_columns], v.z[0] ** 2 / 2 + v.z[1] * v.z[2] / 2 - 0.5)


def weak_bends(v, n_columns):
    return study(v, v.z[:n_columns], (v.z[:60] ** 2 - 1).sum(axis=0) / 11)


def three(v, n_columns):
    return study(v, v.z[:n_columns], np.tanh(v.z[:3].prod(axis=0)))


def fading(v, n_columns=None):
    return study(v, v.z[:n_columns], v.z[:30].T @ (0.5 / np.arange(1, 31) ** 1.3))


def lines(v):
    return study(v, v.z, v.z[:3].sum(axis=0) / 3)


def surface(v):
    return study(v, v.z, np.sin(v.z[0]) * v.z[1] + (v.z[2] > 0.3) - 0.4)


def one_group_of(most):
    def make(n_rows, seed):
        X, y, options = surface(people(seed, 3 * most, 3))
        larger = np.maximum(X.t.cumsum(), (1 - X.t).cumsum())
        last = larger.searchsorted(n_rows) + 1
        return X[:last], y[:last], options

    return make, most, most + 1


def skewed(v, skew):
    return study(v, [np.expm1(skew * v.z[0]) / skew, v.z[1]], np.sin(v.z[0]))


def outlier(v, far):
    x = v.z[0].copy()
    x[x.argmax()] = far
    return study(v, [x, v.z[1]], np.sin(v.z[0]))


def two_clusters(v, gap):
    return study(v, [v.z[0] + gap * (v.z[1] > 0)], np.sin(v.z[0]) / 2 + (v.z[1] > 0))


def shaped(shape):
    return lambda v, size: study(v, v.z, size * shape(*v.z) + v.z[2] / 2)


def axis(model):
    return model._model.curves[0].axis


def has_stages(model):
    return model._choices["trees"].stages


CLIFFS = [
    count("2,048 or 2,049 distinct days", stay, 2_048),
    Cliff("4,096 rows in a group, for a pair", *one_group_of(4_096)),
    count("10 or 11 states with trends", trends(10), 10),
    count("30 or 31 states with trends", trends(30), 30),
    count("50 or 51 states with trends", trends(50), 50),
    count("10 levels for each line", guarded_levels, 10, 500),
    count("A second factor of 250 or 251 levels with trends", second_factor, 250),
    count("8 or 9 pairs", pairs, 8, width=18),
    count("30 or 31 columns, and a product of three", three, 30, width=31),
    count("125 or 126 columns", one_bend, 125, 2_000, 126),
    count("125 or 126 columns, with 60 weak bends", weak_bends, 125, 2_000, 126),
    count("250 or 251 columns", one_bend, 250, 2_000, 251),
    count("30 or 31 columns, from which some may be idle", fading, 30, 12_000, 31),
    rows("10,200 rows, from which a column may be idle", fading, 10_199, width=40),
    rows("2 rows for each column", lines, 79, width=40),
    rows("25 rows for each pair", surface, 49),
    rows("5,000 rows, from which there are fewer repeats", surface, 5_000),
    rows("20,000 rows, from which trees are chosen on a draw", surface, 20_000),
    rows("50,000 rows, from which pairs are chosen on a draw", surface, 50_000),
    edge("Skew enough to bend the knots", skewed, 0.01, 1.5, lambda m: axis(m).width),
    edge(
        "An outlier that the knots skip", outlier, 4, 50, lambda m: axis(m).has_outliers
    ),
    edge("A gap that the knots skip", two_clusters, 5, 80, lambda m: axis(m).gaps),
    edge(
        "A pair that is just found",
        shaped(lambda a, b, c: a * b),
        0,
        0.5,
        lambda m: m.interactions_,
    ),
    edge(
        "A product of three that is just found",
        shaped(lambda a, b, c: a * b * c),
        0,
        0.5,
        lambda m: m.interactions_,
    ),
    edge(
        "A step that just gets trees",
        shaped(lambda a, b, c: (a > 0.3) - 0.4),
        0,
        4,
        has_stages,
    ),
    edge(
        "A cycle that just gets a fine spline",
        shaped(lambda a, b, c: np.sin(15 * a)),
        0,
        1.5,
        has_stages,
    ),
]
