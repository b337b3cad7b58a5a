import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

from otcate import (
    GaussianTransport,
    GreedyMatchingTransport,
    KernelRegressor,
    MatchingCATE,
)
from otcate.datasets import make_gaussian_sem
from otcate.exceptions import OverlapWarning


@pytest.mark.parametrize("smoother", [None, KernelRegressor()])
def test_recovers_the_appendix_effect_given_x1(smoother):
    sem = make_gaussian_sem(100_000, random_state=0)
    cate = MatchingCATE(smoother=smoother, treatment="treatment")
    cate.fit(sem.data[["x1", "treatment"]], sem.target)
    x1 = np.linspace(-1.5, 1.5, 7)
    for group, values in enumerate([x1, 2 + 1.2 * x1]):
        at = pd.DataFrame({"x1": values, "treatment": group})
        assert_allclose(cate.predict(at), 3 + 0.2 * 1.4 * x1, atol=0.15)
    means = sem.target.groupby(sem.data["treatment"]).mean()
    assert cate.average_effect_ == pytest.approx(means[1] - means[0])


@pytest.mark.parametrize("seed", range(3))
def test_tied_rows_are_pooled_whatever_their_order(seed):
    x = np.array([0, 0, 1, 2, 5, 6, 6, 7])
    y = np.array([1, 3, 0, 5, 10, 20, 40, 70])
    order = np.random.default_rng(seed).permutation(8)
    cate = MatchingCATE(smoother=KernelRegressor(1e-3))
    cate.fit(x[order, None], y[order], treatment=x[order] > 2)
    # The two controls at 0 share the treated row at 5 and half of those at 6.
    assert_allclose(cate.predict([[0], [1], [2]], treatment=0), [20 - 2, 30, 65])


def test_greedy_matching_uses_the_matched_controls_and_warns():
    rng = np.random.default_rng(0)
    X, y, t = rng.normal(size=(500, 2)), rng.normal(size=500), np.arange(500) >= 450
    cate = MatchingCATE(
        GreedyMatchingTransport(), KNeighborsRegressor(1), random_state=0
    )
    with pytest.warns(OverlapWarning, match="Only 50 of the 450 controls"):
        cate.fit(X, y, treatment=t)
    with pytest.warns(OverlapWarning, match="Only 50 of the 450 treated"):
        clone(cate).fit(X, y, treatment=~t)
    controls, treated = cate.transport_.coupling_.nonzero()
    differences = y[450 + treated] - y[controls]
    assert len(differences) == 50
    assert cate.average_effect_ == pytest.approx(differences.mean())
    assert_allclose(cate.predict(X[controls], treatment=False), differences)


@pytest.mark.parametrize(
    ("params", "error", "message"),
    [
        ({"transport": GaussianTransport()}, TypeError, "no coupling"),
        ({"smoother": LogisticRegression()}, TypeError, "must be a regressor"),
        ({"smoother": KNeighborsRegressor(30)}, ValueError, "n_neighbors=30.* 10 rows"),
    ],
)
def test_bad_parts(params, error, message):
    x = np.arange(20)
    with pytest.raises(error, match=message):
        MatchingCATE(**params).fit(x[:, None], x, treatment=x % 2)
