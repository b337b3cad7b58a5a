import pickle

import numpy as np
import pandas as pd
import pygam
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from otcate import GaussianTransport, MutatisMutandisCATE, QuantileTransport, bootstrap
from otcate._additive import _newton
from otcate.exceptions import DataWarning
from otcate.models._gam import GAMClassifier, GAMRegressor
from otcate.models._refitting import hold_tuning

BOTH = ["birth_weight", "weight_gain"]
both = pytest.mark.parametrize("model", [GAMRegressor, GAMClassifier])
small_samples = pytest.mark.filterwarnings("ignore::otcate.exceptions.DataWarning")


def expected(fitted, X):
    if isinstance(fitted, GAMClassifier):
        return fitted.predict_proba(X)[:, -1]
    return fitted.predict(X)


def simulate(n_rows=600):
    rng = np.random.default_rng(0)
    columns = {
        "age": rng.uniform(-2, 2, n_rows),
        "region": rng.choice(["east", "north", "west"], n_rows),
        "girl": rng.random(n_rows) < 0.5,
    }
    score = np.sin(2 * columns["age"]) + (columns["region"] == "north")
    return columns, 1 * (rng.random(n_rows) < expit(score - columns["girl"]))


@small_samples
@parametrize_with_checks(
    [
        GAMRegressor(),
        GAMRegressor(lam=1.0),
        GAMClassifier(n_splines=8),
        GAMClassifier(n_splines=8, lam=1.0),
    ]
)
@pytest.mark.slow
def test_estimator_checks(estimator, check):
    check(estimator)


@both
@small_samples
def test_column_names_are_checked(model):
    check_dataframe_column_names_consistency(model.__name__, model())


@pytest.mark.parametrize(
    ("model", "peer"),
    [(GAMRegressor, pygam.LinearGAM), (GAMClassifier, pygam.LogisticGAM)],
)
@pytest.mark.parametrize(("n_rows", "tolerance"), [(600, 1e-4), (5000, 3e-3)])
def test_fixed_smoothing_is_pygams(model, peer, n_rows, tolerance):
    columns, y = simulate(n_rows)
    X = pd.DataFrame(columns)
    codes = np.column_stack([X.age, X.region.factorize()[0], X.girl])
    terms = pygam.s(0, n_splines=12, lam=2) + pygam.f(1, lam=30) + pygam.l(2, lam=0)
    reference = peer(terms, tol=1e-8).fit(codes, y)
    fitted = model(n_splines=12, lam=[2, 30, 5]).fit(X, y)
    assert_array_equal(fitted.lam_, [2, 30, 5])
    assert_allclose(expected(fitted, X), reference.predict_mu(codes), atol=tolerance)


def test_chosen_smoothing_is_as_accurate_as_pygam():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(8000, 2))
    truth = expit(np.sin(2 * X[:, 0]) + X[:, 1] / 2)
    y = rng.random(len(X)) < truth
    fitted, peer = GAMClassifier().fit(X, y), pygam.LogisticGAM().fit(X, y)
    errors = np.array([expected(fitted, X), peer.predict_mu(X)]) - truth
    ours, theirs = np.linalg.norm(errors, axis=1)
    assert ours < 1.1 * theirs
    assert fitted.lam_[0] < fitted.lam_[1]


@pytest.mark.parametrize(
    ("quantity", "transport", "mediators"),
    [
        *(("ceteris_paribus_cubic", "passthrough", [m]) for m in BOTH),
        *(("effect_step_cubic", QuantileTransport("step"), [m]) for m in BOTH),
        *(("effect_gaussian_cubic", GaussianTransport(), [m]) for m in BOTH),
        ("effect_gaussian_cubic_unscaled", GaussianTransport(), BOTH),
        ("effect_gaussian_cubic_scaled", GaussianTransport([100, 1]), BOTH),
    ],
)
def test_four_unpenalised_splines_are_the_papers_cubic(
    births, reference, quantity, transport, mediators
):
    at, values = reference(quantity, mediators)
    cate = MutatisMutandisCATE(GAMClassifier(4, lam=0), transport=transport)
    cate.fit(births[mediators].to_numpy(), births.cesarean, treatment=births.smoker)
    assert_allclose(cate.predict(at, treatment=0), values, rtol=0, atol=1e-5)


@both
def test_every_kind_of_frame_gives_the_same_fit(model, frame):
    columns, y = simulate()
    array = np.array(list(zip(*map(list, columns.values()), strict=True)), object)
    X = frame(columns)
    assert_allclose(
        expected(model().fit(X, y), X), expected(model().fit(array, y), array)
    )


def test_categorical_numbers_are_levels():
    codes = np.tile([1, 2, 3, 50], 30)
    X, y = pd.DataFrame({"ward": pd.Categorical(codes)}), 5.0 * (codes == 2)
    assert_allclose(GAMRegressor(lam=1e12).fit(X, y).predict(X), y.mean())
    assert_allclose(GAMRegressor().fit(X, y).predict(X), y, atol=1e-3)


def test_two_valued_columns_are_linear_and_unpenalised():
    rng = np.random.default_rng(0)
    X, y = rng.choice([2.0, 7.0], (50, 2)), rng.normal(size=50)
    at = [[3.0, -10.0], [7.0, 2.0]]
    fitted = GAMRegressor(lam=1e6).fit(X, y)
    assert_allclose(fitted.predict(at), LinearRegression().fit(X, y).predict(at))
    assert_array_equal(GAMRegressor().fit(X, y).lam_, [0, 0])


@both
def test_an_unseen_or_weightless_level_warns(model):
    columns, y = simulate()
    X = pd.DataFrame(columns)
    kept = (X.region != "north").to_numpy()
    results = []
    for fitted in [model().fit(X[kept], y[kept]), model().fit(X, y, 1 * kept)]:
        with pytest.warns(DataWarning, match=f"'region' has 'north' in {sum(~kept)} "):
            results.append(expected(fitted, X))
    assert np.isfinite(results).all()
    assert_allclose(*results)


@both
@pytest.mark.parametrize("lam", ["auto", 1.0, 0])
def test_constant_and_collinear_columns_change_nothing(model, lam):
    columns, y = simulate()
    X = np.column_stack([columns["age"], columns["girl"]])
    padded = np.column_stack([X, np.full(len(y), 0.1), 1 - 2 * X[:, 1]])
    assert_allclose(
        expected(model(lam=lam).fit(padded, y), padded),
        expected(model(lam=lam).fit(X, y), X),
        atol=1e-6,
    )


@both
@small_samples
@pytest.mark.parametrize("lam", ["auto", 1.0, 0])
@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (3, 1), (3, 5), (8, 12)])
def test_few_rows_stay_finite(model, lam, shape):
    X, y = np.random.default_rng(0).normal(size=shape), np.arange(shape[0]) % 2
    X = np.column_stack([X, 2 * X[:, 0]])
    assert np.isfinite(expected(model(lam=lam).fit(X, y), 10 * X)).all()


@pytest.mark.parametrize("value", [0.0, 0.1, 1e9 / 7])
def test_a_constant_outcome_is_predicted(value):
    X = np.random.default_rng(0).normal(size=(300, 2))
    assert_allclose(GAMRegressor().fit(X, np.full(300, value)).predict(X), value)


@pytest.mark.parametrize("lam", ["auto", 1.0])
def test_separable_classes_warn(lam):
    columns, y = simulate()
    X = np.column_stack([columns["age"], columns["girl"]])
    with pytest.warns(DataWarning, match="separable in (9[0-9]|100)%"):
        fitted = GAMClassifier(lam=lam).fit(X, X[:, 0] > 0)
    assert_array_equal(fitted.predict(X), X[:, 0] > 0)
    assert_allclose(fitted.predict_proba(1e6 * X).sum(axis=1), 1)
    with pytest.warns(DataWarning, match=f"separable in {X[:, 1].mean():.0%}"):
        GAMClassifier(lam=lam).fit(X, y * (1 - X[:, 1]))


def test_a_strong_predictor_is_not_separation():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 1))
    fitted = GAMClassifier().fit(X, rng.random(2000) < expit(8 * X[:, 0]))
    assert_allclose(expected(fitted, X), expit(8 * X[:, 0]), atol=0.08)


def test_one_class_warns():
    X = [[0.0], [1.0], [2.0], [3.0]]
    with pytest.warns(DataWarning, match="only one class, 'no'"):
        fitted = GAMClassifier().fit(X, ["no", "no", "no", "yes"], [1, 1, 1, 0])
    assert_array_equal(fitted.predict_proba(X), np.ones((4, 1)))
    assert list(fitted.predict(X)) == ["no"] * 4


@pytest.mark.parametrize("lam", ["auto", 1.0])
def test_stopping_early_warns(monkeypatch, lam):
    columns, y = simulate()
    monkeypatch.setattr(_newton, "MOST_STEPS", 1)
    with pytest.warns(ConvergenceWarning, match="GAMClassifier did not converge"):
        GAMClassifier(lam=lam).fit(pd.DataFrame(columns), y)


@both
def test_held_smoothing_reproduces_the_fit_and_suits_any_resample(model):
    columns, y = simulate()
    X, y = pd.DataFrame(columns), y + (np.arange(len(y)) % 3 == 0)
    weight = np.linspace(100, 900, len(y))
    fitted = model().fit(X, y, weight)
    held = hold_tuning(fitted)
    assert held._weights_equal_repeats()
    assert not fitted._weights_equal_repeats()
    assert_allclose(expected(held.fit(X, y, weight), X), expected(fitted, X), 1e-6)

    kept = ((X.region != "west") & X.girl & (y < 2)).to_numpy()
    X = X.assign(age=np.sign(X.age))[kept]
    assert_allclose(expected(held.fit(X, y[kept]), X).mean(), y[kept].mean())


@both
def test_pickles_hold_nothing_of_pygam(model):
    columns, y = simulate()
    X = pd.DataFrame(columns)
    fitted = model().fit(X, y)
    stored = pickle.dumps(fitted)
    assert b"pygam" not in stored
    assert_array_equal(expected(pickle.loads(stored), X), expected(fitted, X))


@both
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("age", np.nan, "'age' is missing .* in 1 row"),
        ("age", np.inf, "'age' is infinite in 1 row"),
        ("age", "3,250", "'age' holds text in 1 row"),
        ("region", None, "'region' is missing .* in 1 row"),
    ],
)
def test_a_bad_value_is_an_error_that_names_the_column(model, name, value, message):
    columns, y = simulate()
    X = pd.DataFrame(columns)
    bad = X.assign(**{name: [value, *X[name][1:]]})
    with pytest.raises(ValueError, match=message):
        model().fit(bad, y)
    with pytest.raises(ValueError, match=message):
        model().fit(X, y).predict(bad)


@pytest.mark.parametrize("lam", ["gcv", None, -1, np.nan, np.inf, True, [1, 2, 3]])
def test_bad_smoothing_is_refused(lam):
    with pytest.raises(ValueError, match=r"`lam` must be 'auto'.* 2 columns"):
        GAMRegressor(lam=lam).fit(np.eye(2), [0, 1])


def test_too_few_splines_and_too_many_levels_are_refused():
    X, y = pd.DataFrame({"id": [f"p{i}" for i in range(6000)]}), np.arange(6000)
    with pytest.raises(ValueError, match=r"`n_splines` must be .* at least 4"):
        GAMRegressor(n_splines=3).fit(X, y)
    with pytest.raises(ValueError, match="'id' has 6,000 levels"):
        GAMRegressor().fit(X, y)
    with pytest.raises(ValueError, match="coefficients and can have 5,000"):
        GAMClassifier().fit(y[:, None], y % 1000)


@both
def test_a_failed_refit_leaves_the_model_unfitted(model):
    x1, x2 = np.random.default_rng(0).normal(size=(2, 400))
    y = np.arange(400) % 2
    fitted = model().fit(pd.DataFrame({"x1": x1, "x2": x2}), y)
    other = pd.DataFrame({"x1": x1, "q": x2})
    with pytest.raises(ValueError, match="'q'"):
        fitted.fit(other.assign(q=np.nan), y)
    with pytest.raises(NotFittedError):
        fitted.predict(other)


def test_held_smoothing_follows_its_columns_when_an_indicator_is_lost():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 400))
    X = np.column_stack([a, np.arange(400) == 0, noise > 0, b])
    y = np.sin(3 * a) + b + noise / 5
    full = GAMRegressor().fit(X, y)
    held = clone(hold_tuning(full))
    assert_array_equal(held.fit(X[1:, [0, 2, 3]], y[1:]).lam_, full.lam_[[0, 2, 3]])
    with pytest.raises(ValueError, match=r"3 columns in a refit but 4 .* directly"):
        held.fit(X[:, :3], y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")
def test_bootstrap_behind_an_encoder_that_loses_a_rare_level():
    rng = np.random.default_rng(0)
    t, site = np.arange(400) % 2, rng.choice(["a", "b"], 400)
    site[:2] = "c"
    X = pd.DataFrame({"site": site, "x": rng.normal(size=400) + t, "t": t})
    y = 2 * X["x"] + rng.normal(size=400)
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    columns = make_column_transformer((encoder, ["site"]), remainder="passthrough")
    model = make_pipeline(columns, GAMRegressor())
    cate = MutatisMutandisCATE(model, treatment="t", mediators=["x"])
    at = pd.DataFrame({"site": ["a"], "x": 0.0, "t": 0})
    result = bootstrap(cate, X, y, at=at, n_resamples=39, random_state=0)
    assert abs(result.estimate[0] - 2) < 3 * result.standard_error[0] < 1.5
