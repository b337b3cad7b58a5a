"""Each row's error on harder designs, beside the least possible.

Run with ``python -m benchmarks harder``.

Each design gives the terms whose sum is the mean of the mediators `a` and `b`, and of
the outcome or its log odds. The floor is the error of one who knows those terms, and
estimates only their coefficients.

Target: on average half of these errors, and above none, in the order of the designs:
0.229, 0.219, 0.055, 0.230, 0.197, 0.240, 0.202, 0.287 and 0.565. They are those of
release 1.0.0.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import MutatisMutandisCATE, SequentialTransport

SEEDS = range(20)
SITES = np.array(list("abcdefgh"))


@dataclass
class Design:
    """The terms of each mean, given the columns `v`; and who is treated."""

    y: Callable = lambda v: [v.t, v.a, 0.5 * v.b, np.sin(v.age)]
    a: Callable = lambda v: [v.t, 0.5 * v.age]
    b: Callable = lambda v: [-0.5 * v.t, 0.5 * v.a]
    log_odds: Callable = lambda v: 0 * v.age
    n_rows: int = 5_000
    n_useless: int = 0
    has_site: bool = False
    binary: bool = False


DESIGNS = {
    "confounded treatment": Design(
        y=lambda v: [v.t, v.a, 0.5 * v.b, np.sin(v.age), 0.3 * v.age**2],
        log_odds=lambda v: v.age - 0.5,
    ),
    "text factor": Design(
        y=lambda v: [v.t, v.a, 0.5 * v.b, *(v.sites * np.sin(range(8))[:, None])],
        a=lambda v: [v.t, 0.5 * v.age, *(v.sites * np.cos(range(8))[:, None])],
        log_odds=lambda v: v.site / 4 - 1,
        has_site=True,
    ),
    "binary outcome": Design(
        y=lambda v: [0.5 * v.t, 0.6 * v.a, -0.2 * v.b**2, 0.5 * v.age], binary=True
    ),
    "mediator times exogenous": Design(
        y=lambda v: [v.t, v.a, 0.5 * v.b, v.age, 0.7 * v.a * v.age]
    ),
    "mediator times treatment": Design(
        y=lambda v: [v.t, v.a, 0.5 * v.b, np.sin(v.age), 0.6 * v.a * v.t]
    ),
    "mediator times text factor": Design(
        y=lambda v: [v.t, v.age, *(v.sites * v.a * (1 + np.sin(range(8)))[:, None])],
        has_site=True,
    ),
    "wavy effect": Design(
        y=lambda v: [v.t, np.sin(2 * v.a), 0.5 * v.b, v.t * np.sin(2 * v.age)]
    ),
    "ten useless columns": Design(n_useless=10),
    "300 rows": Design(n_rows=300),
}


def world(design, v, t, noise, means):
    """Return the columns under the treatment `t`, with the outcome's mean as `y`."""
    v = SimpleNamespace(**vars(v) | {"t": t + 0 * v.age})
    v.a = means["a"](v) + noise["a"]
    v.b = means["b"](v) + noise["b"]
    v.y = expit(means["y"](v)) if design.binary else means["y"](v)
    return v


def simulate(design, seed):
    """Return the columns as arrays and as a frame, `y`, and the true effects."""
    rng, n = np.random.default_rng(seed), design.n_rows
    v = SimpleNamespace(age=rng.normal(size=n), site=rng.integers(8, size=n))
    v.sites = v.site == np.arange(8)[:, None]
    noise = {name: rng.normal(size=n) for name in "ab"}
    means = {k: lambda v, k=k: sum(getattr(design, k)(v)) for k in "aby"}
    t = 1 * (rng.random(n) < expit(design.log_odds(v)))
    seen, control, treated = (world(design, v, s, noise, means) for s in (t, 0, 1))
    y = 1 * (rng.random(n) < seen.y) if design.binary else seen.y + rng.normal(size=n)
    X = pd.DataFrame({"age": v.age, "a": seen.a, "b": seen.b, "t": t})
    X = X.assign(**{f"z{k}": rng.normal(size=n) for k in range(design.n_useless)})
    X = X.assign(site=SITES[v.site]) if design.has_site else X
    return seen, X, y, treated.y - control.y


def rms(errors):
    return float(np.sqrt(np.mean(errors**2)))


def our_error(name, seed):
    _, X, y, effect = simulate(DESIGNS[name], seed)
    graph = {"a": [c for c in ("age", "site") if c in X], "b": ["a"]}
    transport = SequentialTransport(graph)
    cate = MutatisMutandisCATE(transport=transport, treatment="t", mediators=["a", "b"])
    with warnings.catch_warnings(action="ignore"):
        return rms(cate.fit(X, y).predict(X) - effect)


def floor(name, seed):
    design = DESIGNS[name]
    v, _, y, effect = simulate(design, seed)

    def fit(key, target):
        def terms(v):
            return np.transpose(getattr(design, key)(v))

        if key == "y" and design.binary:
            logit = LogisticRegression(C=1e6).fit(terms(v), target)
            return lambda v: logit.decision_function(terms(v))
        model = LinearRegression().fit(terms(v), target)
        return lambda v: model.predict(terms(v))

    means = {"a": fit("a", v.a), "b": fit("b", v.b), "y": fit("y", y)}
    noise = {key: getattr(v, key) - means[key](v) for key in "ab"}
    control, treated = (world(design, v, t, noise, means) for t in (0, 1))
    return rms(treated.y - control.y - effect)


def table() -> str:
    tasks = [(name, seed) for name in DESIGNS for seed in SEEDS]
    runs = [run_all(our_error, tasks), run_all(floor, tasks)]
    ours, least = np.reshape(runs, (2, len(DESIGNS), -1)).mean(axis=2)
    rows = [
        [name, f"{a:.3f}", f"{b:.3f}"]
        for name, a, b in zip(DESIGNS, ours, least, strict=True)
    ]
    return (
        markdown(["design", "otcate", "floor"], rows)
        + f"\n\nRoot mean squared error against each row's true effect: the mean of "
        f"{len(SEEDS)} samples, of 5,000 rows unless the name says otherwise."
    )
