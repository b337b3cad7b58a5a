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
    with pytest.warns(OverlapWarning, match="'c' holds numbers as text.*convert"):
        run(X.assign(c=X.c.round(1).astype(str)), y)


@pytest.mark.parametrize("run", [CATE.fit, lambda X, y: average_effects(CATE, X, y)])
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")
@pytest.mark.filterwarnings("ignore:The models have missed")
def test_the_outcome_among_the_confounders_is_reported(data, run):
    X, y = data
    classes = np.digitize(y, [0, 2])
    for column, outcome in [
        (y.astype("f4"), y),
        (np.where(y > 1, "yes", "no"), y > 1),
        (classes, np.array(["low", "mid", "high"])[classes]),
    ]:
        with pytest.warns(DataWarning) as caught:
            run(X.assign(result=column), outcome)
        assert any("'result' is a copy of" in str(w.message) for w in caught)


def test_dates_with_dots_are_not_taken_for_numbers(data):
    X, y = data
    days = pd.date_range("2020", periods=len(X)).strftime("%d.%m.%Y")
    with pytest.warns(DataWarning, match="leaves out column 'day'"):
        found = average_effects(CATE, X.assign(day=days), y)
    assert found.low[0] < 1 < found.high[0]


@pytest.mark.filterwarnings("error")
def test_the_outcome_may_be_a_mediator(data):
    X, y = data
    cate = MutatisMutandisCATE(treatment="t", mediators=["m"])
    table = average_effects(cate, X.assign(m=y), y).to_frame().set_index("statistic")
    assert table.low["indirect"] < 1 < table.high["indirect"]
