"""Confounders that are not what the caller thinks: numbers as text, or the outcome."""

import numpy as np
import pandas as pd
import pytest

from otcate import MutatisMutandisCATE, average_effects
from otcate.exceptions import DataWarning, OverlapWarning

CATE = MutatisMutandisCATE(treatment="t", mediators=[])


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    c = rng.normal(size=400)
    t = 1 * (c + rng.logistic(size=400) > 0)
    return pd.DataFrame({"t": t, "c": c}), t + 2 * c + rng.normal(size=400)


@pytest.mark.parametrize("kind", [str, object])
def test_averages_refuse_numbers_among_text_and_name_the_mark(data, kind):
    X, y = data
    X["c"] = X.c.astype(kind).mask(X.index % 50 == 7, ".")
    with pytest.raises(ValueError, match=r"'c' holds text .* such as '\.'"):
        average_effects(CATE, X, y)


@pytest.mark.parametrize("run", [CATE.fit, lambda X, y: average_effects(CATE, X, y)])
def test_rounded_numbers_as_text_are_named_as_such(data, run):
    X, y = data
    with pytest.warns(OverlapWarning, match="'c' holds numbers as text.*Convert"):
        run(X.assign(c=X.c.round(1).astype(str)), y)


@pytest.mark.parametrize("run", [CATE.fit, lambda X, y: average_effects(CATE, X, y)])
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")
def test_the_outcome_among_the_confounders_is_reported(data, run):
    X, y = data
    with pytest.warns(DataWarning, match="'income' is the same as the outcome"):
        run(X.assign(income=y), y)


@pytest.mark.filterwarnings("error")
def test_the_outcome_may_be_a_mediator(data):
    X, y = data
    cate = MutatisMutandisCATE(treatment="t", mediators=["m"])
    table = average_effects(cate, X.assign(m=y), y).to_frame().set_index("statistic")
    assert table.low["indirect"] < 1 < table.high["indirect"]
