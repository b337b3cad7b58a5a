"""A user's own steps and models are used as they are, or refused with a reason."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from otcate import (
    IPWCATE,
    MutatisMutandisCATE,
    OneVsControl,
    average_effects,
    bootstrap,
    confounding_sensitivity,
)
from otcate.exceptions import DataWarning, RefitWarning

N = 1_000
RNG = np.random.default_rng(0)
W, NOISE, ERROR = RNG.uniform(-2, 2, N), *RNG.normal(size=(2, N))
T = 1 * (0.6 * W + RNG.logistic(size=N) > 0)
X = pd.DataFrame({"t": T, "m": T + 1.5 * NOISE + W, "w": W})
Y = T + X.m.to_numpy() + 2 * W + ERROR / 2  # The direct and the indirect part are 1.
QUICK = {"cv": 2, "n_repeats": 1}


def cate(model=None, **roles):
    roles = {"treatment": "t", "mediators": ["m"]} | roles
    return MutatisMutandisCATE(model or LinearRegression(), **roles)


def on(step, columns):
    options = {"remainder": "passthrough", "verbose_feature_names_out": False}
    steps = make_column_transformer((step, columns), **options)
    return steps.set_output(transform="pandas")


class Peeks(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.slope_ = np.corrcoef(X["w"], y)[0, 1]
        return self

    def transform(self, X):
        return X.assign(w=X["w"] * self.slope_)


class Unseeded(Peeks):
    def fit(self, X, y=None):
        self.slope_ = np.random.default_rng().uniform(1, 2)
        return self


WIDE = X.assign(**{f"z{k}": RNG.normal(size=N) for k in range(9)})
SELECT = on(SelectKBest(f_regression, k=3), ["w", *WIDE.columns[3:]])


@pytest.mark.parametrize(
    "estimator",
    [
        make_pipeline(SELECT, cate()),
        make_pipeline(on(StandardScaler(), ["w"]), make_pipeline(Peeks(), cate())),
        GridSearchCV(make_pipeline(SELECT, cate()), {}, cv=2),
    ],
    ids=["selector", "nested", "in a search"],
)
@pytest.mark.slow
def test_a_step_that_learns_from_y_without_saying_so(estimator):
    with pytest.raises(ValueError, match=r"The step '\w+' \(\w+\) learns from y"):
        average_effects(estimator, WIDE, Y)
    with pytest.warns(RefitWarning, match="learns from y"):
        bootstrap(estimator, WIDE, Y, n_resamples=2)


@pytest.mark.parametrize(
    "step",
    [Unseeded(), FrozenEstimator(Peeks().fit(X, Y)), on(StandardScaler(), ["w"])],
)
def test_a_step_that_does_not(step):
    found = average_effects(make_pipeline(step, cate()), X, Y, **QUICK)
    assert found.low[0] < 2 < found.high[0]


@pytest.mark.parametrize("as_array", [False, True])
def test_a_mediator_that_is_imputed_once_is_warned_of(as_array):
    pipeline = make_pipeline(SimpleImputer(), cate(treatment=0, mediators=[1]))
    m, w = (X.assign(**{name: X[name].mask(X.index < 7)}) for name in "mw")
    m, w = (m.to_numpy(), w.to_numpy()) if as_array else (m, w)
    with pytest.warns(DataWarning, match="in 7 rows, and a mediator comes from it"):
        average_effects(pipeline, m, Y, **QUICK)
    with pytest.warns(DataWarning, match="Single imputation"):
        bootstrap(pipeline, m, Y, n_resamples=2)
    checks = average_effects(pipeline, w, Y, **QUICK).diagnostics.check
    assert "mediator imputed once" not in checks


def test_a_code_that_is_imputed_once_is_warned_of():
    pipeline = make_pipeline(on(SimpleImputer(missing_values=-999), ["m"]), cate())
    with pytest.warns(DataWarning, match="fills in column 'm' in 7 rows"):
        average_effects(pipeline, X.assign(m=X.m.mask(X.index < 7, -999)), Y, **QUICK)


@pytest.mark.parametrize("column", WIDE.columns[3:8])
def test_a_choice_between_two_columns_is_seen(column):
    select = on(SelectKBest(f_regression, k=1), ["w", column])
    with pytest.raises(ValueError, match="learns from y"):
        average_effects(make_pipeline(select, cate()), WIDE, Y)


def test_a_model_that_reads_dates():
    rows = X.assign(w=pd.Timestamp("2020") + pd.to_timedelta(100 * W, "D"))
    days = FunctionTransformer(
        lambda X: X.assign(w=(X.w - pd.Timestamp("2020")).dt.total_seconds() / 864e4)
    )
    model = make_pipeline(days, LinearRegression())
    found, expected = (
        average_effects(cate(own), columns, Y, **QUICK)
        for own, columns in [(model, rows), (None, X)]
    )
    assert_allclose(found.estimate, expected.estimate, atol=1e-3)
    assert "Adjusted for: w." in found.heading


def test_a_model_that_reads_free_text():
    rows = pd.DataFrame({"t": T, "note": [f"level {w}" for w in W]})
    read = FunctionTransformer(lambda X: X.note.str[6:].astype(float).to_frame())
    estimator = cate(make_pipeline(read, LinearRegression()), mediators=[])
    with pytest.warns(DataWarning, match="The propensity leaves out column 'note'"):
        found = average_effects(estimator, rows, Y, **QUICK)
    assert found.estimate[0] == pytest.approx(2, abs=0.25)
    assert "Left to the outcome model that was given: note." in found.heading


@pytest.mark.parametrize("labels", [[1, 0], ["yes", "no"], [2, 1]])
@pytest.mark.parametrize("wrap", [lambda model: model, make_pipeline])
def test_a_frozen_propensity_keeps_its_labels(labels, wrap):
    rows = X[["t", "w"]].assign(t=np.array(labels)[T])
    frozen = wrap(FrozenEstimator(LogisticRegression().fit(rows[["w"]], rows.t)))
    roles = {"treatment": "t", "control": labels[0]}
    found, expected = (
        IPWCATE(model, **roles).fit(rows, Y).average_effect_
        for model in (frozen, LogisticRegression())
    )
    assert found == pytest.approx(expected, abs=1e-3)
    estimator = cate(propensity=frozen, mediators=[], **roles)
    table = average_effects(estimator, rows, Y, **QUICK)
    assert table.standard_error[0] < 0.12


def test_a_frozen_propensity_of_codes_other_labels_or_more_levels():
    rows = X[["t", "w"]].assign(t=np.array(["no", "yes"])[T])
    frozen = FrozenEstimator(LogisticRegression().fit(X[["w"]], T))
    for model in frozen, CalibratedClassifierCV(frozen):
        fitted = IPWCATE(model, treatment="t", control="no").fit(rows, Y)
        assert fitted.average_effect_ == pytest.approx(2, abs=0.3)
    frozen = FrozenEstimator(LogisticRegression().fit(X[["w"]], T + 5))
    with pytest.raises(ValueError, match="classes 5 and 6, but the groups are 'no'"):
        IPWCATE(frozen, treatment="t", control="no").fit(rows, Y)
    rows = rows.assign(t=T * (1 + X.index % 2))
    frozen = FrozenEstimator(LogisticRegression().fit(X[["w"]], rows.t))
    levels = OneVsControl(cate(propensity=frozen, mediators=[])).fit(rows, Y)
    assert_allclose(levels.predict(rows).mean(axis=0), 2, atol=0.3)


def test_a_benchmark_under_a_model_that_refuses_constant_columns():
    class Refuses(LogisticRegression):  # As CatBoost does.
        def fit(self, X, y, sample_weight=None):
            if not np.ptp(np.asarray(X), axis=0).any():
                raise RuntimeError("All features are constant.")
            return super().fit(X, y, sample_weight)

    found, expected = (
        confounding_sensitivity(cate(propensity=model), X, Y, benchmarks="w", **QUICK)
        for model in (Refuses(), LogisticRegression())
    )
    assert str(found) == str(expected)


def test_the_warnings_of_a_model_arrive():
    search = GridSearchCV(Ridge(), {"alpha": [1, 2]}, scoring="neg_max_error", cv=2)
    with pytest.warns(DataWarning, match="ranks them without"):
        average_effects(cate(search), X, Y, sample_weight=1 + W**2, **QUICK)
