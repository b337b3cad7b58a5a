"""`DoseCATE` and the audit by a number: rows' effects, warnings, tools and plots."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import otcate
from benchmarks._doses import DESIGNS, roles
from otcate import DoseCATE, DoseTransport, ModelAudit, bootstrap, plot
from otcate.exceptions import ConfoundingWarning, DataWarning, OverlapWarning
from otcate.metrics import balance, effect_scorer, outcome_scorer, transport_scorer

ROLES = {"treatment": "dose", "mediators": ["m"]}


def linear(n_rows=2_000, seed=0, dose=None, slope=0.5):
    """The direct effect of one unit is 1, and the indirect one twice the `slope`."""
    rng = np.random.default_rng(seed)
    w, noise, error = rng.normal(size=(3, n_rows))
    dose = 10 * rng.beta(np.exp(w / 4), 1) if dose is None else dose(w, rng)
    X = pd.DataFrame({"dose": dose, "m": slope * dose + w + noise, "w": w})
    return X, X.dose + 2 * X.m + w + error


X, y = linear()


@pytest.fixture(scope="module")
def fitted():
    return DoseCATE(**ROLES).fit(X, y)


@pytest.mark.parametrize("name", [n for n in DESIGNS if "tied" not in n])
@pytest.mark.slow
def test_the_rows_effects_are_near_the_truth(name):
    design = DESIGNS[name]
    rows, outcome, people = design.draw(0, 8_000)
    cate = DoseCATE(**roles(design, rows)).fit(rows, outcome)
    for direct_at in "control", "treated":
        parts = cate.decompose(rows, direct_at=direct_at)
        ends = cate.transport_.dose_range_
        true = design.effects(people, rows.dose.to_numpy(float), ends, direct_at)
        errors = np.abs([parts.effect, parts.direct, parts.indirect] - true)
        assert errors.mean(axis=1).max() < 0.15 * np.abs(true[0]).mean()


def test_linear_truths_give_products_times_the_share_that_moves(fitted):
    moves = X.dose + 1 <= X.dose.max()
    parts = fitted.decompose(X)
    assert 0.85 < moves.mean() < 0.92
    assert (parts.effect[~moves] == 0).all()
    assert_allclose([parts.direct.mean(), parts.indirect.mean()], moves.mean(), 0.05)
    assert_allclose(parts.outcome_control, fitted.predict_outcome(X))
    assert_allclose(fitted.mediator_effects(X)[:, 0], parts.indirect)
    checks = fitted.diagnostics_.to_frame().set_index("check")
    assert checks.value["rows that stay"] == pytest.approx(1 - moves.mean())


def test_a_given_model_is_asked_at_the_counterfactual_rows():
    cate = DoseCATE(LinearRegression(), shift=-1, **ROLES).fit(X, y)
    model = LinearRegression().fit(X, y)
    expected = model.predict(cate.counterfactual(X)) - model.predict(X)
    assert_allclose(cate.predict(X), expected, atol=1e-9)
    assert (cate.counterfactual(X, to=5).dose == 5).all()
    by_vector = DoseCATE(LinearRegression(), shift=-1, mediators=["m"])
    by_vector.fit(X[["m", "w"]], y, treatment=X.dose)
    assert by_vector.estimator_.feature_names_in_.tolist() == ["m", "w", "dose"]
    assert_allclose(
        by_vector.predict(X[["m", "w"]], treatment=X.dose), expected, atol=1e-9
    )


def test_a_shift_of_zero_has_no_effect():
    assert not DoseCATE(shift=0, **ROLES).fit(X, y).predict(X).any()


def test_without_mediators_only_the_dose_moves():
    cate = DoseCATE(treatment="dose", mediators=[]).fit(X, y)
    parts = cate.decompose(X)
    assert not parts.indirect.any()
    assert np.median(parts.effect) == pytest.approx(1, abs=0.05)
    assert cate.counterfactual(X).m.equals(X.m)


def test_classes_get_a_column_each_or_one_for_pos_label():
    labels = np.array(["low", "mid", "top"])[
        np.digitize(y + 3 * X.w[::-1].to_numpy(), [7, 14])
    ]
    cate = DoseCATE(**ROLES).fit(X, labels)
    effects = cate.predict(X)
    assert cate.classes_.tolist() == ["low", "mid", "top"]
    assert_allclose(effects.sum(axis=1), 0, atol=1e-9)
    assert effects[:, 0].mean() < -0.05 < 0.05 < effects[:, 2].mean()
    one = DoseCATE(pos_label="top", **ROLES).fit(X, labels)
    assert_allclose(one.predict(X), effects[:, 2])


def test_the_default_model_jumps_at_a_heap_in_any_frame(frame):
    rows, _ = linear(
        3_000, dose=lambda w, rng: rng.poisson(8, len(w)) * (rng.random(len(w)) < 0.6)
    )
    rows.loc[:299, "dose"] = np.arange(300) % 4 + 1
    outcome = 3.0 * (rows.dose > 0) + rows.w + rows.m[::-1].to_numpy() / 10
    given = frame(rows.to_dict("list"))
    effects = DoseCATE(shift=-1, **ROLES).fit(given, outcome.to_numpy()).predict(given)
    assert_allclose(effects, -3.0 * (rows.dose == 1), atol=0.15)


def caught(dose, shift, slope=0.5, n_rows=2_000):
    """Return the warnings of a fit, which must be those of a table too."""
    rows, outcome = linear(n_rows, 1, dose, slope)
    cate, found = DoseCATE(shift=shift, **ROLES), []
    for ask in cate.fit, lambda *data: otcate.average_effects(cate, *data, n_repeats=1):
        with warnings.catch_warnings(record=True) as records:
            warnings.simplefilter("always")
            ask(rows, outcome)
        found.append([str(r.message) for r in records if r.category is OverlapWarning])
    assert len(found[0]) == len(found[1])
    return " ".join(found[0])


def normal(w, rng):
    return rng.normal(w)


def test_a_dose_that_the_confounders_decide_warns_with_the_share():
    message = caught(lambda w, rng: rng.normal(3 * w, 0.05), 1)
    assert message.startswith(("The shift takes 100%", "The shift takes 99%"))
    assert "people like them" in caught(lambda w, rng: 3 * w, 1)


@pytest.mark.slow
def test_a_long_shift_warns_and_a_short_one_does_not():
    assert not caught(normal, 1.3)
    assert "people like them" in caught(normal, 3)
    assert "with their mediators" in caught(normal, 1, slope=3)


def test_a_shift_past_the_edge_for_people_like_one_warns():
    def narrow(w, rng):
        return w + rng.random(len(w))

    assert not caught(narrow, 0.03)
    assert any(f"takes {k}% of" in caught(narrow, 0.3) for k in range(22, 34))


@pytest.mark.slow
def test_a_heap_warns_only_if_it_moves_to_where_nobody_is():
    def smokers(w, rng):
        return (np.arange(len(w)) % 5 > 1) * rng.gamma(1.2, 4, len(w))

    def counts(w, rng):
        return rng.poisson(3, len(w))

    assert "moves 40% of the rows from a heap" in caught(smokers, 1)
    assert not caught(smokers, -1)
    assert "from a heap" in caught(counts, 0.5)
    assert not caught(counts, 1)
    assert not caught(lambda w, rng: rng.integers(20, 70, len(w)), 0.5)


def test_a_shift_that_moves_nobody_warns():
    assert "No row moves: dose + 20" in caught(normal, 20)


def test_a_model_that_misses_the_dose_is_noticed():
    rows, outcome = linear(4_000, dose=lambda w, rng: rng.lognormal(w / 4, 0.6))
    outcome += 5 * np.sqrt(rows.dose)
    DoseCATE(shift=0.3, **ROLES).fit(rows, outcome)
    with pytest.warns(ConfoundingWarning, match="an estimate that needs no map"):
        DoseCATE(LinearRegression(), shift=0.3, **ROLES).fit(rows, outcome)


@pytest.mark.slow
def test_a_smaller_study_and_an_audit_can_be_resampled():
    cate = DoseCATE(LinearRegression(), **ROLES)
    curve = otcate.sample_size_curve(
        cate, X, y, sizes=[200, 2_000], n_resamples=8, random_state=0
    )
    assert curve.standard_error[0] > 1.5 * curve.standard_error[1]
    audit = ModelAudit(lambda rows: 2 * rows.m, DoseTransport(), **ROLES)
    result = bootstrap(audit, X, statistic="indirect", n_resamples=20, random_state=0)
    assert result.low - 0.02 < np.mean(X.dose + 1 <= X.dose.max()) < result.high + 0.02


@pytest.mark.slow
def test_a_search_a_pipeline_and_a_pickle(fitted):
    assert_allclose(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))
    scale = make_column_transformer(
        (StandardScaler(), ["w"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(
        scale.set_output(transform="pandas"), DoseCATE(Ridge(), **ROLES)
    )
    grid = {"dosecate__estimator__alpha": [0.1, 30.0]}
    for scoring in None, outcome_scorer("neg_mean_squared_error"):
        with warnings.catch_warnings(action="ignore", category=ConfoundingWarning):
            search = GridSearchCV(pipeline, grid, scoring=scoring, cv=2).fit(X, y)
        assert search.best_params_ == {"dosecate__estimator__alpha": 0.1}
    assert_allclose(search.predict(X), fitted.predict(X), atol=0.2)
    assert -0.01 < transport_scorer(search, X) < 0


def test_a_scaled_dose_is_pointed_out():
    scaler = StandardScaler().set_output(transform="pandas")
    pipeline = make_pipeline(scaler, DoseCATE(shift=0.5, **ROLES))
    change = f"changes column 'dose' by {X.dose.std(ddof=0) / 2:.4g}"
    with pytest.warns(DataWarning, match=change):
        study = otcate.cross_fit(pipeline, X, y, n_repeats=1)
    assert_allclose(np.diff(study.dose_response(at=[3, 7]).estimate), 8, atol=0.5)
    with pytest.warns(DataWarning, match=change):
        bootstrap(pipeline, X, y, n_resamples=2)


def test_bootstrap_has_the_error_of_least_squares_and_keeps_the_range():
    cate, at = (
        DoseCATE(LinearRegression(), **ROLES),
        X[:1].assign(dose=X.dose.max() - 1),
    )
    result = bootstrap(
        cate, X, y, at=at, statistic="direct", n_resamples=60, random_state=0
    )
    design = np.column_stack([np.ones(len(X)), X])
    error = np.linalg.inv(design.T @ design)[1, 1] ** 0.5
    assert result.standard_error[0] == pytest.approx(error, rel=0.3)
    assert result.distribution.min() > 0.9


def test_an_audit_by_age():
    rows = X.rename(columns={"dose": "age"})
    model = LogisticRegression().fit(rows[["m", "w"]], y + X.w[::-1].to_numpy() > 10)
    audit = ModelAudit(model, DoseTransport(2), treatment="age", mediators=["m"])
    parts = audit.fit(rows).decompose(rows)
    older = rows[["m", "w"]].assign(m=X.m + 1.0 * (X.dose + 2 <= X.dose.max()))
    after, before = (model.predict_proba(x)[:, 1] for x in (older, rows[["m", "w"]]))
    assert not parts.direct.any()
    assert_allclose(parts.effect, after - before, atol=0.06)
    assert audit.flips(rows).mean() == pytest.approx(
        np.mean((after > 0.5) > (before > 0.5)), abs=0.02
    )

    bars = plot.MediationDisplay.from_estimator(audit, rows)
    assert bars.values["via m"] == pytest.approx(parts.effect.mean())
    assert "age + 2" in bars.note_.get_text()
    assert f"no effect: {np.sum(after == before)}." in " ".join(
        bars.note_.get_text().split()
    )
    curve = plot.EffectDisplay.from_estimator(audit, rows)
    assert curve.ax_.get_xlabel() == "age"
    typical = pd.DataFrame(
        {"age": curve.grid[0], **rows[["m", "w"]].quantile(0.5, interpolation="lower")}
    )
    assert_allclose(curve.values["effect"], audit.predict(typical), atol=0.005)


@pytest.mark.parametrize(
    "ask",
    [
        lambda e: balance(e, X),
        lambda e: effect_scorer(e, X, y),
        lambda e: otcate.map_sensitivity(e, X),
        lambda e: bootstrap(e, X, y, target="control", n_resamples=2),
        lambda e: plot.TransportDisplay.from_estimator(e, X),
        lambda e: plot.OutcomeDisplay.from_estimator(e, X),
        lambda e: plot.BalanceDisplay.from_estimator(e, X),
    ],
)
def test_what_compares_groups_refuses_a_dose(fitted, ask):
    with pytest.raises(ValueError, match="needs a treatment with groups"):
        ask(fitted)


@pytest.mark.parametrize(
    "estimator",
    [
        otcate.MutatisMutandisCATE(**ROLES),
        otcate.MutatisMutandisCATE(transport=DoseTransport(), **ROLES),
        otcate.MatchingCATE(**ROLES),
        otcate.IPWCATE(treatment="dose"),
        otcate.GaussianTransport(**ROLES),
        otcate.OneVsControl(otcate.MutatisMutandisCATE(**ROLES)),
        otcate.OneVsControl(DoseCATE(**ROLES)),
        ModelAudit(lambda rows: rows.m, **ROLES),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_the_estimators_of_groups_point_to_those_of_doses(estimator):
    with pytest.raises((TypeError, ValueError), match="DoseCATE"):
        clone(estimator).fit(X, y)
