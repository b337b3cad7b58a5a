import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeClassifier

from otcate import IPWCATE, KernelRegressor, MutatisMutandisCATE
from otcate.exceptions import ConfoundingWarning, OverlapWarning
from otcate.metrics import balance

BOTH = ["birth_weight", "weight_gain"]


def test_matches_r(births, reference):
    cate = IPWCATE(None, KernelRegressor(50), ["birth_weight"], treatment="smoker")
    with pytest.warns(ConfoundingWarning, match="'weight_gain' .in its spread"):
        cate.fit(births[[*BOTH, "smoker"]], births["cesarean"])
    average = reference("ipw_average", BOTH)[1].item()
    assert cate.average_effect_ == pytest.approx(average, abs=1e-6)
    at, expected = reference("ipw_kernel_on_birth_weight", BOTH)
    rows = pd.DataFrame({"birth_weight": at[:, 0], "weight_gain": 0})
    assert_allclose(cate.predict(rows), expected, atol=1e-4)
    assert_allclose(cate.predict(rows.assign(smoker=1)), expected, atol=1e-4)


@pytest.mark.slow
def test_removes_confounding_by_numbers_and_text(frame):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 30_000))
    north = rng.random(30_000) < 0.5
    t = rng.random(30_000) < expit(0.5 * x + north - 0.5)
    X = frame({"t": t, "region": np.where(north, "n", "s").tolist(), "x": x})
    y = x + north + t * (1 + x) + noise
    cate = IPWCATE(features=["x"], treatment="t").fit(X, y)
    assert cate.average_effect_ == pytest.approx(1, abs=0.05)
    at = frame({"region": ["n", "n"], "x": [-1.0, 1.0]})
    assert_allclose(cate.predict(at), [0, 2], atol=0.35)


def test_the_nearest_neighbour_version_is_the_papers_formula():
    rng = np.random.default_rng(0)
    x, y, t = rng.normal(size=(200, 1)), rng.normal(size=200), rng.integers(2, size=200)
    cate = IPWCATE(LogisticRegression(), KNeighborsRegressor(15)).fit(x, y, treatment=t)
    p = LogisticRegression().fit(x, t).predict_proba(x)[:, 1]
    terms = t * y / p - (1 - t) * y / (1 - p)
    assert cate.predict([[0]]) == pytest.approx(
        terms[np.abs(x[:, 0]).argsort()[:15]].mean()
    )


@pytest.mark.parametrize(
    "make",
    [
        IPWCATE,
        lambda model: MutatisMutandisCATE(
            LinearRegression(), mediators=[1], propensity=model
        ),
    ],
)
def test_no_overlap_is_an_error_and_poor_overlap_a_warning(make):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1_000, 2)), rng.normal(size=1_000)
    with pytest.raises(ValueError, match="do not overlap.* 1,000 rows of 1,000"):
        make(DecisionTreeClassifier()).fit(X, y, treatment=X[:, 0] > 0)
    t = rng.random(1_000) < expit(4 * X[:, 0])
    with pytest.warns(Warning) as caught:  # noqa: PT030
        make(LogisticRegression()).fit(X, y, treatment=t)
    assert caught[0].category is OverlapWarning
    assert "effective sample size" in str(caught[0].message)


def confounded(n=4_000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    return x, rng.random(n) < expit(0.7 * x), rng.normal(size=n)


def gap(x, t, weight):
    return np.average(x[t], 0, weight[t]) - np.average(x[~t], 0, weight[~t])


def test_weights_that_leave_a_column_unbalanced_say_by_how_much():
    x, t, y = confounded()
    smd = (x[t].mean() - x[~t].mean()) / np.sqrt((x[t].var() + x[~t].var()) / 2)
    message = f"0 differs .* by {smd:.2f} .* after weighting.*average_effects"
    with pytest.warns(ConfoundingWarning, match=message):
        IPWCATE(DummyClassifier(), DummyRegressor()).fit(x[:, None], y, treatment=t)


def test_balance_compares_without_and_with_the_weights():
    x, t, y = confounded()
    X = pd.DataFrame({"x": x, "t": t})
    cate = IPWCATE(LogisticRegression(), DummyRegressor(), treatment="t").fit(X, y)
    p = LogisticRegression().fit(X[["x"]], t).predict_proba(X[["x"]])[:, 1]
    deviation = np.sqrt((x[t].var(ddof=1) + x[~t].var(ddof=1)) / 2)
    result = balance(cate, X)
    assert_allclose(result.smd_before, gap(x, t, np.ones(len(x))) / deviation)
    assert_allclose(result.smd_after, gap(x, t, 1 / np.where(t, p, 1 - p)) / deviation)


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
def test_an_average_that_rests_on_one_row():
    x, t, y = confounded()
    x[0], t[0], y[0] = 11, False, 4
    cate = IPWCATE(LogisticRegression(), DummyRegressor())
    with pytest.warns(OverlapWarning) as caught:
        cate.fit(x[:, None], y, treatment=t)
    p = cate.propensity_.predict_proba(x[:, None])[:, 1]
    terms = t * y / p - ~t * y / (1 - p)
    assert all("average_effects" in str(w.message) for w in caught)
    assert f"it is {terms.mean():.4g} with them" in str(caught[-1].message)
    table = cate.diagnostics_
    moved = table.value[table.check == "few rows decide"]
    assert_allclose(moved, terms[1:].mean() - terms.mean(), rtol=0.05)


def test_a_table_of_counts_does_not_rest_on_few_rows():
    cells = np.indices((2, 2, 2)).reshape(3, -1).T
    counts = [900, 100, 400, 100, 300, 200, 200, 800]
    cate = IPWCATE(treatment=1).fit(cells[:, :2], cells[:, 2], sample_weight=counts)
    assert cate.average_effect_ == pytest.approx((0.2 - 0.1 + 0.8 - 0.4) / 2)
