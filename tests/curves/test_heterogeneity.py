"""`heterogeneity` against the truth of a simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

from otcate import MutatisMutandisCATE, cross_fit
from otcate._study._estimate import any_p_value
from otcate.heterogeneity._ranking import Ranking, rank_rows

N = 2_000
rng = np.random.default_rng(0)
w, v, noise = rng.normal(size=(3, N))
t = 1 * (rng.random(N) < expit(0.5 * w))
X = pd.DataFrame({"t": t, "v": v, "w": w})
CATE = MutatisMutandisCATE(treatment="t", mediators=[])


def fit(effect, rows=X):
    return cross_fit(CATE, rows, (t * effect + w + noise)[: len(rows)], n_repeats=1)


@pytest.fixture(scope="module")
def study():
    return fit(1 + w)


def test_the_statistics_are_those_of_the_true_effect(study):
    result = study.heterogeneity()
    autoc = stats.norm.expect(lambda z: z * (-stats.norm.logsf(z) - 1))
    quartiles = -4 * np.diff(stats.norm.pdf(stats.norm.ppf(np.linspace(0, 1, 5))))
    gaps = result.estimate - [1, autoc, *(1 + quartiles)]
    assert (np.abs(gaps) < 3.5 * result.standard_error).all()
    assert result.standard_error.max() < 0.15
    assert result.flat_p_value < 1e-10
    assert list(result.to_frame())[:3] == ["statistic", "group", "estimate"]
    assert list(result.group[2:]) == [1, 2, 3, 4]
    profile = result.profile.to_frame().set_index("column")
    assert_allclose(profile.loc["w"][:2], quartiles[[0, -1]], atol=0.15)
    assert profile.p_value["w"] < 1e-10 < 0.01 < profile.p_value["v"]


def test_a_constant_effect_is_flat_and_a_bowl_is_not():
    assert fit(1).heterogeneity().flat_p_value > 0.05
    bowl = fit(0.5 * v**2).heterogeneity()
    assert bowl.flat_p_value < 1e-4 < bowl.profile.p_value.min()


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_one_row_or_one_cluster_is_no_evidence():
    rows, site = X[:600].assign(flag=np.arange(600) == 3), np.arange(600) % 20
    rows = rows.assign(v=np.append(9_999, v[1:600]), isle=site == 0)
    y = (t + w + noise)[:600]
    result = cross_fit(CATE, rows, y, clusters=site, n_repeats=1).heterogeneity()
    assert min(result.flat_p_value, *result.profile.p_value, *result.p_value[:2]) > 0.02


def test_a_fold_is_ranked_by_the_earlier_ones_alone(study):
    own, scores, fold = study._fitter.study, study.scores(), study.folds[0]
    first = rank_rows(own, scores, np.ones(N)).predicted
    second = rank_rows(own, np.where(fold >= 3, -scores, scores), np.ones(N)).predicted
    assert_array_equal(first[fold <= 3], second[fold <= 3])
    assert not np.allclose(first[fold == 4], second[fold == 4])


def test_equal_predictions_share_their_groups():
    sex = np.where(np.arange(N) % 2, "f", "m")
    y = t * 2 * (sex == "f") + noise
    study = cross_fit(CATE, pd.DataFrame({"t": t, "sex": sex}), y, n_repeats=1)
    result = study.heterogeneity(n_groups=3)
    assert_allclose(result.estimate[2:], [0, 1, 2], atol=0.25)
    assert list(result.profile.column) == ["sex = m"]


def test_the_groups_are_equal_in_weight():
    sex = np.arange(N) % 2
    rows, y = pd.DataFrame({"t": t, "sex": sex}), t * 2 * sex + noise / 4
    study = cross_fit(CATE, rows, y, sample_weight=1 + 2 * sex, n_repeats=1)
    # Three quarters of the weight have an effect of 2, and the rest have none.
    autoc = -2 * 0.75 * np.log(0.75)
    assert_allclose(study.heterogeneity().estimate, [1, autoc, 0, 2, 2, 2], atol=0.12)


@given(sizes=st.lists(st.integers(1, 50), min_size=1, max_size=20), n=st.integers(2, 9))
@settings(max_examples=20)
def test_groups_are_equal_and_priorities_cancel_under_any_ties(sizes, n):
    edges = np.append(0, np.cumsum(sizes)) / sum(sizes)
    ranking, mass = Ranking(None, None, None, edges[:-1], edges[1:]), np.diff(edges)
    assert_allclose(ranking.groups(n) @ mass, 1 / n)
    assert ranking.priority() @ mass == pytest.approx(0, abs=1e-12)


def test_tests_are_joined_as_simes_does():
    p = [0.03, 0.04, 0.9, 0.035]
    expected = stats.false_discovery_control(p).min()
    assert any_p_value([np.nan, *p]) == pytest.approx(expected)
    assert any_p_value([0.9, 0.01], weights=[1, 4]) == pytest.approx(0.0125)


def test_bad_questions_get_a_clear_error(study):
    for n_groups, message in [(1, "`n_groups`"), (400, "needs 2,000 rows")]:
        with pytest.raises(ValueError, match=message):
            study.heterogeneity(n_groups=n_groups)
    cate = MutatisMutandisCATE(treatment="t", mediators=["v"])
    alone = cross_fit(cate, X[["t", "v"]][:200], noise[:200], n_repeats=1)
    with pytest.raises(ValueError, match="exogenous columns.* `effect_curve`"):
        alone.heterogeneity()


@pytest.mark.filterwarnings("ignore:Values are missing")
def test_a_confounder_without_any_value_has_no_trait():
    w, luck, noise = np.random.default_rng(0).normal(size=(3, 600))
    X = pd.DataFrame({"t": 1 * (luck > 0), "w": w})
    cate = MutatisMutandisCATE(treatment="t", mediators=[])
    found, expected = (
        cross_fit(cate, rows, w * X["t"] + noise, n_repeats=1).heterogeneity()
        for rows in (X.assign(empty=np.nan), X)
    )
    np.testing.assert_allclose(found.estimate, expected.estimate, atol=0.05)
