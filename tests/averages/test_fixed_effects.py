"""Sites as a confounder and as `clusters`; and folds that the user gives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, TargetEncoder

from otcate import MutatisMutandisCATE, average_effects, cross_fit
from otcate.exceptions import ConfoundingWarning, OverlapWarning

pytestmark = pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")

RNG = np.random.default_rng(0)
SITE = np.arange(20).repeat(60)
CAUSE, (AGE, NOISE) = RNG.normal(size=20)[SITE], RNG.normal(size=(2, 1200))
T = 1 * (0.7 * CAUSE + RNG.logistic(size=1200) > 0)
Y = T + AGE + 3 * CAUSE + NOISE
X = pd.DataFrame({"t": T, "age": AGE, "site": pd.Categorical(SITE)})


def encoded(model, encoder=None):
    encoder = encoder or OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    columns = make_column_transformer((encoder, ["site"]), remainder="passthrough")
    return make_pipeline(columns, model)


def cate(*model, **options):
    return MutatisMutandisCATE(*model, treatment="t", mediators=[], **options)


def splits_clusters(X, clusters=SITE):
    study = cross_fit(cate(), X, Y - 3 * CAUSE, clusters=clusters, cv=2, n_repeats=1)
    return pd.Series(study.folds[0]).groupby(clusters).nunique().max() > 1


OWN = cate(encoded(LinearRegression()), propensity=encoded(LogisticRegression()))


@pytest.mark.parametrize(
    ("estimator", "columns", "clusters"),
    [
        (cate(), X, SITE),
        (cate(), X, SITE // 2),
        (cate(), pd.get_dummies(X, drop_first=True), SITE),
        (OWN, X.assign(site=SITE**2 / 10), SITE),
        (OWN, X.assign(site=7 * SITE % 20), SITE),
        (OWN, X.assign(site=pd.to_datetime(7 * SITE, unit="D")), SITE),
    ],
    ids=[
        "factor",
        "sites within clusters",
        "dummies",
        "codes in order",
        "codes in equal steps",
        "dates",
    ],
)
@pytest.mark.slow
def test_clusters_change_only_the_error(estimator, columns, clusters):
    plain, found = (
        average_effects(estimator, columns, Y, clusters=own, n_repeats=1)
        for own in (None, clusters)
    )
    ols = sm.OLS(Y, np.column_stack([T, AGE, np.eye(20)[SITE]]))
    ols = ols.fit(cov_type="cluster", cov_kwds={"groups": clusters})
    assert_allclose(found.estimate, plain.estimate)
    assert found.estimate[0] == pytest.approx(ols.params[0], abs=ols.bse[0])
    assert found.standard_error[0] == pytest.approx(ols.bse[0], rel=0.5)
    assert "the folds split them" in found.heading


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
def test_other_clusters_stay_whole():
    assert not splits_clusters(X.assign(site=CAUSE))
    assert not splits_clusters(X.assign(t=SITE % 2))
    assert not splits_clusters(X.assign(site=(300 * CAUSE).round()))


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
@pytest.mark.parametrize("n_sites", [3, 5])
def test_codes_may_be_missing_in_a_fifth_of_the_rows(n_sites):
    codes = np.where(n_sites > SITE, np.nan, SITE)
    assert splits_clusters(X.assign(site=codes)) == (n_sites < 4)


@pytest.mark.parametrize("n_rows", [60, 61])
def test_labels_of_single_clusters_count_from_a_twentieth_of_the_rows(n_rows):
    own = np.where(X.index < n_rows, SITE, -1).astype(str)
    assert splits_clusters(X.assign(site=own)) == (n_rows > 60)


def test_given_folds_may_split_such_clusters_and_warn_if_they_do_not():
    shuffled = KFold(shuffle=True)
    assert average_effects(OWN, X, Y, clusters=SITE, cv=shuffled).high[0] < 1.3
    with pytest.warns(ConfoundingWarning) as caught:
        average_effects(OWN, X, Y, clusters=SITE, cv=GroupKFold())
    assert "holds out whole clusters" in str(caught[0].message)


def test_a_fold_that_holds_out_a_whole_group_is_named():
    rows = X.assign(t=1 * (X.index >= 1000))
    with pytest.raises(ValueError, match=r"Fold 4 of `cv` .* whole treated group"):
        average_effects(cate(), rows, Y, cv=KFold())


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
def test_the_seed_reaches_a_splitter_and_a_target_encoder():
    cv, model = KFold(2, shuffle=True), encoded(LinearRegression(), TargetEncoder())
    first, again, other = (
        cross_fit(cate(model), X, Y, cv=cv, random_state=seed) for seed in (0, 0, 1)
    )
    assert_array_equal(first.scores(), again.scores())
    assert (first.folds != other.folds).any()
    assert cv.random_state is None
    fits = (cate(model, random_state=0).fit(X, Y).predict(X) for _ in range(2))
    assert_array_equal(*fits)


@pytest.mark.parametrize(
    ("target", "of_first", "share"),
    [("treated", 1, "25.0%"), ("all", 1, "10.0%"), ("all", 9, "50.0%")],
)
def test_the_share_without_counterparts_is_of_the_rows_averaged_over(
    target, of_first, share
):
    rows = np.arange(400)
    X = pd.DataFrame({"t": (rows < 40) | (rows % 3 == 0), "site": (rows // 40)})
    y = np.random.default_rng(0).normal(size=400)
    cate = MutatisMutandisCATE(treatment="t", mediators=[])
    with pytest.warns(OverlapWarning):
        table = average_effects(
            cate,
            X.astype({"site": str}),
            y,
            target=target,
            sample_weight=np.where(rows < 40, of_first, 1),
        )
    assert f"Overlap: {share} of the rows" in table.heading
