"""The error against each row's true effect, beside DoWhy and EconML.

Run with ``python -m benchmarks accuracy``; the peers come with the extra ``bench``.

In every model the treatment `t` is random, `age` and `region` are exogenous, and the
outcome's noise is additive. A row's true effect is the difference between its two
outcomes, from the same noise. All methods run with their defaults:

- otcate gets the names of the mediators, and `SequentialTransport` the true graph.
- DoWhy's `gcm` gets the true graph, chooses its mechanisms with `auto`, and computes
  both counterfactual outcomes of each row. Categories reach it as whole numbers,
  since its models of text cannot be inverted.
- EconML's `TLearner` gets otcate's `GAMRegressor()`. With all columns it aims at the
  direct part only. With the exogenous ones alone it aims at the whole effect, but
  averaged over the mediators.
"""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
import pandas as pd

from otcate import GAMRegressor, MutatisMutandisCATE, SequentialTransport

N_ROWS = 5000
SEEDS = range(5)
EXOGENOUS = ["age", "region"]


def linear(t, z):
    """Gaussian noise and straight lines, with shifts for effects."""
    a = 0.5 * z.age + t + z.normal[0]
    b = 0.5 * a - 0.5 * t + z.normal[1]
    return a, b, t + a + 0.5 * b + z.age


def skewed(t, z):
    """Log-normal and gamma mediators, which the treatment stretches."""
    a = np.exp(0.3 * z.age + 0.4 * t + 0.5 * z.normal[0])
    b = 0.5 * a + (1 + 0.7 * t) * z.gamma
    return a, b, t + 2 * np.sqrt(a) + 0.5 * b + z.age


def heteroscedastic(t, z):
    """Spreads that depend on the parents, and differently in the two groups."""
    a = 0.5 * z.age + t + np.exp((0.4 - 0.7 * t) * z.age) * z.normal[0]
    b = 0.5 * a + (1 + 0.5 * t * np.tanh(a)) * z.normal[1]
    return a, b, t + a + b + z.age


def chained(t, z):
    """The treatment moves the second mediator only through the first, by a curve."""
    a = 0.5 * z.age + t * (1 + 0.5 * z.age) + z.normal[0]
    b = 2 * np.sin(a) + 0.5 * z.normal[1]
    return a, b, t + 0.5 * a + b + 0.2 * b**2 + z.age


def categorical(t, z):
    """A binary mediator, then an ordered one. A row's own noise cannot be known."""
    a = (z.age + 1.5 * t + z.logistic[0] > 0.5).astype(int)
    b = np.digitize(0.5 * z.age + a + 0.5 * t + z.logistic[1], [-0.5, 1, 2.5])
    return a, b, t + 2 * a + b + z.age


def interacting_parents(t, z):
    """The treatment acts through a joint function of two parents."""
    a = 0.5 * z.age + t + z.normal[0]
    b = (1 + t) * np.maximum(a, 2 * z.region) + 0.5 * z.normal[1]
    return a, b, t + a + b + z.age


def interacting_outcome(t, z):
    """The outcome multiplies the mediators, which an additive model cannot."""
    a, b, _ = linear(t, z)
    return a, b, t + a * b + z.age


MODELS: dict[Callable, dict[str, list[str]]] = {
    linear: {"a": ["age"], "b": ["a"]},
    skewed: {"a": ["age"], "b": ["a"]},
    heteroscedastic: {"a": ["age"], "b": ["a"]},
    chained: {"a": ["age"], "b": ["a"]},
    categorical: {"a": ["age"], "b": ["age", "a"]},
    interacting_parents: {"a": ["age"], "b": ["a", "region"]},
    interacting_outcome: {"a": ["age"], "b": ["a"]},
}


def simulate(model: Callable, seed: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return the columns, the outcome and each row's true effect."""
    rng = np.random.default_rng(seed)
    z = SimpleNamespace(
        age=rng.normal(size=N_ROWS),
        region=rng.normal(size=N_ROWS),
        normal=rng.normal(size=(2, N_ROWS)),
        logistic=rng.logistic(size=(2, N_ROWS)),
        gamma=rng.gamma(2, 0.7, N_ROWS),
    )
    t = rng.integers(2, size=N_ROWS)
    a, b, mean = model(t, z)
    X = pd.DataFrame({"age": z.age, "region": z.region, "a": a, "b": b, "t": t})
    return X, mean + rng.normal(size=N_ROWS), model(1, z)[2] - model(0, z)[2]


def default_transport(X, y, model):
    cate = MutatisMutandisCATE(treatment="t", mediators=["a", "b"])
    return cate.fit(X, y).predict(X)


def sequential_transport(X, y, model):
    if model is categorical:
        X = X.assign(b=pd.Categorical(X["b"], ordered=True))
    transport = SequentialTransport(MODELS[model])
    return MutatisMutandisCATE(transport=transport, treatment="t").fit(X, y).predict(X)


def dowhy_gcm(X, y, model):
    import networkx as nx
    from dowhy import gcm

    gcm.config.disable_progress_bars()
    gcm.config.set_default_n_jobs(1)
    gcm.util.general.set_random_seed(0)
    parents = {name: [*others, "t"] for name, others in MODELS[model].items()}
    parents["y"] = ["age", "a", "b", "t"]
    if model is chained:
        parents["b"].remove("t")
    graph = nx.DiGraph([(p, child) for child in parents for p in parents[child]])
    data = X.assign(y=y)[list(graph)]
    scm = gcm.InvertibleStructuralCausalModel(graph)
    gcm.auto.assign_causal_mechanisms(scm, data)
    gcm.fit(scm, data)
    control, treated = (
        gcm.counterfactual_samples(scm, {"t": lambda _, t=t: t}, observed_data=data)
        for t in (0, 1)
    )
    return (treated["y"] - control["y"]).to_numpy()


def t_learner(X, y, model, columns=(*EXOGENOUS, "a", "b")):
    from econml.metalearners import TLearner

    features = X[list(columns)].to_numpy()
    learner = TLearner(models=GAMRegressor()).fit(y, X["t"].to_numpy(), X=features)
    return learner.effect(features)


def exogenous_t_learner(X, y, model):
    return t_learner(X, y, model, EXOGENOUS)


METHODS = {
    "otcate, default": default_transport,
    "otcate, `SequentialTransport`": sequential_transport,
    "DoWhy `gcm`": dowhy_gcm,
    "`TLearner`, all columns": t_learner,
    "`TLearner`, exogenous only": exogenous_t_learner,
}


def errors(model: Callable, seed: int) -> list[float]:
    """Return each method's root mean squared error on one sample."""
    X, y, effect = simulate(model, seed)
    estimates = [method(X, y, model) for method in METHODS.values()]
    return [np.sqrt(np.mean((estimate - effect) ** 2)) for estimate in estimates]


def table() -> str:
    """Return the mean errors and their standard errors, as Markdown."""
    lines = [
        f"| model | {' | '.join(METHODS)} |",
        "|---" + "|---:" * len(METHODS) + "|",
    ]
    for model in MODELS:
        runs = np.array([errors(model, seed) for seed in SEEDS])
        means, noise = runs.mean(axis=0), runs.std(axis=0, ddof=1) / len(runs) ** 0.5
        cells = [f"{m:.2f} ± {s:.2f}" for m, s in zip(means, noise, strict=True)]
        cells[means.argmin()] = f"**{cells[means.argmin()]}**"
        lines.append(f"| {model.__name__.replace('_', ' ')} | {' | '.join(cells)} |")
    note = (
        f"Root mean squared error against each row's true effect, on {N_ROWS:,} rows: "
        f"the mean of {len(SEEDS)} samples and its standard error. The least is bold."
    )
    return "\n".join([*lines, "", note])
