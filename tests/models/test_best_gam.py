"""The GAMs with `lam="reml"` and `interactions`, alone and as the default pair."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from scipy.stats import binom
from sklearn.linear_model import LinearRegression

from otcate import GAMClassifier, GAMRegressor, MutatisMutandisCATE, bootstrap
from otcate._additive import _terms
from otcate.exceptions import DataWarning

BEST = {"lam": "reml", "interactions": "auto"}
quiet = pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")


def columns(n, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    X["b"] += 0.7 * X["a"]
    return rng, X.assign(site=rng.choice(list("xyz"), n))


def rmse(a, b):
    return np.sqrt(np.mean((np.asarray(a) - np.asarray(b)) ** 2))


def test_reml_leaves_a_line_straight_and_predicts_best():
    errors = []
    for seed in range(10):
        rng, X = columns(1_000, seed)
        X, truth = X[list("abc")], X["a"] - X["b"]
        y = truth + rng.normal(size=1_000)
        models = GAMRegressor(), GAMRegressor(lam="reml"), LinearRegression()
        errors.append([rmse(model.fit(X, y).predict(X), truth) for model in models])
    rough, best, line = np.mean(errors, axis=0)
    assert line < best < 1.4 * line < 0.7 * rough


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pair", "term"),
    [
        (("a", "b"), lambda X: X["a"] * X["b"] / 2),
        (("a", "c"), lambda X: X["a"] * (X["c"] ** 2 - 1) / 2),
        (("c", "site"), lambda X: X["c"] * (X["site"] == "y")),
    ],
)
@pytest.mark.parametrize("n_classes", [None, 2, 3])
def test_a_true_pair_is_found_and_fitted(pair, term, n_classes):
    rng, X = columns(6_000)
    truth = (np.sin(X["a"]) + term(X)).to_numpy()
    weight = rng.uniform(0.5, 2, len(X))
    if n_classes is None:
        model = GAMRegressor(**BEST).fit(X, truth + rng.normal(size=len(X)), weight)
        assert rmse(model.predict(X), truth) < 0.1
    else:
        truth = softmax(np.c_[truth, 0 * truth, -X["c"] / 2][:, :n_classes], axis=1)
        y = (rng.random((len(X), 1)) > truth.cumsum(axis=1)).sum(axis=1)
        model = GAMClassifier(**BEST).fit(X, y, weight)
        assert rmse(model.predict_proba(X), truth) < 0.035
    assert model.interactions_ == [pair]


@pytest.mark.study
@pytest.mark.slow
@quiet
@pytest.mark.parametrize("binary", [False, True])
def test_pairs_are_rarely_found_where_there_are_none(binary):
    found = 0
    for seed in range(40):
        rng, X = columns(400, seed)
        X["t"] = rng.random(400) < expit(X["a"])
        mean = X["a"] ** 2 / 2 - X["b"] + X["t"] - 1
        noise = np.exp(X["c"] / 2) * rng.standard_t(4, 400)
        y = rng.random(400) < expit(mean) if binary else mean + noise
        cate = MutatisMutandisCATE(treatment="t", mediators=[]).fit(X, y)
        found += bool(cate.control_estimator_.interactions_)
    assert found <= binom.ppf(0.95, 40, 0.02)


@pytest.mark.parametrize("lam", ["auto", "reml", 1.0])
@pytest.mark.parametrize("n_rows", [500, 20_000])
def test_listed_pairs_hold_a_product(lam, n_rows):
    _, X = columns(n_rows)
    y, new = X["a"] * X["b"], columns(50, 1)[1]
    model = GAMRegressor(lam=lam, interactions=[("b", 0)]).fit(X, y)
    assert model.interactions_ == [("a", "b")]
    assert rmse(model.predict(new), new["a"] * new["b"]) < 0.02


@pytest.mark.parametrize(
    ("interactions", "message"),
    [
        ("all", "None, 'auto' or a list of pairs"),
        (["a", "b"], "list of pairs"),
        ([("a", "a")], "each once"),
        ([("a", "d")], "'d', which is not a column"),
        ([("more", "many")], "'many' and 'more' in `interactions` has too many levels"),
    ],
)
def test_bad_pairs(interactions, message):
    many, more = (np.arange(400) % [[40], [41]]).astype(str)
    X = columns(400)[1].assign(many=many, more=more)
    with pytest.raises(ValueError, match=message):
        GAMRegressor(interactions=interactions).fit(X, X["a"])


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 1_000), st.booleans())
def test_the_default_ignores_units_labels_and_the_scale_of_weights(seed, binary):
    rng, X = columns(300, seed)
    X["t"], weight = np.arange(300) % 3 == 0, rng.uniform(1, 3, 300)
    y = X["a"] * X["b"] + X["t"] * X["c"] + rng.normal(size=300)
    y = y > 0 if binary else y
    cate = MutatisMutandisCATE(treatment="t", mediators=[])
    effect = cate.fit(X, y, sample_weight=weight).predict(X)
    other = X.assign(a=1e3 * X["a"] + 7, t=~X["t"])
    flipped = cate.fit(other, y, sample_weight=1e4 * weight).predict(other)
    assert_allclose(-flipped, effect, atol=1e-5)


def test_noise_is_not_taken_for_heterogeneity_and_heterogeneity_is_kept():
    rng, X = columns(5_000)
    X["t"], noise = np.arange(5_000) % 2, rng.normal(size=5_000)
    base = np.sin(2 * X["a"]) + X["b"] + noise * (1 + X["t"])
    cate = MutatisMutandisCATE(treatment="t", mediators=[])
    assert cate.fit(X, base + X["t"]).predict(X).std() < 0.06
    varying = 1 + np.sin(X["c"]) + X["a"] * X["c"] / 2
    assert rmse(cate.fit(X, base + X["t"] * varying).predict(X), varying) < 0.2
    assert cate.treated_estimator_.interactions_ == [("a", "c")]


@pytest.mark.parametrize("code", [999, 9_999, -99_999])
def test_a_far_value_moves_nothing(code):
    rng = np.random.default_rng(0)
    t, age = np.arange(500) % 2, rng.integers(20, 80, 500)
    X = pd.DataFrame({"m": t / 2 + rng.normal(size=500), "age": age, "t": t})
    y, far = t / 2 + X["m"] + age / 10 + rng.normal(size=500), X.copy()
    far.loc[0, "age"] = code
    cate = MutatisMutandisCATE(treatment="t", mediators=["m"])
    clean = cate.fit(X, y).predict(X)
    assert abs(cate.predict(far)[0] - clean[0]) < 0.7
    with pytest.warns(DataWarning, match=f"'age' has {code} in 1 row"):
        cate.fit(far, y)
    assert cate.predict(far).mean() == pytest.approx(clean.mean(), abs=0.03)


def sites(n_rows, n_sites, seed=0):
    rng = np.random.default_rng(seed)
    site, quality = rng.integers(n_sites, size=n_rows), rng.normal(size=n_sites)
    t = 1 * (rng.random(n_rows) < expit(quality[site]))
    m = t / 2 + quality[site] / 2 + rng.normal(size=n_rows)
    y = t / 2 + m + quality[site] + rng.normal(size=n_rows)
    return pd.DataFrame({"m": m, "site": site.astype(str), "t": t}), pd.Series(y)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(("n_rows", "n_sites"), [(2_000, 200), (30_000, 6_000)])
def test_many_small_levels_are_adjusted_for_as_by_fixed_effects(n_rows, n_sites):
    X, y = sites(n_rows, n_sites)
    t, net = (v - v.groupby(X["site"]).transform("mean") for v in (X["t"], y))
    cate = MutatisMutandisCATE(treatment="t", mediators=["m"]).fit(X, y)
    assert cate.predict(X).mean() == pytest.approx(net @ t / (t @ t), abs=0.03)


@pytest.mark.parametrize("model", [GAMRegressor, GAMClassifier])
@pytest.mark.parametrize("lam", ["auto", 2.0])
def test_levels_solved_one_by_one_equal_the_dense_solution(monkeypatch, model, lam):
    X, y = sites(3_000, 60)
    y = np.digitize(y, [0, 1.5])

    def predict():
        fitted = model(lam=lam).fit(X, y)
        return getattr(fitted, "predict_proba", fitted.predict)(X)

    absorbed = predict()
    monkeypatch.setattr(_terms, "MANY_LEVELS", 100)
    assert_allclose(absorbed, predict(), atol=1e-7)


def test_the_default_leaves_out_ids():
    X, y = sites(400, 3)
    cate = MutatisMutandisCATE(treatment="t", mediators=["m"])
    wide = X.assign(id=[f"p{k}" for k in range(400)])
    with pytest.warns(DataWarning, match="outcome model leaves out column 'id'"):
        effect = cate.fit(wide, y).predict(wide)
    assert_allclose(effect, cate.fit(X, y).predict(X), atol=0.02)


@pytest.mark.slow
def test_refits_hold_the_pairs_but_smooth_less():
    rng, X = columns(1_000)
    X["t"] = np.arange(1_000) % 2
    y = X["a"] * X["b"] + X["t"] + rng.normal(size=1_000)
    cate = MutatisMutandisCATE(treatment="t", mediators=[]).fit(X, y)

    def look(fitted, rows):
        assert fitted.control_estimator_.interactions_ == [("a", "b")]
        return fitted.predict(X).std()

    result = bootstrap(cate, X, y, statistic=look, n_resamples=5, random_state=0)
    assert result.estimate == cate.predict(X).std() < result.distribution.min() / 2
    assert result.low == result.estimate
    for method in ("percentile", "basic", "normal"):
        options = {"at": X[:30], "method": method, "random_state": 0}
        found = bootstrap(cate, X, y, n_resamples=5, **options)
        assert_allclose(found.estimate, cate.predict(X[:30]))
        bounds = found.band_low, found.low, found.estimate, found.high, found.band_high
        assert (np.diff(bounds, axis=0) >= 0).all()


def test_classes_that_one_column_decides_need_no_pair_and_no_warning():
    X = np.random.default_rng(0).normal(size=(600, 3))
    y = np.digitize(X[:, 0], [0, 1])
    model = GAMClassifier(**BEST).fit(X, y)
    assert model.interactions_ == []
    assert model.score(X, y) > 0.98
