"""Confounders that a small sample or a partial graph could hide."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from otcate import MutatisMutandisCATE, SequentialTransport
from otcate.exceptions import ConfoundingWarning


def confounded(n_rows, seed):
    """The treatment adds 1 to `b`, and the outcome is `b` plus noise."""
    rng = np.random.default_rng(seed)
    c, first, second, noise = rng.normal(size=(4, n_rows))
    t = 1 * (rng.random(n_rows) < expit(c))
    X = pd.DataFrame({"a": c + first, "b": c + second + t, "c": c, "t": t})
    return X, X["b"] + noise


def test_a_graph_that_leaves_a_confounder_out_of_one_mediator():
    X, y = confounded(4_000, 0)

    def fit(graph):
        transport = SequentialTransport(graph)
        return MutatisMutandisCATE(
            LinearRegression(), transport=transport, treatment="t"
        ).fit(X, y)

    complete = fit({"a": ["c"], "b": ["c"]})
    assert complete.predict(X).mean() == pytest.approx(1, abs=0.15)
    with pytest.warns(ConfoundingWarning, match="'c'"):
        partial = fit({"a": ["c"], "b": []})
    assert partial.predict(X).mean() > 1.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_the_default_adjusts_on_200_rows():
    cate, found, raw = MutatisMutandisCATE(treatment="t", mediators=["b"]), [], []
    for X, y in (confounded(200, seed) for seed in range(10)):
        found.append(cate.fit(X, y).decompose(X).indirect.mean())
        raw.append(y[X["t"] == 1].mean() - y[X["t"] == 0].mean())
    assert np.mean(found) == pytest.approx(1, abs=0.2)  # Three standard errors.
    assert np.mean(raw) > 1.5
