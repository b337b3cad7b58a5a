"""An input on each side of every threshold in the laws of the mediators.

A threshold on a count has its two counts as settings. A threshold on a statistic lies
elsewhere in each sample. It is found by bisection, and its settings are 0 and 1.
"""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri, softmax

from benchmarks._cliff import Cliff, bisected
from otcate import ConditionalTransport, SequentialTransport
from otcate._utils._choices import Choices


def people(seed, n_rows=2_000, width=3):
    """Draw a confounder, a treatment and noise; fewer rows are the first of more."""
    w, luck, error, *z = np.random.default_rng(seed).normal(size=(n_rows, 3 + width)).T
    t = 1 * (ndtr(luck) < expit(0.5 * w))
    latent = 0.5 * t + 0.5 * w + z[0]
    return SimpleNamespace(w=w, t=t, error=error, z=np.array(z), latent=latent)


def study(v, m, through=None, others=(), **options):
    """Return an input whose outcome follows `through`, by default the mediator `m`."""
    mediators = {"m": m} | {f"m{k + 2}": x for k, x in enumerate(others)}
    y = 0.5 * v.t + v.w + (m if through is None else through) + v.error
    X = pd.DataFrame({"t": v.t, "w": v.w} | mediators)
    return X, y, {"mediators": list(mediators)} | options


def choices(made, name):
    """Return what the transport of an input chose under names that start so."""
    X, _, options = made
    kind = type(options.get("transport", ConditionalTransport()))
    with warnings.catch_warnings(action="ignore"):
        fitted = kind(treatment="t", mediators=options["mediators"]).fit(X)

    def search(record):
        for key, value in record.items():
            if key.startswith(name):
                yield value
            elif isinstance(value, Choices):
                yield from search(value)

    return list(search(fitted._choices))


def edge(name, build, low, high, choice, holds=any):
    """Return the cliff between two knobs, at which `holds` of a choice changes."""

    def make(knob, seed):
        return build(people(seed), knob)

    return bisected(name, make, lambda x: bool(holds(choices(x, choice))), low, high)


def count(name, build, most, n_rows=2_000, width=3):
    """Return the cliff between the count `most` and the next."""

    def make(setting, seed):
        return build(people(seed, n_rows, width), int(setting))

    return Cliff(name, make, most, most + 1)


def rows(name, build, most):
    """Return the cliff between so many rows and one more."""
    return Cliff(name, lambda n, seed: build(people(seed, int(n))), most, most + 1)


def is_heavy(n_values=1):
    return lambda found: len(found[0].heavy) >= n_values


def is_bounded(end):
    return lambda found: np.isfinite(found[0][end])


def few_values(v, n_values):
    m = np.digitize(v.latent, [-1, -0.3, 0.3, 1, 1.7][: n_values - 1]).astype(float)
    if n_values == 7:
        m[v.latent.argmax()] = 6
    return study(v, m)


def dummy(v, n_values):
    m = 1.0 * (v.latent > 0)
    m[v.latent.argmax()] = n_values - 1
    return study(v, m)


def floor(v, share, **options):
    return study(v, np.maximum(v.latent, np.quantile(v.latent, share)), **options)


def floor_in_sequence(v, share):
    return floor(v, share, transport=SequentialTransport(random_state=0))


def floor_of_few_rows(v, n_rows):
    return study(v, np.maximum(v.latent, np.sort(v.latent)[n_rows - 1]))


def spike(v, width):
    return study(v, np.where(np.abs(v.latent) < width, 0, v.latent))


def spike_among_counts(v, width):
    return study(v, np.rint(3 * np.where(np.abs(v.latent) < width, 0, v.latent)) / 3)


def small_counts(v, size):
    return study(v, np.floor(size * np.exp(v.latent)), through=v.latent)


def rounded(v, step):
    return study(v, step * np.rint(v.latent / step))


def repeated_rows(v, n_others):
    """Twenty kinds of rows, and perhaps one row that mixes two kinds."""
    m = np.rint(20 * ndtr(v.latent).clip(0.03, 0.97))
    other = (7 * m) % 23
    other[0] = (7 * (m[0] % 19 + 1)) % 23 if n_others else other[0]
    return study(v, m / 5, others=[other])


def squeezed_tail(v, power):
    m = np.sign(v.latent) * np.abs(v.latent) ** np.where(v.latent < -1, power, 1)
    return study(v, m)


def near_zero(v, least):
    return study(v, v.latent - v.latent.min() + least)


def near_one(v, most):
    m = (v.latent - v.latent.min()) / np.ptp(v.latent)
    return study(v, most * m, through=v.latent)


def skewed(v, power):
    return study(v, np.expm1(power * v.latent) / power)


def bounded(v, slope):
    return study(v, 4 * expit(slope * v.latent) / slope)


def skewed_values(v, n_values):
    """So many distinct values; more of them come from one row each."""
    m = np.exp(0.5 * v.latent)
    grid = np.quantile(m, (np.arange(49) + 0.5) / 49)
    m = grid[np.argsort(m).argsort() * 49 // len(m)]
    m[0] += 1e-3 * (n_values - 49)
    return study(v, m)


def spread(v, slope):
    return study(v, 0.5 * v.t + 0.5 * v.w + np.exp(slope * v.w) * v.z[0])


def near_formula(v, noise):
    m = v.latent
    return study(v, m, m + m**2 / 4, others=[m**2 + noise * v.z[1]])


def shares(v, noise=0.0, least=0.0):
    parts = softmax([v.latent, v.z[1], 0.3 * v.w], axis=0)
    parts = (parts - least).clip(0) / (parts - least).clip(0).sum(axis=0)
    parts[1] *= np.exp(noise * v.z[2])
    return study(v, parts[0], 3 * parts[0] + 2 * parts[2], others=parts[1:])


def many_numbers(v, n_mediators):
    """The last of 101 is constant."""
    others = [v.latent**2, *v.z[1:99], 0 * v.w][: n_mediators - 1]
    return study(v, v.latent, v.latent + v.latent**2 / 4, others=others)


def many_dummies(v, n_mediators):
    """The last of 61 is on in one row."""
    others = [*(1 * (v.z[1:60] > 0)), 1 * (np.arange(len(v.t)) == 0)]
    return study(v, 1 * (v.latent > 0), others=others[: n_mediators - 1])


def many_ways(v, n_dummies):
    """A row of zeros has 2**n ways to move. A seventh dummy is on in one row."""
    dummies = 1 * (v.z[:6] + 0.7 * v.t > 0.7)
    rare = [1 * (np.arange(len(v.t)) == v.t.argmax())] * (n_dummies - 6)
    return study(v, dummies[0], dummies.sum(axis=0) / 2, others=[*dummies[1:], *rare])


def few_rows(v, n_parents):
    """Constant columns count as parents, and change nothing else."""
    X, y, options = plain(v)
    return X.assign(**{f"w{k}": 0.0 for k in range(1, n_parents)}), y, options


def cut_off(v, least):
    """A tie, and above it normal values that are cut off at `least`."""
    mean = 0.5 * v.t + 0.5 * v.w
    below = ndtr(least - mean)
    m = mean + ndtri(below + (1 - below) * ndtr(v.z[0]))
    return study(v, np.where(v.z[1] < -1, -5, m))


def cluster(v, distance=50.0, share=0.1):
    is_far = v.latent > np.quantile(v.latent, 1 - share)
    return study(v, v.z[1] + distance * is_far, through=v.z[1] / 2 + 3 * is_far)


def unrelated_cluster(v, distance):
    is_far = v.z[0] + 0.5 * v.t > 0.5
    m = 0.3 * v.w + v.z[1] + distance * is_far
    return study(v, m, through=m - (distance - 3) * is_far)


def one_far_value(v, distance):
    return study(v, np.append(distance, v.latent[1:]), through=v.latent)


def few_far_rows(v, n_rows):
    is_far = v.latent >= np.sort(v.latent)[-n_rows]
    return study(v, v.latent + 100 * is_far, through=v.latent)


def wage_floor(v, height):
    least = height + 0.05 * v.z[1]
    return study(v, np.where(v.t, np.maximum(v.latent, least), v.latent))


def clusters(v, n_clusters):
    """The last cluster splits off the one before it."""
    edges = np.quantile(v.latent, np.arange(1, 8) / 8)
    m = np.digitize(v.latent, edges[: n_clusters - 1]) + 0.03 * v.z[1]
    return study(v, m, through=np.digitize(v.latent, edges[:6]) / 2)


def occupations(v, n_labels, step=1.0):
    """The last label is that of one row."""
    pay = np.sin(np.arange(n_labels) ** 2)
    common = np.argsort(pay[: n_labels // 10 * 10])
    codes = common[np.argsort(v.latent + v.z[1]).argsort() * len(common) // len(v.t)]
    through = pay[codes]
    codes[0] = n_labels - 1 if n_labels > len(common) else codes[0]
    return study(v, pd.Categorical(step * codes), through)


def plain(v):
    return study(v, np.exp(0.5 * v.latent))


def plain_pair(v):
    return study(v, np.exp(0.5 * v.latent), others=[v.latent + v.z[1]])


def many_rows(v):
    return study(v, 0.5 * v.t + 0.5 * v.w + np.exp(0.3 * v.w) * v.z[0])


def group_of(most, build):
    """Return a `make` whose larger group has so many rows."""

    def make(setting, seed):
        v = people(seed, 3 * most)
        sizes = np.maximum(v.t.cumsum(), (1 - v.t).cumsum())
        return build(people(seed, int(sizes.searchsorted(setting)) + 1))

    return make, most, most + 1


def has_cuts(found):
    return bool(found)


def overshoots(found):
    return any(any(misses.overshoots) for misses in found[0])


CLIFFS = [
    count("A mediator of 2 or 3 values", dummy, 2),
    count("A mediator of 6 or 7 values", few_values, 6),
    edge("5% of the rows tied at an end", floor, 0.03, 0.07, "ties", is_heavy()),
    edge(
        "2% tied at an end, in `SequentialTransport`",
        floor_in_sequence,
        *(0.01, 0.03, "ties", is_heavy()),
    ),
    count("9 or 10 rows tied at an end", floor_of_few_rows, 9, n_rows=150),
    edge("10% of a group tied at one value", spike, 0.05, 0.3, "ties", is_heavy()),
    edge(
        "A count twice as common as its neighbours",
        spike_among_counts,
        *(0.1, 0.49, "ties", is_heavy()),
    ),
    edge("A common count next to 0", small_counts, 0.8, 4, "ties", is_heavy(2)),
    edge(
        "A 3% chance that two rows are tied",
        rounded,
        *(0.05, 0.25, "ties", lambda found: found[0].are_coarse),
    ),
    count("Ties only where whole rows repeat", repeated_rows, 0),
    count("4 or 5 rows at a bound", floor_of_few_rows, 4),
    edge(
        "A tail short enough for a bound",
        squeezed_tail,
        1,
        0.05,
        "bounds",
        is_bounded(0),
    ),
    edge("A least value of 0", near_zero, -0.01, 0.01, "bounds", is_bounded(0)),
    edge("A greatest value of 1", near_one, 0.99, 1.01, "bounds", is_bounded(1)),
    edge("Skew enough for a log scale", skewed, 0.01, 1, "log scale"),
    edge("Tails short enough for a logit scale", bounded, 0.1, 2.5, "log scale"),
    count("A skewed mediator of 49 or 50 values", skewed_values, 49),
    edge("A spread that clearly varies", spread, 0, 0.4, "spread varies"),
    count("3 rows for each parent", few_rows, 19, n_rows=60),
    count("15 rows for each parent", few_rows, 9, n_rows=150),
    edge("A square, to 6 digits", near_formula, 0, 1e-4, "formula"),
    edge("Shares that nearly add up", shares, 0, 0.2, "shares"),
    edge(
        "Shares with enough zeros to move in turn",
        lambda v, least: shares(v, least=least),
        *(0, 0.15, "ties of the fraction"),
    ),
    count("100 or 101 mediators, one a square", many_numbers, 100, 400, 101),
    count("60 or 61 dummies", many_dummies, 60, 250, 61),
    count("64 or 128 ways to move", many_ways, 6, width=7),
    edge(
        "One value 6 times as far as all others",
        one_far_value,
        *(5, 100, "clusters", lambda found: np.isfinite(found[0]).any()),
    ),
    count("9 or 10 far rows", few_far_rows, 9),
    edge(
        "A cluster 6 times as far as all other rows",
        cluster,
        *(10, 100, "clusters", lambda found: len(found[0]) > 1),
    ),
    edge(
        "A far cluster of 20% of the rows",
        lambda v, share: cluster(v, share=share),
        *(0.15, 0.25, "clusters", lambda found: len(found[0]) > 1),
    ),
    edge("A valley deep enough for a cut", cluster, 0, 15, "cuts", has_cuts),
    edge("A gap wide enough for a cut", unrelated_cluster, 3, 40, "cuts", has_cuts),
    edge("A floor that the law overshoots", wage_floor, -5, 0, "misses", overshoots),
    edge("A floor high enough for a cut", wage_floor, -5, 0, "cuts", has_cuts),
    edge("A floor that needs a soft scale", cut_off, -4.5, 0, "soft scale"),
    count("7 or 8 clusters", clusters, 7),
    count("A mediator of 30 or 31 labels", occupations, 30),
    count("30 or 31 labels with decimals", lambda v, n: occupations(v, n, 0.1), 30),
    count("2,000 or 2,001 whole-number labels", occupations, 2_000, 4_000),
    rows("5,000 rows, from which the scale is chosen on a draw", plain, 5_000),
    Cliff("4,096 distinct residuals in a group", *group_of(4_096, plain)),
    Cliff("20,000 rows in a group, for shapes", *group_of(20_000, plain_pair)),
    rows("50,000 rows, from which ties are counted on a draw", plain, 50_000),
    rows("150,000 rows, from which a first round uses a draw", many_rows, 150_000),
]
