import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, ndtri
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import brier_score_loss, r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

from otcate import (
    GAMClassifier,
    GAMRegressor,
    GaussianTransport,
    KernelRegressor,
    MutatisMutandisCATE,
    OTCouplingTransport,
    QuantileTransport,
    SequentialTransport,
)
from otcate.datasets import make_gaussian_sem
from otcate.exceptions import ConfoundingWarning, DataWarning, OverlapWarning

BOTH = ["birth_weight", "weight_gain"]
ROLES = {"treatment": "treatment", "mediators": ["x1", "x2"]}


@pytest.fixture(scope="module")
def sem():
    return make_gaussian_sem(100_000, random_state=0)


def cubic(logistic):
    """An unpenalised logistic regression on a cubic of each column."""
    basis = SplineTransformer(2, 3, include_bias=False, extrapolation="continue")
    unpenalised = logistic(1e-12, solver="newton-cholesky", tol=1e-12)
    return make_pipeline(basis, StandardScaler(), unpenalised)


def fit_births(births, mediators, model, transport):
    cate = MutatisMutandisCATE(model, transport=transport)
    X = births[mediators].to_numpy()
    return cate.fit(X, births["cesarean"], treatment=births["smoker"])


@pytest.mark.slow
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
def test_cubic_effects_match_r(
    births, reference, logistic, quantity, transport, mediators
):
    at, expected = reference(quantity, mediators)
    cate = fit_births(births, mediators, cubic(logistic), transport)
    assert_allclose(cate.predict(at, treatment=0), expected, atol=1e-5)


@pytest.mark.parametrize(("mediator", "width"), [(BOTH[0], 50), (BOTH[1], 2)])
def test_kernel_effects_match_r(births, reference, mediator, width):
    at, expected = reference("effect_gaussian_kernel", mediator)
    cate = fit_births(births, [mediator], KernelRegressor(width), GaussianTransport())
    assert_allclose(cate.predict(at, treatment=0), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", [LinearRegression(), None])
def test_converges_to_each_rows_true_effect(sem, model):
    def error(n):
        cate = MutatisMutandisCATE(model, **ROLES).fit(sem.data[:n], sem.target[:n])
        return np.sqrt(np.mean((cate.predict(sem.data) - sem.effect) ** 2))

    assert error(100_000) < min(0.04, error(1_000) / 3)


def test_parts_and_counterfactuals_of_both_groups(sem):
    cate = MutatisMutandisCATE(
        LinearRegression(), None, GaussianTransport("std"), **ROLES
    )
    parts = cate.fit(sem.data, sem.target).decompose(sem.data)
    for name in ("effect", "direct", "indirect"):
        assert np.sqrt(np.mean((parts[name] - sem[name]) ** 2)) < 0.04
    assert_allclose(parts.effect, parts.direct + parts.indirect)
    assert_allclose(parts.effect, parts.outcome_treated - parts.outcome_control)
    assert_array_equal(parts.effect, cate.predict(sem.data))
    pd.testing.assert_frame_equal(
        cate.counterfactual(sem.data), sem.counterfactual, atol=0.1
    )
    own = np.where(sem.data["treatment"], parts.outcome_treated, parts.outcome_control)
    assert_allclose(cate.predict_outcome(sem.data), own)


def test_given_x1_alone(sem):
    X, x1, r = sem.data[["x1", "treatment"]], np.array([-1.0, 0, 1.5]), 0.4
    at = pd.DataFrame({"x1": x1, "treatment": 0})
    cate = MutatisMutandisCATE(LinearRegression(), treatment="treatment")
    parts = cate.fit(X, sem.target).decompose(at)
    assert_allclose(parts.effect, 3 + 0.2 * (1 + r) * x1, atol=0.05)
    assert_allclose(parts.direct, 1 + 4 * r / 3 + r * x1 / 3, atol=0.08)
    cate.set_params(transport="passthrough").fit(X, sem.target)
    assert_allclose(cate.predict(at), parts.direct)
    assert_array_equal(cate.decompose(at).indirect, 0)


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")
def test_the_two_splits_in_closed_form():
    x = np.linspace(0, 1, 20)
    X, y = np.c_[np.r_[x, x + 1], np.repeat([0, 1], 20)], np.r_[x, 3 * (x + 1)]
    cate = MutatisMutandisCATE(LinearRegression(), treatment=1).fit(X, y)
    at_control, at_treated = cate.decompose(X), cate.decompose(X, direct_at="treated")
    assert_allclose(at_control.direct, np.tile(2 * x, 2), atol=1e-12)
    assert_allclose(at_control.indirect, 3)
    assert_allclose(at_treated.direct, np.tile(2 * (x + 1), 2))
    assert_allclose(at_treated.indirect, 1)
    with pytest.raises(ValueError, match="`direct_at` must be one of"):
        cate.decompose(X, direct_at="both")


def test_decompose_warns_where_it_extrapolates_and_predict_does_not():
    X = np.c_[np.r_[0:10, 3:13], np.repeat([0, 1], 10)]
    cate = MutatisMutandisCATE(LinearRegression(), treatment=1).fit(X, X[:, 0])
    assert_allclose(cate.predict(X), 3)
    with pytest.warns(OverlapWarning, match="30% of the rows lie outside the treated"):
        cate.decompose(X)
    with pytest.warns(OverlapWarning, match="30% of the rows lie outside the control"):
        cate.decompose(X, direct_at="treated")


def test_defaults_follow_the_data_and_not_its_units(sem):
    X, y = sem.data[:2_000], sem.target[:2_000]
    cate = MutatisMutandisCATE(**ROLES).fit(X, y)
    assert isinstance(cate.control_estimator_, GAMRegressor)
    rescaled = X.assign(x1=1_000 * X["x1"])
    other = MutatisMutandisCATE(**ROLES).fit(rescaled, y)
    assert_allclose(other.predict(rescaled), cate.predict(X), atol=1e-4)
    cate = MutatisMutandisCATE(treatment="treatment").fit(X[["x1", "treatment"]], y > 3)
    assert isinstance(cate.treated_estimator_, GAMClassifier)
    assert isinstance(cate.transport_, QuantileTransport)


def test_each_group_can_have_its_own_model(sem):
    X, y = sem.data[:2_000], sem.target[:2_000] > 3
    cate = MutatisMutandisCATE(LinearRegression(), LogisticRegression(), **ROLES).fit(
        X, y
    )
    controls = X[X["treatment"] == 0]
    covariates = controls.drop(columns="treatment")
    m0 = LinearRegression().fit(covariates, y[controls.index]).predict(covariates)
    moved = cate.counterfactual(controls).drop(columns="treatment")
    m1 = cate.treated_estimator_.predict_proba(moved)[:, 1]
    assert_allclose(cate.predict(controls), m1 - m0)


@pytest.mark.slow
def test_propensity_removes_confounding_and_leaving_it_out_warns(logistic):
    rng = np.random.default_rng(0)
    age, noise, error = rng.normal(size=(3, 40_000))
    t = rng.random(40_000) < expit(age)
    X = pd.DataFrame({"m": age + noise + t, "age": age, "t": t})
    y = X["m"] + age + t + error
    cate = MutatisMutandisCATE(LinearRegression(), treatment="t", mediators=["m"])
    assert cate.fit(X, y).predict(X).mean() == pytest.approx(2, abs=0.06)
    cate.set_params(transport=QuantileTransport())
    with pytest.warns(
        ConfoundingWarning, match=r"'age'.* 0\.9\d .*propensity"
    ) as caught:
        assert cate.fit(X, y).predict(X).mean() > 2.7
    assert len(caught) == 1
    assert caught[0].filename == __file__
    cate.set_params(propensity=LogisticRegression()).fit(X, y)
    assert cate.predict(X).mean() == pytest.approx(2, abs=0.06)

    blind = make_pipeline(
        make_column_transformer((StandardScaler(), [0])), logistic(1e9)
    )
    with pytest.warns(ConfoundingWarning, match="after weighting"):
        cate.set_params(propensity=blind).fit(X, y)
    with pytest.raises(ValueError, match="exogenous columns, but there are none"):
        cate.set_params(mediators=None).fit(X, y)
    with pytest.raises(TypeError, match="must be a classifier"):
        cate.set_params(mediators="m", propensity=LinearRegression()).fit(X, y)


def test_score_is_r2_or_brier_skill(sem):
    X, y = sem.data[:2_000], sem.target[:2_000]
    weight = np.random.default_rng(0).random(len(X))
    cate = MutatisMutandisCATE(LinearRegression(), **ROLES).fit(X, y)
    expected = r2_score(y, cate.predict_outcome(X), sample_weight=weight)
    assert cate.score(X, y, sample_weight=weight) == pytest.approx(expected)
    labels = np.where(y > 3, "yes", "no")
    cate.set_params(estimator=LogisticRegression()).fit(X, labels)
    skill = 1 - brier_score_loss(y > 3, cate.predict_outcome(X)) / np.var(y > 3)
    assert cate.score(X, labels) == pytest.approx(skill)


def test_quantile_effect_averages_over_the_controls_exogenous_columns():
    rng = np.random.default_rng(0)
    t, z, c = (
        rng.integers(2, size=60_000),
        rng.normal(size=60_000),
        rng.integers(3, size=60_000),
    )
    X = pd.DataFrame({"x": z + t * (1 + z), "c": c, "t": t})
    y = X["x"] + t * c
    cate = MutatisMutandisCATE(LinearRegression(), treatment="t", mediators=["x"])
    weight = 1 + c
    u = np.array([0.1, 0.5, 0.8])
    expected = 1 + ndtri(u) + 8 / 6
    cate.fit(X, y, sample_weight=weight)
    assert_allclose(cate.quantile_effect(u), expected, atol=0.06)
    assert cate.quantile_effect(0.5) == pytest.approx(cate.quantile_effect(u)[1])
    with pytest.raises(ValueError, match="ranks from 0 to 1"):
        cate.quantile_effect([50])
    with pytest.raises(ValueError, match="exactly one continuous mediator"):
        cate.set_params(mediators=None).fit(X.assign(c=z[::-1]), y).quantile_effect(u)


@pytest.mark.parametrize(
    "role", [{"treatment": "xc"}, {"control": 1}, {"mediators": ["x1"]}]
)
def test_a_nested_transport_may_not_have_other_roles(sem, role):
    X, y = sem.data[:200], sem.target[:200]
    cate = MutatisMutandisCATE(
        LinearRegression(), None, GaussianTransport(**role), **ROLES
    )
    with pytest.raises(ValueError, match="on the outer estimator only"):
        cate.fit(X, y)
    agreeing = GaussianTransport(treatment=3, control=0, mediators=[0, 1])
    cate.set_params(transport=agreeing).fit(X, y)
    assert cate.transport_.counterfactual(X).equals(cate.counterfactual(X))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"transport": "gaussian"}, "`transport` must be None, 'passthrough' or"),
        ({"transport": GaussianTransport}, "an instance of an otcate transport"),
        ({"estimator": LinearRegression}, "Add parentheses"),
    ],
)
def test_bad_parts(sem, params, message):
    with pytest.raises(TypeError, match=message):
        MutatisMutandisCATE(**params, **ROLES).fit(sem.data[:200], sem.target[:200])


def test_quantile_effect_follows_a_transport_that_conditions():
    rng = np.random.default_rng(0)
    c, noise = rng.normal(size=(2, 20_000))
    t = rng.random(20_000) < expit(c)
    X = np.c_[c + t + noise, c, t]
    cate = MutatisMutandisCATE(
        LinearRegression(), None, SequentialTransport(), treatment=2, mediators=[0]
    )
    assert_allclose(cate.fit(X, X.sum(axis=1)).quantile_effect([0.3, 0.7]), 2, atol=0.1)


def test_quantile_effect_keeps_dtypes_without_pickling_a_frame(frame):
    rng = np.random.default_rng(0)
    t, town = np.arange(200) % 2, rng.choice(["a", "b", None], 200).tolist()
    X = frame(
        {"x": rng.normal(size=200), "t": t, "town": town, "n": [None, *range(199)]}
    )
    X = (
        X.astype({"town": "category"})
        if hasattr(X, "iloc")
        else X.cast({"town": pl.Categorical})
    )
    in_a = np.equal(town, "a")
    cate = MutatisMutandisCATE(InTownA(), treatment="t", mediators=["x"]).fit(X, t)
    stored = pickle.dumps(cate._quantile_data)
    assert not any(name in stored for name in (b"pandas.", b"polars.", b"pyarrow."))
    assert cate.quantile_effect(0.5) == pytest.approx(in_a[t == 0].mean())


class InTownA(RegressorMixin, BaseEstimator):
    """Predicts its mean outcome in town a, and insists on the dtypes of its fit."""

    def fit(self, X, y):
        self.mean_, self.dtypes_ = y.mean(), list(map(str, X.dtypes))
        return self

    def predict(self, X):
        assert list(map(str, X.dtypes)) == self.dtypes_
        return self.mean_ * np.array([str(town) == "a" for town in X["town"]])


@pytest.mark.parametrize("kind", ["skewed", "counts"])
def test_a_map_that_biases_the_effect_warns_and_its_advice_works(kind):
    rng = np.random.default_rng(0)
    t = np.arange(4_000) % 2
    if kind == "skewed":
        m = np.exp(rng.normal(size=(4_000, 2)) * (0.5 + 0.5 * t[:, None]))
        X, mean = (
            pd.DataFrame({"a": m[:, 0], "b": m[:, 1], "t": t}),
            np.log(m).sum(axis=1),
        )
        better, mended = OTCouplingTransport("std"), X
    else:
        X = pd.DataFrame({"a": rng.poisson(0.3 + 1.2 * t), "t": t})
        mean, ordered = 2.0 * (X["a"] > 0), pd.CategoricalDtype(ordered=True)
        better, mended = SequentialTransport(), X.astype({"a": ordered})
    y, truth = (
        mean + 0.3 * rng.normal(size=4_000),
        mean[t == 1].mean() - mean[t == 0].mean(),
    )
    cate = MutatisMutandisCATE(treatment="t")
    assert cate.fit(X, y).predict(X).mean() == pytest.approx(truth, abs=0.05)
    former = GaussianTransport("std") if kind == "skewed" else QuantileTransport()
    cate.set_params(transport=former)
    with pytest.warns(DataWarning, match="does not reproduce the .* off by about"):
        assert abs(cate.fit(X, y).predict(X).mean() - truth) > 0.1
    cate.set_params(transport=better).fit(mended, y)
    assert cate.predict(mended).mean() == pytest.approx(truth, abs=0.05)


def test_the_overlap_warning_reassures_only_when_it_may():
    X = np.c_[np.r_[0:10, 3:13], np.repeat([0, 1], 10)]
    cate = MutatisMutandisCATE(LinearRegression(), treatment=1)
    with pytest.warns(OverlapWarning, match="`effect`, does not"):
        cate.fit(X, X[:, 0]).decompose(X)
    with pytest.warns(OverlapWarning, match="30% of .* `effect` itself extrapolates"):
        cate.set_params(transport="passthrough").fit(X, X[:, 0]).decompose(X)
