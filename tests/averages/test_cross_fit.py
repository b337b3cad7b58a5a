"""One `cross_fit` answers many questions, in any order and in any process."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold, PredefinedSplit
from sklearn.tree import ExtraTreeClassifier, ExtraTreeRegressor

from otcate import (
    MutatisMutandisCATE,
    OneVsControl,
    average_effects,
    confounding_sensitivity,
    cross_fit,
)
from otcate._tuning._learner import AdditiveLearner
from otcate.exceptions import DataWarning, OverlapWarning
from otcate.plot import MediationDisplay, SensitivityDisplay

rng = np.random.default_rng(0)
w, v, noise, error = rng.normal(size=(4, 1_200))
t = 1 * (rng.random(1_200) < expit(0.5 * w))
X = pd.DataFrame({"t": t, "m": 0.5 * t + w + noise, "w": w, "v": v})
y = 10 + t * (1 + w) + 2 * X["m"] + w + error
CATE = MutatisMutandisCATE(treatment="t", mediators=["m"])
FIT = {"cv": 3, "n_repeats": 1}
STATISTICS = ["effect", "direct", "indirect", "outcome_control", "outcome_treated"]
QUESTIONS = [
    lambda study: study.average_effects().to_frame(),
    lambda study: study.average_effects(target="treated", by="w").to_frame(),
    lambda study: study.average_effects(scale="ratio", direct_at="treated").to_frame(),
    lambda study: study.sensitivity().to_frame(),
    lambda study: study.sensitivity(benchmarks=["v"]).benchmarks.to_frame(),
    lambda study: pd.DataFrame(study.scores("direct")),
    lambda study: study.effect_curve("m", at=[0], target="treated").to_frame(),
    lambda study: study.effect_curve("m", at=[1], direct_at="treated").to_frame(),
    lambda study: study.heterogeneity().to_frame(),
    lambda study: study.distribution_effects(
        quantiles=0.3, target="treated"
    ).to_frame(),
    lambda study: study.distribution_effects(at=1, direct_at="treated").to_frame(),
]


@pytest.fixture(scope="module")
def stored():
    return pickle.dumps(cross_fit(CATE, X, y, **FIT))


@pytest.fixture(scope="module")
def answers(stored):
    return [ask(pickle.loads(stored)) for ask in QUESTIONS]


@pytest.fixture
def study(stored):
    return pickle.loads(stored)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_the_functions_are_short_forms():
    fit = {"sample_weight": np.arange(1_200) % 3, "clusters": np.arange(1_200) // 4}
    question = {
        "target": "control",
        "by": "w",
        "scale": "ratio",
        "direct_at": "treated",
    }
    question["confidence_level"] = 0.9
    study, options = cross_fit(CATE, X, y, **fit, **FIT), fit | FIT | question
    short = average_effects(CATE, X, y, **options)
    assert_same(study.average_effects(**question).to_frame(), short.to_frame())
    short = confounding_sensitivity(CATE, X, y, benchmarks="v", **options)
    assert repr(study.sensitivity(benchmarks="v", **question)) == repr(short)


@settings(max_examples=2)
@given(order=st.permutations(range(len(QUESTIONS))))
def test_no_answer_depends_on_what_was_asked_before(stored, answers, order):
    study = pickle.loads(stored)
    for k in order:
        assert_same(QUESTIONS[k](study), answers[k])
    study = pickle.loads(pickle.dumps(study))
    assert_same(QUESTIONS[order[0]](study), answers[order[0]])


def test_a_regression_is_fitted_once(study, monkeypatch):
    study.sensitivity(benchmarks=["v"])
    study.effect_curve("m")
    study.heterogeneity(n_groups=2)
    study.distribution_effects(at=0)
    monkeypatch.delattr(AdditiveLearner, "fit")
    for ask in QUESTIONS:
        ask(study)
    with pytest.raises(AttributeError, match="fit"):
        study.sensitivity(benchmarks=["w"])


@pytest.mark.parametrize("options", [{"by": "nobody"}, {"scale": "log"}])
def test_a_short_form_refuses_a_bad_question_before_the_fit(options, monkeypatch):
    monkeypatch.delattr(AdditiveLearner, "fit")
    for function in (average_effects, confounding_sensitivity):
        with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
            function(CATE, X, y, **options)


def test_later_changes_to_the_data_or_to_answers_change_nothing(answers):
    rows, outcome, weight = X.copy(), y.to_numpy(copy=True), np.ones(len(y))
    study = cross_fit(CATE, rows, outcome, sample_weight=weight, **FIT)
    rows.loc[:, "w"] = outcome[:] = weight[:600] = 0
    study.scores("direct")[:] = study.folds[:] = 0
    for ask, expected in zip(QUESTIONS, answers, strict=True):
        pd.testing.assert_frame_equal(ask(study), expected, rtol=1e-9)


@pytest.mark.slow
def test_dask_gives_the_same_answers(answers):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(processes=False, **options) as client:
        with parallel_config("dask"):
            study = cross_fit(CATE, X, y, n_jobs=2, **FIT)
            for ask, expected in zip(QUESTIONS, answers, strict=True):
                assert_same(ask(study), expected)
        assert_same(client.submit(QUESTIONS[1], study).result(), answers[1])


@pytest.mark.parametrize("direct_at", ["control", "treated"])
def test_the_weighted_mean_of_the_scores_is_the_estimate(direct_at):
    weight = np.arange(1_200) % 3 * np.exp(v / 4)
    study = cross_fit(CATE, X, y, sample_weight=weight, **FIT)
    table = study.average_effects(direct_at=direct_at).to_frame().set_index("statistic")
    assert_array_equal(study.folds[0] < 0, weight == 0)
    for name in STATISTICS:
        scores, line = study.scores(name, direct_at=direct_at), table.loc[name]
        assert np.average(scores, weights=weight) == pytest.approx(line.estimate)
        assert_allclose(scores[weight == 0], line.estimate)
        spread = np.linalg.norm(weight * (scores - line.estimate)) / weight.sum()
        assert spread == pytest.approx(line.standard_error, rel=0.03)


def test_scores_are_the_textbook_ones_on_the_folds_that_are_shown():
    cate = MutatisMutandisCATE(
        LinearRegression(), treatment="t", mediators=[], propensity=LogisticRegression()
    )
    study, W = cross_fit(cate, X[["t", "w"]], y, **FIT), X[["w"]]
    p, m0, m1 = np.empty((3, len(y)))
    for test in (study.folds[0] == k for k in range(3)):
        p[test] = (
            LogisticRegression().fit(W[~test], t[~test]).predict_proba(W[test]).T[1]
        )
        for m, rows in [(m0, ~test & (t == 0)), (m1, ~test & (t == 1))]:
            m[test] = LinearRegression().fit(W[rows], y[rows]).predict(W[test])
    up, down = t / p, (1 - t) / (1 - p)
    expected = m1 - m0 + up / up.mean() * (y - m1) - down / down.mean() * (y - m0)
    assert_allclose(study.scores(), expected, atol=1e-6)
    with pytest.raises(ValueError, match="no direct effect without mediators"):
        study.scores("direct")


def test_scores_regress_to_the_effect_given_a_confounder(study):
    assert_allclose(np.polyfit(w, study.scores("direct"), 1), [1, 1], atol=0.2)


def test_scores_have_the_axes_of_predict():
    doses = X.assign(t=t * (1 + np.arange(1_200) % 2))
    classes = pd.qcut(y + 4 * rng.normal(size=1_200), 3, ["low", "mid", "high"])
    study = cross_fit(OneVsControl(CATE), doses, classes, **FIT)
    table = study.average_effects().to_frame().query("statistic == 'indirect'")
    expected = table.pivot(index="level", columns="class", values="estimate")
    assert_allclose(study.scores("indirect").mean(axis=0), expected)


def test_a_statistic_that_is_no_mean_has_no_scores(study):
    with pytest.raises(ValueError, match="`statistic` must be one of 'effect'"):
        study.scores("proportion_mediated")


def test_it_prints_what_was_fitted():
    cate = MutatisMutandisCATE(LinearRegression(), treatment="t", mediators=["m"])
    study = cross_fit(cate, X.rename(columns={"v": "<b>"}), y, cv=3, n_repeats=2)
    assert repr(study).splitlines()[:4] == [
        "A study, cross-fitted on 3 folds, drawn 2 times.",
        f"Rows: {t.sum():,} treated (1) and {(1 - t).sum():,} controls (0).",
        "Mediators: m.",
        "Adjusted for: w and <b>.",
    ]
    models = study.to_frame().groupby("regression")["model"].first()
    assert (models["outcome"], models["treatment"]) == (
        "LinearRegression",
        "default GAM",
    )
    assert "<b>" not in study._repr_html_()


def test_the_fit_warns_of_the_data_and_each_question_of_its_overlap():
    far = X.assign(v=np.where(np.arange(1_200) == 5, 9999, v), t=t * (w > 0))
    with pytest.warns(DataWarning, match="'v' has 9999") as caught:
        study = cross_fit(CATE, far[["t", "m", "w", "v"]], y, **FIT)
    assert not any(one.category is OverlapWarning for one in caught)
    for ask in (study.average_effects, study.scores):
        with pytest.warns(OverlapWarning, match="overlap poorly") as caught:
            ask()
        assert {one.category for one in caught} == {OverlapWarning}
    with warnings.catch_warnings(action="error"):
        checks = study.average_effects(target="treated").diagnostics
    assert "far values" in checks.check[~checks.passed]


def test_the_answers_are_drawn(study):
    shown = MediationDisplay.from_result(study.average_effects())
    assert f"Rows: {t.sum():,} treated" in shown.note_.get_text().replace("\n", " ")
    assert len(SensitivityDisplay.from_result(study.sensitivity()).ax_) == 2


@pytest.mark.parametrize("generator", [np.random.default_rng, np.random.RandomState])
@pytest.mark.slow
def test_a_generator_as_the_estimators_seed_is_not_used_up_by_questions(generator):
    cate = MutatisMutandisCATE(
        ExtraTreeRegressor(min_samples_leaf=30),
        treatment="t",
        mediators=["m"],
        propensity=ExtraTreeClassifier(min_samples_leaf=100),
        random_state=generator(0),
    )
    with warnings.catch_warnings(action="ignore"):  # Single trees fit poorly.
        first, second = (cross_fit(cate, X, y, **FIT) for _ in range(2))
        first.sensitivity(benchmarks="w")
        assert_same(QUESTIONS[4](first), QUESTIONS[4](second))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_the_study_shares_no_memory_with_the_arrays_behind_a_frame(library, answers):
    arrays = {name: X[name].to_numpy(copy=True) for name in X}
    options = {"copy": False} if library == "pandas" else {}
    frame = pytest.importorskip(library).DataFrame(arrays, **options)
    study = cross_fit(CATE, frame, y, **FIT)
    arrays["w"][:] = v
    assert_allclose(QUESTIONS[1](study).estimate, answers[1].estimate)


def test_the_axes_of_the_scores_have_labels(study):
    assert (study.levels, study.classes) == (None, None)
    doses = X.assign(t=pd.Categorical(t * (1 + np.arange(1_200) % 2), [0, 2, 1]))
    classes = pd.qcut(y + 4 * rng.normal(size=1_200), 3, ["low", "mid", "high"])
    weight = 1 * (np.arange(1_200) >= 50)
    study = cross_fit(OneVsControl(CATE), doses, classes, sample_weight=weight, **FIT)
    table = study.average_effects().to_frame().query("statistic == 'effect'")
    expected = table.pivot(index="level", columns="class", values="estimate")
    found = study.scores().mean(axis=0)
    assert_allclose(found, expected.loc[study.levels, study.classes])
    assert repr(study).startswith("A weighted study")
    assert "Left out: 50 rows of weight 0.\nOutcome: the probabilities of 'high', " in (
        repr(study)
    )


def test_given_folds_may_count_the_rows_of_weight_zero():
    weight = np.arange(1_200) % 3
    study = cross_fit(CATE, X, y, sample_weight=weight, **FIT)
    again = PredefinedSplit(study.folds[0])
    among_the_kept = PredefinedSplit(study.folds[0, weight > 0])
    for cv in (again, list(again.split()), among_the_kept):
        other = cross_fit(CATE, X, y, sample_weight=weight, cv=cv)
        assert_array_equal(other.folds, study.folds)
    with pytest.raises(ValueError, match="must test each row"):
        cross_fit(CATE, X, y, cv=PredefinedSplit(np.arange(1_300) % 3))


def test_a_splitter_for_groups_warns_without_clusters():
    with pytest.warns(DataWarning, match="Pass the groups as `clusters`"):
        cross_fit(CATE, X, y, cv=GroupKFold(2))


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(DataWarning, match="missing in 'v'") as caught:
        cross_fit(CATE, X.assign(v=X["v"].mask(v > 1.5)), y, **FIT)
    assert {one.filename for one in caught} == {__file__}


def test_a_study_in_the_wrong_place_is_told_its_method(study):
    with pytest.raises(TypeError, match=r"got a CrossFit.*study\.average_effects\(\)"):
        average_effects(study, X, y)
    with pytest.raises(TypeError, match=r"study\.average_effects\(\)"):
        MediationDisplay.from_result(study)
    with pytest.raises(TypeError, match=r"study\.sensitivity\(\)"):
        SensitivityDisplay.from_result(study)
