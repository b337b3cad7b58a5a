"""Text whose values are NumPy's strings is read as any other text."""

from enum import Enum, StrEnum

import numpy as np
import pandas as pd
import pytest

from otcate import ConditionalTransport, MutatisMutandisCATE, average_effects
from otcate.exceptions import DataWarning

NAMES = ["north", "south", "west"]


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


@pytest.mark.parametrize(
    "kind",
    [
        str.encode,
        StrEnum("Region", NAMES),
        Enum("Region", {n: n for n in NAMES}, type=str),
    ],
)
def test_bytes_and_members_of_an_enum_are_labels_too(kind):
    python, _, y = frames(object)
    other = python.assign(region=pd.Series(map(kind, python["region"]), dtype=object))
    python.loc[:29, "region"] = other.loc[:29, "region"] = None
    cate = MutatisMutandisCATE(treatment="t", mediators=["m"])
    with pytest.warns(DataWarning, match="missing"):
        expected, found = (cate.fit(X, y).predict(X) for X in (python, other))
    np.testing.assert_allclose(found, expected)
    moved = ConditionalTransport(treatment="t").fit_transform(other[30:])
    assert set(moved["region"]) == set(other["region"][30:])


def test_decimals_as_bytes_are_refused_as_they_are_as_text():
    X, _, y = frames(object)
    X["m"] = [f"{value:.3f}".encode() for value in X["m"]]
    with pytest.raises((TypeError, ValueError), match="Column 'm' holds .* convert"):
        average_effects(MutatisMutandisCATE(treatment="t", mediators=[]), X, y)
