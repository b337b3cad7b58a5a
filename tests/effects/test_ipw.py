import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeClassifier

from otcate import IPWCATE, KernelRegressor, MutatisMutandisCATE
from otcate.exceptions import OverlapWarning

BOTH = ["birth_weight", "weight_gain"]


def test_matches_r(births, reference):
    cate = IPWCATE(None, KernelRegressor(50), ["birth_weight"], treatment="smoker")
    cate.fit(births[[*BOTH, "smoker"]], births["cesarean"])
    average = reference("ipw_average", BOTH)[1].item()
    assert cate.average_effect_ == pytest.approx(average, abs=1e-6)
    at, expected = reference("ipw_kernel_on_birth_weight", BOTH)
    rows = pd.DataFrame({"birth_weight": at[:, 0], "weight_gain": 0})
    assert_allclose(cate.predict(rows), expected, atol=1e-4)
    assert_allclose(cate.predict(rows.assign(smoker=1)), expected, atol=1e-4)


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
