"""Confounded designs with known averages, for several studies.

In each, `age`, `income` (skewed) and `region` (text) drive the treatment, the mediators
and the outcome. A row keeps its noise under both treatments.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr, ndtri

PARTS = ["effect", "direct", "indirect"]
REGIONS = np.array(["east", "north", "south", "west"])
SHARED = 0.3  # The part of the variance of noise that a cluster has in common.
JOBS = np.array(["clerk", "nurse", "smith"])


@dataclass(frozen=True)
class Design:
    """The mediators given ``(t, z)``, and the outcome's mean given ``(t, x, z)``."""

    mediators: Callable
    outcome: Callable
    binary: bool = False
    log_odds: float = 0.0


def normal(t, z):
    return 0.5 * t + 0.6 * z.age + 0.5 * z.place + z.noise[0]


def skewed(t, z):
    return np.exp(0.4 * t + 0.3 * z.age + 0.2 * z.wealth + 0.6 * z.noise[1])


def bounded(t, z):
    return expit(0.8 * t - 0.4 + 0.6 * z.age + 0.4 * z.place + 1.2 * z.noise[2])


def binary(t, z):
    return 1 * (ndtr(z.noise[3]) < expit(t - 0.8 + 0.7 * z.age + 0.4 * z.wealth))


def count(t, z):
    return stats.poisson.ppf(ndtr(z.noise[4]), np.exp(0.6 + 0.4 * t + 0.3 * z.age))


def zeros(t, z):
    spends = ndtr(z.noise[5]) < expit(t - 0.5 + 0.5 * z.age)
    return spends * np.exp(0.5 + 0.3 * t + 0.3 * z.wealth + 0.5 * z.noise[6])


def ordered(t, z):
    return np.digitize(0.7 * t + 0.6 * z.age + z.noise[7], [-0.7, 0.3, 1.2])


def text(t, z):
    scores = [
        z.noise[8],
        0.8 * t + 0.6 * z.age + z.noise[9],
        z.place - 0.5 * t + z.noise[10],
    ]
    return np.argmax(scores, axis=0)


def base(z):
    return 0.7 * z.age + 0.3 * np.sin(2 * z.age) + 0.4 * z.wealth + 0.5 * z.place


def of(*kinds):
    return lambda t, z: {kind.__name__: kind(t, z) for kind in kinds}


def pair(t, z):
    first = normal(t, z)
    return {
        "normal": first,
        "second": 0.5 * first + 0.4 * t + 0.4 * z.wealth + z.noise[1],
    }


DESIGNS = {
    "one normal mediator": Design(
        of(normal), lambda t, x, z: 0.5 * t + x.normal + base(z)
    ),
    "skewed and bounded": Design(
        of(skewed, bounded),
        lambda t, x, z: 0.5 * t + 2 * np.log1p(x.skewed) + 2 * x.bounded**2 + base(z),
    ),
    "binary and count": Design(
        of(binary, count),
        lambda t, x, z: 0.5 * t + x.binary + np.sqrt(x.count) + base(z),
    ),
    "zero-inflated": Design(
        of(zeros), lambda t, x, z: 0.5 * t + 2 * (1 - np.exp(-x.zeros)) + base(z)
    ),
    "ordered and text": Design(
        of(ordered, text),
        lambda t, x, z: (
            0.5 * t + 0.2 * x.ordered**2 + np.array([0, 1, -0.5])[x.text] + base(z)
        ),
    ),
    "six mediators": Design(
        of(normal, skewed, bounded, binary, count, zeros),
        lambda t, x, z: (
            0.5 * (t + x.normal + np.log(x.skewed) + x.binary)
            + x.bounded
            + 0.1 * x.count
            + np.tanh(x.zeros)
            + base(z)
        ),
    ),
    "binary outcome": Design(
        of(normal, binary),
        lambda t, x, z: expit(0.6 * t - 1 + 0.6 * x.normal + x.binary + 0.5 * base(z)),
        binary=True,
    ),
    "interactions": Design(
        pair,
        lambda t, x, z: (
            0.5 * (t + x.normal * x.second + x.normal * z.age)
            + 0.4 * t * x.second
            + base(z)
        ),
    ),
    "5% treated": Design(
        of(normal, skewed),
        lambda t, x, z: t + x.normal + np.log1p(x.skewed) + base(z),
        log_odds=-3.15,
    ),
}


def draw_people(rng, n_rows):
    region = rng.integers(4, size=n_rows)
    return SimpleNamespace(
        age=rng.normal(size=n_rows),
        wealth=rng.normal(size=n_rows),
        region=region,
        place=np.array([-1, -0.3, 0.3, 1])[region],
        noise=rng.normal(size=(11, n_rows)),
    )


def chance_of_treatment(design, z, confounding=1.0):
    drive = 0.5 * z.age + 0.3 * z.wealth + 0.4 * z.place
    return expit(design.log_odds + confounding * drive)


def simulate(name, n_rows, seed, *, weighted=False, confounding=1.0, clusters=None):
    """Return `X`, `y`, the mediators' names, and survey weights or None.

    With weights, the rows of high age and of high first noise are undersampled. Rows
    with one code in `clusters` share part of the noise of each variable.
    """
    design, rng = DESIGNS[name], np.random.default_rng(seed)
    z, weight = draw_people(rng, n_rows * (1 + 2 * weighted)), None
    if weighted:
        weight = 1.0 + 0.8 * (z.age > 0) + 0.7 * (z.noise[[0, 3, 5, 7]].sum(axis=0) > 0)
        kept = np.flatnonzero(rng.random(len(weight)) < 1 / weight)[:n_rows]
        z = SimpleNamespace(**{k: v[..., kept] for k, v in vars(z).items()})
        weight = weight[kept]

    def shared(noise):
        if clusters is None:
            return noise
        common = rng.normal(size=(*noise.shape[:-1], clusters.max() + 1))
        return np.sqrt(1 - SHARED) * noise + np.sqrt(SHARED) * common[..., clusters]

    def happens(chance):
        return 1 * (ndtr(shared(ndtri(rng.random(n_rows)))) < chance)

    z.noise = shared(z.noise)
    t = happens(chance_of_treatment(design, z, confounding))
    x = design.mediators(t, z)
    mean = design.outcome(t, SimpleNamespace(**x), z)
    y = happens(mean) if design.binary else mean + shared(rng.normal(size=n_rows))
    X = pd.DataFrame(x)
    if "text" in x:
        X = X.assign(
            text=JOBS[x["text"]], ordered=pd.Categorical(x["ordered"], ordered=True)
        )
    X = X.assign(
        age=z.age, income=np.exp(0.6 * z.wealth), region=REGIONS[z.region], t=t
    )
    return X, y, list(x), weight


@cache
def truth(name):
    """Return the average effect, its direct and indirect parts, and each mediator's."""
    design, z = DESIGNS[name], draw_people(np.random.default_rng(0), 1_000_000)
    x0, x1 = design.mediators(0, z), design.mediators(1, z)

    def mean(t, x):
        return design.outcome(t, SimpleNamespace(**x), z).mean()

    control, crossed, treated = mean(0, x0), mean(1, x0), mean(1, x1)
    # A Shapley value, if there are at most two mediators or the outcome is additive.
    shares = [
        (mean(1, x0 | {k: x1[k]}) - crossed + treated - mean(1, x1 | {k: x0[k]})) / 2
        for k in x0
    ]
    return np.array([treated - control, crossed - control, treated - crossed, *shares])


@cache
def mean_outcomes(name):
    """Return the control, crossed and treated means, for each kind of target."""
    design, z = DESIGNS[name], draw_people(np.random.default_rng(0), 4_000_000)
    x0, x1 = (SimpleNamespace(**design.mediators(t, z)) for t in (0, 1))
    means = np.array([design.outcome(t, x, z) for t, x in [(0, x0), (1, x0), (1, x1)]])
    weights = {"all": None, "treated": chance_of_treatment(design, z)}
    weights |= {region: z.region == k for k, region in enumerate(REGIONS)}
    return {key: np.average(means, 1, weight) for key, weight in weights.items()}


def survey(n_rows, seed, n_exogenous=10, n_confounders=10):
    """Return `X`, `y` and each row's effect: two mediators, and columns of all types.

    Of every ten exogenous columns, four are continuous, two whole numbers, two dummies
    and two text. The first `n_confounders` matter, and any others are noise.
    """
    rng, columns, drive = np.random.default_rng(seed), {}, 0.0
    for j in range(n_exogenous):
        z, kind = rng.normal(size=n_rows), j % 10
        if kind < 4:
            values, part = (np.exp(z / 2), z) if kind % 2 else (z, np.sin(z) + z / 2)
        elif kind < 6:
            values = np.rint(40 + 10 * z) if kind == 4 else np.floor(np.abs(2 * z))
            part = (values - values.mean()) / values.std()
        elif kind < 8:
            values = part = 1 * (z > kind - 6)
        else:
            codes = rng.integers(n_levels := 4 if kind == 8 else 20, size=n_rows)
            labels = [f"level {k}" for k in range(n_levels)]
            values, part = pd.Categorical.from_codes(codes, labels), np.cos(codes)
        columns[f"w{j}"] = values
        size = (j < n_confounders) * (10 / n_confounders) ** 0.5
        drive = drive + size * (-1) ** (j // 3) * part / 3
    t = 1 * (rng.random(n_rows) < expit(0.7 * drive - 0.5))
    noise = rng.normal(size=(3, n_rows))

    def outcome(t):
        first = 0.5 * t + 0.6 * drive + noise[0]
        second = np.exp(0.3 * t + 0.2 * columns["w0"] + 0.2 * noise[0] + noise[1] / 2)
        mean = t * (1 + columns["w0"] / 2) + first + np.log1p(second) + drive
        return first, second, mean + 0.2 * first * columns["w2"]

    first, second, mean = outcome(t)
    X = pd.DataFrame({"t": t, "first": first, "second": second} | columns)
    return X, mean + noise[2], outcome(1)[2] - outcome(0)[2]


DOSES = ["none", "low", "mid", "high"]


def doses(n_rows, seed):
    """Return `X`, `y` and the parts of each row's effect at each of three doses.

    A confounder drives the dose, and 3% of the rows get the highest.
    """
    rng = np.random.default_rng(seed)
    w, noise, error = rng.normal(size=(3, n_rows))
    scores = np.log([0.45, 0.33, 0.2, 0.028]) + np.outer(w, [-0.4, 0, 0.3, 0.5])
    level = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)

    def outcome(dose, moved):
        m = 0.5 * moved + 0.7 * w + noise
        return dose * (0.3 + 0.4 * w) + m + 0.1 * m**2 + w

    m = 0.5 * level + 0.7 * w + noise
    X = pd.DataFrame({"dose": pd.Categorical.from_codes(level, DOSES), "m": m, "w": w})
    effect, direct = (
        np.column_stack([outcome(k, k * moves) - outcome(0, 0) for k in (1, 2, 3)])
        for moves in (1, 0)
    )
    parts = {"effect": effect, "direct": direct, "indirect": effect - direct}
    return X, outcome(level, level) + error, parts


def hidden_cause(n_rows, seed, is_worst):
    """Return `X`, `y`, and the two strengths of a hidden cause. The effect is 1.

    The worst cause moves the outcome just as it moves the balancing weights.
    """
    rng = np.random.default_rng(seed)
    w, noise = rng.normal(size=(2, n_rows))
    u, chance = rng.choice([-1, 1], n_rows), expit(0.5 * np.tanh(w))
    true = chance + 0.2 * u
    t = 1 * (rng.random(n_rows) < true)
    own = np.array([1 - chance, chance])
    slope = 0.1 / (own**2 - 0.2**2) if is_worst else 0.25 + 0.4 * np.sign([w, w])
    # The strengths are expectations over t and u, not those of this sample.
    unexplained = np.mean(np.sum(own * slope**2 * (1 - (0.2 / own) ** 2), axis=0))
    outcome_r2 = unexplained / (unexplained + 1)
    treatment_r2 = 1 - np.mean(1 / own) / np.mean([1 / (own - 0.2), 1 / (own + 0.2)])
    y = t + w + np.choose(t, slope) * u + noise
    return pd.DataFrame({"t": t, "w": w}), y, (outcome_r2, treatment_r2)


def planted_rho(n_rows, seed, rho, is_bent=False):
    """Return `X`, `y` and the indirect effect, with noises of this correlation."""
    rng = np.random.default_rng(seed)
    w, first, second = rng.normal(size=(3, n_rows))
    t = 1 * (rng.random(n_rows) < expit(0.6 * w))
    m, noise = 0.5 * t + w / 2 + first, rho * first + np.sqrt(1 - rho**2) * second
    y = t + w / 2 + noise + (np.sin(m) + m**2 / 4 if is_bent else m)
    truth = np.sin(0.5) * np.exp(-1.25 / 2) + 0.5**2 / 4 if is_bent else 0.5
    return pd.DataFrame({"t": t, "m": m, "w": w}), y, truth
