"""`pool` gives Rubin's rules, and takes only studies that match."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression

from otcate import MutatisMutandisCATE, cross_fit, pool
from otcate._study._estimate import Estimate, joint_p_value
from otcate._study._sampling import Sampling
from otcate.exceptions import DataWarning

N, M = 400, 4
rng = np.random.default_rng(0)
w, noise, error = rng.normal(size=(3, N))
t = w / 2 + rng.logistic(size=N) > 0
X = pd.DataFrame({"t": t, "m": t + w + noise, "w": w, "sex": np.arange(N) % 2})
y = 10 + t + X.m + w + error
CATE = MutatisMutandisCATE(treatment="t", mediators=["m"])
FIT = {"cv": 2, "n_repeats": 1}


def data_set(seed):
    change = np.random.default_rng(seed).normal(size=(2, N))
    return X.assign(m=X.m + change[0] * (X.index < 100)), y + change[1] * (
        X.index > 319
    )


@pytest.fixture(scope="module")
def studies():
    return [cross_fit(CATE, *data_set(seed), **FIT) for seed in range(M)]


def by_hand(results):
    values = np.array([one.estimate for one in results])
    within = np.mean([one.standard_error**2 for one in results], axis=0)
    between = (1 + 1 / len(values)) * values.var(axis=0, ddof=1)
    return values.mean(axis=0), (within + between) ** 0.5, between / (within + between)


@pytest.mark.parametrize(
    "options", [{}, {"by": "sex", "target": "treated"}, {"target": "overlap"}]
)
def test_the_table_follows_rubins_rules(studies, options):
    found = pool(studies).average_effects(**options)
    expected = by_hand([one.average_effects(**options) for one in studies])
    kept = found.statistic != "proportion_mediated"
    columns = found.estimate, found.standard_error, found.missing_information
    assert_allclose(np.array(columns)[:, kept], np.array(expected)[:, kept], rtol=1e-9)
    assert "Imputed 4 times: 100 in m and 80 in y." in found.heading
    assert f"Rows: {t.sum()} treated" in found.heading
    assert studies[0].average_effects().missing_information is None


def test_a_ratio_is_that_of_the_pooled_means(studies):
    table = pool(studies).average_effects(scale="ratio")
    assert table.estimate[0] == pytest.approx(table.estimate[-1] / table.estimate[-2])


def test_the_other_questions_follow_them_too(studies):
    pooled = pickle.loads(pickle.dumps(pool(studies)))
    assert_allclose(pooled.scores(), np.mean([s.scores() for s in studies], axis=0))
    for ask in (
        lambda study: study.effect_curve("sex"),
        lambda study: study.effect_curve("m", at=[0.5]),
        lambda study: study.distribution_effects(at=11),
    ):
        found, (values, errors, _) = ask(pooled), by_hand(list(map(ask, studies)))
        assert (np.abs(found.estimate - values) < 0.5 * errors).all()
        assert_allclose(found.standard_error, errors, rtol=0.25)
        assert ((found.missing_information > 0) & (found.missing_information < 1)).all()


@given(st.integers(0, 1_000), st.integers(2, 8))
def test_the_degrees_of_freedom_are_barnard_and_rubins(seed, m):
    rng, n = np.random.default_rng(seed), 20
    x = np.resize([-1.0, 1.0], n * m) + rng.normal(0, 0.2, m).repeat(n)
    mean = Estimate.of_mean(x, np.ones(n * m), Sampling(n, n_imputations=m))
    share = mean.missing_information
    observed = (n - 1 + 1) / (n - 1 + 3) * (n - 1) * (1 - share)
    old = (m - 1) / share**2
    assert mean.freedom == pytest.approx(max(old * observed / (old + observed), 1))


@pytest.mark.parametrize("m", [3, 4])  # On each side of k (m - 1) = 4.
def test_a_joint_test_is_d1(m):
    rng, n, k = np.random.default_rng(0), 50_000, 2
    x = rng.normal(size=(k, 1, n)) + rng.normal(0.005, 0.004, (k, m, 1))
    sampling = Sampling(n, n_imputations=m)
    gaps = [Estimate.of_mean(own.ravel(), np.ones(n * m), sampling) for own in x]
    means, inverse = x.mean(axis=2), np.linalg.inv(np.cov(x[:, 0]) / n)
    r, t = (1 + 1 / m) * np.trace(np.cov(means) @ inverse) / k, k * (m - 1)
    d1 = means.mean(axis=1) @ inverse @ means.mean(axis=1) / (k * (1 + r))
    few = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    freedom = few if t <= 4 else 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    assert joint_p_value(gaps) == pytest.approx(stats.f.sf(d1, k, freedom), rel=0.01)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"X": X[:-1], "y": y[:-1]}, "the number of rows"),
        ({"X": X[::-1], "y": y[::-1]}, "the treatment of some rows"),
        ({"X": X.drop(columns="sex")}, "the columns"),
        ({"X": X.assign(sex=X.sex.astype(str))}, "labels of column 'sex'"),
        ({"y": y + 1}, "every row of 'y'"),
        ({"y": y > 11}, "the kind of outcome"),
        ({"sample_weight": 1 + X.sex}, "the weights"),
        ({"clusters": np.arange(N) // 2}, "the clusters"),
        ({"strata": X.sex}, "the strata"),
        ({"estimator": MutatisMutandisCATE(treatment="t", mediators=[])}, "the roles"),
        (
            {
                "estimator": MutatisMutandisCATE(
                    LinearRegression(), treatment="t", mediators=["m"]
                )
            },
            "the models",
        ),
    ],
)
def test_studies_that_do_not_match_are_refused(studies, change, words):
    other = cross_fit(**{"estimator": CATE, "X": X, "y": y} | change, **FIT)
    with pytest.raises(ValueError, match=words):
        pool([studies[0], other])


def test_reordered_rows_are_refused_and_equal_data_draw_a_warning(studies):
    (frame, outcome), order = data_set(0), np.arange(N)
    order[t] = np.roll(order[t], 1)
    with pytest.raises(ValueError, match="the order of the rows of 'm'"):
        pool(
            [studies[0], cross_fit(CATE, frame.iloc[order], outcome.iloc[order], **FIT)]
        )
    with pytest.warns(DataWarning, match="the same data"):
        pool([studies[0], studies[0]])


def test_it_takes_several_plain_fits(studies):
    with pytest.raises(ValueError, match="at least 2"):
        pool(studies[0])
    with pytest.raises(ValueError, match="pooled already"):
        pool([studies[0], pool(studies)])
    with pytest.raises(TypeError, match="AverageEffects"):
        pool([one.average_effects() for one in studies])
