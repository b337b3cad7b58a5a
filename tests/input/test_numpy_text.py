"""Text whose values are NumPy's strings is read as any other text."""

import numpy as np
import pandas as pd
import pytest

from otcate import ConditionalTransport, MutatisMutandisCATE, average_effects


def frames(dtype):
    """Return a confounded study with Python's strings, the same with NumPy's, and y."""
    rng = np.random.default_rng(0)
    region = rng.choice(["north", "south", "west"], 600)
    wealth = 2.0 * (region == "north")
    t = 1 * (wealth - 0.7 + rng.logistic(size=600) > 0)
    m = wealth + t / 2 + rng.normal(size=600)
    python, numpy = (
        pd.DataFrame({"t": t, "m": m, "region": pd.Series(labels, dtype=dtype)})
        for labels in (region.tolist(), list(region))
    )
    return python, numpy, m + wealth + t + rng.normal(size=600)


@pytest.mark.parametrize("dtype", [object, "string[python]"])
def test_such_a_confounder_is_adjusted_for(dtype):
    python, numpy, y = frames(dtype)
    cate = MutatisMutandisCATE(treatment="t", mediators=["m"])
    expected = cate.fit(python, y).predict(python)
    np.testing.assert_array_equal(cate.fit(numpy, y).predict(numpy), expected)


def test_the_averages_adjust_for_it_too():
    python, numpy, y = frames(object)
    cate = MutatisMutandisCATE(treatment="t", mediators=[])
    expected, found = (
        average_effects(cate, X, y, n_repeats=1, random_state=0).to_frame()
        for X in (python, numpy)
    )
    pd.testing.assert_frame_equal(found, expected)


def test_a_mediator_may_mix_both_kinds_of_string():
    python, numpy, _ = frames(object)
    mixed = pd.concat([python[:300], numpy[300:]])
    expected, found = (
        ConditionalTransport(treatment="t").fit_transform(X) for X in (python, mixed)
    )
    pd.testing.assert_frame_equal(found, expected)
