import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import LinearSVC

from otcate import ModelAudit, OTCouplingTransport, bootstrap
from otcate.exceptions import DataWarning

# Men earn exactly 1 more than the woman of the same rank.
PAY = np.linspace(0, 30, 61)
X = pd.DataFrame(
    {
        "pay": np.r_[PAY, PAY + 1],
        "age": np.tile(np.arange(61) % 7, 2),
        "man": np.repeat([0, 1], 61),
    }
)
SCORE = 2 * X["pay"] + X["age"] + 5 * X["man"]
ROLES = {"treatment": "man", "mediators": ["pay"]}


def assert_parts(audit, data, direct, indirect):
    parts = audit.fit(data).decompose(data)
    assert_allclose(parts.direct, direct, atol=1e-6)
    assert_allclose(parts.indirect, indirect, atol=1e-6)


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")
def test_the_law_school_figures(law_school):
    def admit(rows):
        white = rows["race"] == "White"
        return expit(
            -5.004967
            + 0.499737 * rows["UGPA"]
            + 0.059558 * rows["LSAT"]
            + 1.228233 * white
        )

    data = law_school.query("race in ['Black', 'White']")[["UGPA", "LSAT", "race"]]
    audit = ModelAudit(admit, OTCouplingTransport(), treatment="race", control="Black")
    parts = audit.fit(data).decompose(data[data["race"] == "Black"])
    assert parts.direct.mean() == pytest.approx(0.2159, abs=5e-5)
    assert parts.effect.mean() == pytest.approx(0.3727, abs=5e-5)


@pytest.mark.slow
def test_a_model_gets_the_columns_it_was_fitted_on(frame):
    data = frame(X.to_dict("list"))
    aware = LinearRegression().fit(X[["man", "age", "pay"]], SCORE)
    assert_parts(ModelAudit(aware, **ROLES), data, 5, 2)
    blind = LinearRegression().fit(X[["pay"]], 3 * X["pay"])
    assert_parts(ModelAudit(blind, **ROLES), data, 0, 3)


@pytest.mark.parametrize(("width", "direct"), [(3, 5), (2, 0)])
def test_a_model_without_names_is_matched_by_width(width, direct):
    from pygam import LinearGAM

    values = X.to_numpy()[:, :width]
    target = values @ [2, 1, 5][:width]
    model = LinearRegression().fit(values, target)
    assert_parts(ModelAudit(model, **ROLES), X, direct, 2)
    assert_parts(ModelAudit(model, treatment=2, mediators=[0]), X.to_numpy(), direct, 2)
    gam = LinearGAM(n_splines=5).fit(values, target)
    effect = clone(ModelAudit(gam, **ROLES)).fit(X).predict(X)
    assert_allclose(effect, direct + 2, atol=0.01)


def test_a_pipeline_that_encodes_a_text_attribute():
    data = X.assign(man=X["man"].map({0: "F", 1: "M"}).astype("category"))
    encode = make_column_transformer(
        (OneHotEncoder(drop="first"), ["man"]), remainder="passthrough"
    )
    model = make_pipeline(encode, LinearRegression()).fit(data, SCORE)
    assert_parts(ModelAudit(model, control="F", **ROLES), data, 5, 2)
    reverse = ModelAudit(model, control="M", **ROLES)
    assert_parts(reverse, data, -5, -2)


def test_classifiers_functions_and_flips():
    model = LogisticRegression().fit(X, np.where(SCORE > 36, "yes", "no"))
    audit = ModelAudit(model, **ROLES).fit(X)
    women = X[X["man"] == 0]
    as_men = women.assign(pay=PAY + 1, man=1)
    expected = model.predict_proba(as_men)[:, 1] - model.predict_proba(women)[:, 1]
    assert_allclose(audit.predict(women), expected, atol=1e-12)
    function = ModelAudit(model.predict_proba, **ROLES).fit(X)
    assert_allclose(function.predict(women), expected, atol=1e-12)
    refusal = ModelAudit(model, pos_label="no", **ROLES).fit(X)
    assert_allclose(refusal.predict(women), -expected, atol=1e-12)

    flips = 1 * (model.predict(as_men) == "yes") - (model.predict(women) == "yes")
    assert flips.any()
    assert_array_equal(audit.flips(X), np.tile(flips, 2))
    assert_array_equal(refusal.flips(women), -flips)
    assert not audit.flips(X, threshold=1).any()


def test_the_model_is_never_refitted_or_changed():
    model = RandomForestRegressor(3).fit(X, SCORE)
    before = pickle.dumps(model)
    audit = ModelAudit(model, random_state=0, **ROLES)
    assert clone(audit).model is model
    weight = np.linspace(1, 1.2, len(X))
    result = bootstrap(
        make_pipeline(audit), X, sample_weight=weight, n_resamples=5, random_state=0
    )
    effect = audit.fit(X, sample_weight=weight).predict(X)
    assert result.estimate == pytest.approx(np.average(effect, weights=weight))
    assert pickle.dumps(model) == before
    with pytest.raises(ValueError, match="never changed"):
        audit.set_params(model__max_depth=1)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (LinearRegression(), NotFittedError, "audited LinearRegression is not fitted"),
        (LinearSVC().fit(X, SCORE > 36), TypeError, "CalibratedClassifierCV"),
        (
            LinearRegression().fit(X.assign(debt=1), SCORE),
            ValueError,
            "'debt', which X lacks",
        ),
        (
            LinearRegression().fit(np.c_[SCORE], SCORE),
            ValueError,
            "takes 1 columns, but X has 3",
        ),
        ("model.pkl", TypeError, "fitted estimator or a function"),
        (lambda rows: 0.5, ValueError, "one number per row"),
        (lambda rows: ["yes"] * len(rows), TypeError, "must return numbers"),
    ],
)
def test_models_that_cannot_be_audited(model, error, message):
    with pytest.raises(error, match=message):
        ModelAudit(model, **ROLES).fit(X)


def test_a_model_with_its_own_threshold_warns():
    model = FixedThresholdClassifier(LogisticRegression(), threshold=0.8)
    audit = ModelAudit(model.fit(X, SCORE > 36), **ROLES).fit(X)
    with pytest.warns(DataWarning, match="decides at 0.8"):
        audit.flips(X)
    women = X[X["man"] == 0]
    flips = 1 * model.predict(women.assign(pay=PAY + 1, man=1)) - model.predict(women)
    assert_array_equal(audit.flips(women, threshold=0.8), flips)


@pytest.mark.slow
def test_a_statsmodels_result_gets_its_columns_by_name():
    import statsmodels.api as sm

    assert_parts(ModelAudit(sm.OLS(SCORE, X.iloc[:, ::-1]).fit(), **ROLES), X, 5, 2)


def test_a_statsmodels_result_gets_its_constant():
    import statsmodels.api as sm

    blind, with_ones = SCORE - 5 * X["man"], sm.add_constant(X)
    for y, design, direct in [
        (blind, sm.add_constant(X[["age", "pay"]]), 0),
        (blind, sm.add_constant(X[["pay", "age"]].to_numpy(), prepend=False), 0),
        (SCORE, with_ones, 5),
    ]:
        assert_parts(ModelAudit(sm.OLS(y, design).fit(), **ROLES), X, direct, 2)
    for design in (with_ones, with_ones.to_numpy()):
        assert_parts(ModelAudit(sm.OLS(SCORE, design).fit(), **ROLES), with_ones, 5, 2)
    formula = sm.OLS.from_formula("y ~ man + I(2 * pay) + age", X.assign(y=SCORE)).fit()
    assert_parts(ModelAudit(formula, **ROLES), X, 5, 2)
    renamed = sm.OLS(SCORE, X.rename(columns={"age": "years"})).fit()
    with pytest.raises(ValueError, match="fitted on 'years', which X lacks"):
        ModelAudit(renamed, **ROLES).fit(X)


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")
def test_statsmodels_results_that_need_care():
    import statsmodels.api as sm

    rng, design = np.random.default_rng(0), sm.add_constant(X)
    counts = rng.poisson(np.exp(SCORE / 40)) * (rng.random(len(X)) < 0.7)
    for given in (design, design.to_numpy()):
        inflated = sm.ZeroInflatedPoisson(counts, given).fit(disp=0, maxiter=500)
        expected = inflated.predict(design.to_numpy(), exog_infl=np.ones((len(X), 1)))
        parts = ModelAudit(inflated, **ROLES).fit(X).decompose(X)
        assert_allclose(parts.outcome_control[:61], expected[:61])
    with pytest.raises(
        ValueError, match="constant in column 0, but X has it in column"
    ):
        ModelAudit(inflated, **ROLES).fit(X.assign(const=1))

    rates = sm.GLM(counts, design, sm.families.Poisson(), exposure=1 + X["age"])
    with pytest.raises(NotFittedError, match="result of"):
        ModelAudit(rates, **ROLES).fit(X)
    with pytest.warns(DataWarning, match="one unit of exposure"):
        ModelAudit(rates.fit(), **ROLES).fit(X)
    stripped = sm.OLS(SCORE, design).fit()
    stripped.remove_data()
    with pytest.raises(ValueError, match="data were removed.*audit a function"):
        ModelAudit(stripped, **ROLES).fit(X)


def test_an_exogenous_column_of_ragged_lists():
    data = pl.from_pandas(X).with_columns(tags=pl.Series([[1], [1, 2]] * 61))
    audit = ModelAudit(lambda X: X["pay"].to_numpy(), **ROLES)
    with pytest.warns(DataWarning, match="The map leaves out column 'tags'"):
        assert_allclose(audit.fit(data).predict(data), 1)


def test_a_function_that_reorders_its_rows_is_reported():
    shuffled = X.sample(frac=1, random_state=0)
    by_position = ModelAudit(lambda X: pd.Series(X["pay"].to_numpy()), **ROLES)
    assert_allclose(by_position.fit(shuffled).predict(shuffled), 1)
    sorts = ModelAudit(lambda X: X["pay"].sort_values(), **ROLES)
    with pytest.warns(DataWarning, match=r"another index.*\.loc\[X.index\]"):
        sorts.fit(shuffled).predict(shuffled)


def test_a_threshold_inside_a_search_or_a_frozen_pipeline_warns_too():
    model = FixedThresholdClassifier(LogisticRegression(), threshold=0.8)
    search = GridSearchCV(model, {"threshold": [0.8]}, cv=2).fit(X, SCORE > 36)
    frozen = FrozenEstimator(make_pipeline(model).fit(X, SCORE > 36))
    for wrapped in (search, frozen):
        with pytest.warns(DataWarning, match="decides at 0.8"):
            ModelAudit(wrapped, **ROLES).fit(X).flips(X)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"threshold": 0.2, "pos_label": False}, "at 0.8"),
        ({"threshold": 1, "response_method": "decision_function"}, "its own score"),
    ],
)
def test_the_warning_gives_no_threshold_on_another_scale(options, words):
    model = FixedThresholdClassifier(LogisticRegression(), **options)
    audit = ModelAudit(model.fit(X, SCORE > 36), **ROLES).fit(X)
    with pytest.warns(DataWarning, match=words):
        audit.flips(X)
