"""Exogenous columns as they come in real files, under the default models."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from otcate import GAMRegressor, MutatisMutandisCATE, average_effects, bootstrap
from otcate.exceptions import DataWarning

N = 600
rng = np.random.default_rng(0)
age, is_gap = rng.normal(size=N), rng.random(N) < 0.3
t = 1 * (rng.random(N) < 0.3 + 0.45 * is_gap)
X = pd.DataFrame({"age": age, "t": t})
y = t + np.where(is_gap, 4, age) + rng.normal(size=N) / 4
CATE = MutatisMutandisCATE(treatment="t", mediators=[])


def warned(function, *args):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*args), [str(w.message) for w in caught]


@pytest.mark.parametrize("kind", ["float64", "Float64", "text", "category"])
def test_missing_is_a_value_of_its_own(kind):
    """The gaps confound: the raw difference is over 2, and the effect is 1."""
    column = pd.Series(age).mask(is_gap)
    if kind in ("text", "category"):
        column = column.round().clip(-1, 1) + 0.0
        names = {-1: "young", 0: "middle", 1: "old"}
        column = column.map(names) if kind == "text" else column.astype(kind)
    data = X.assign(age=column.astype(kind) if "64" in kind else column)
    cate, said = warned(clone(CATE).fit, data, y)
    assert len(said) == 1
    assert f"missing in 'age' ({is_gap.sum()} rows)" in said[0]
    assert y[t == 1].mean() - y[t == 0].mean() > 2
    assert cate.predict(data).mean() == pytest.approx(1, abs=0.1)
    assert cate.control_estimator_.lam_.shape == (1,)


def test_folds_and_resamples_may_lack_the_only_gap():
    data = X.assign(gap=is_gap, age=np.append(np.nan, age[1:]))
    result, said = warned(lambda: average_effects(CATE, data, y, cv=2, n_repeats=1))
    assert all("Values are missing" in message for message in said)
    assert result.estimate[0] == pytest.approx(1, abs=0.15)
    result, said = warned(
        lambda: bootstrap(CATE, data, y, n_resamples=6, random_state=0)
    )
    assert sum("missing" in message for message in said) == 1
    assert_allclose(result.distribution, 1, atol=0.2)


def test_a_first_gap_at_predict_is_read_as_the_mean():
    cate = clone(CATE).fit(X, t + age * (1 + t))
    with pytest.warns(DataWarning, match="'age' has missing values, which fit did not"):
        assert_allclose(cate.predict(X[:2].assign(age=np.nan)), 1 + age.mean(), 1e-3)


def test_a_model_that_was_asked_for_still_refuses_gaps():
    cate = clone(CATE).set_params(estimator=GAMRegressor())
    with pytest.raises(ValueError, match="'age' is missing"):
        cate.fit(X.assign(age=np.where(is_gap, np.nan, age)), y)


@pytest.mark.parametrize("kind", ["datetime64[s]", "timedelta64[s]"])
def test_dates_are_left_out_with_one_warning(kind):
    data = X.assign(m=t + np.random.default_rng(1).normal(size=N), gap=is_gap)
    dated = data.assign(day=(86_400 * (np.arange(N) % 9)).astype(kind))
    cate = clone(CATE).set_params(mediators=["m"])
    fitted, said = warned(clone(cate).fit, dated, y)
    assert len(said) == 1
    assert "outcome model leaves out column 'day'" in said[0]
    assert_allclose(fitted.predict(dated), cate.fit(data, y).predict(data), atol=1e-3)


def test_an_unseen_level_is_counted_in_the_callers_rows():
    data = X.assign(m=is_gap, site=np.resize(list("abc"), N))
    cate = clone(CATE).set_params(mediators=["m"]).fit(data, y)
    _, said = warned(cate.predict, data[:40].assign(site="z"))
    findings = {message.split(",")[0] for message in said}
    assert findings == {"Column 'site' has 'z' in 40 rows", "Column 'site' has 'z'"}
