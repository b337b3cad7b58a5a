"""Work that is done in blocks, or without copies, equals the plain formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from otcate import GAMClassifier, GaussianTransport, MutatisMutandisCATE, bootstrap
from otcate.datasets import make_births

BIRTHS = make_births(70_001, random_state=0)
X, y = BIRTHS.data, BIRTHS.target


@pytest.mark.parametrize("by_group", [False, True])
def test_a_linear_effect_is_its_closed_form(by_group):
    rows = np.argsort(X["smoker"] * by_group, kind="stable")
    data, target = X.to_numpy(float)[rows, ::2], y.to_numpy()[rows]
    x, t = data.T
    lines = [np.polyfit(x[t == k], target[t == k], 1) for k in (0, 1)]
    mean, std = np.array([[x[t == k].mean(), x[t == k].std(ddof=1)] for k in (0, 1)]).T
    z = (x - mean[t.astype(int)]) / std[t.astype(int)]
    control, treated = (np.polyval(lines[k], mean[k] + std[k] * z) for k in (0, 1))
    cate = MutatisMutandisCATE(
        LinearRegression(), None, GaussianTransport(), treatment=1
    )
    assert_allclose(cate.fit(data, target).predict(data), treated - control, atol=1e-10)


def test_a_gam_on_distinct_rows_is_the_gam_on_all():
    table = X.assign(y=y).value_counts().reset_index()
    model = GAMClassifier(lam=10.0)
    expected = model.fit(X, y).predict_proba(X)
    model.fit(table[X.columns], table["y"], sample_weight=table["count"])
    assert_allclose(model.predict_proba(X), expected, atol=1e-8)


@pytest.mark.parametrize("clusters", [None, np.arange(len(X)) // 3])
@pytest.mark.slow
def test_pooled_resamples_are_the_plain_ones(clusters):
    cate = MutatisMutandisCATE(LinearRegression(), treatment="smoker")
    pooled, plain = (
        bootstrap(
            cate, X, y, statistic=one, clusters=clusters, n_resamples=3, random_state=0
        )
        for one in ("effect", lambda fitted, rows: fitted.predict(rows))
    )
    assert_allclose(pooled.distribution, plain.distribution, atol=1e-10)
    assert pooled.standard_error > 1e-4
