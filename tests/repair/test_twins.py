"""The repair against closed forms, known twins and real mortgages."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from benchmarks.repair import DESIGNS, HMDA_MEDIATORS, compare, fit_hmda
from otcate import (
    FairClassifier,
    FairRegressor,
    GaussianTransport,
    ModelAudit,
    OneVsControl,
    SequentialTransport,
)


def linear(X):
    labels = [c for c in X if X[c].dtype == "category"]
    encoder = make_column_transformer(
        (OneHotEncoder(), labels), remainder="passthrough"
    )
    return make_pipeline(encoder, LinearRegression())


@given(
    sizes=st.lists(st.integers(10, 40), min_size=2, max_size=4),
    strength=st.floats(0, 1),
    to=st.sampled_from(["barycenter", 0, 1]),
    control=st.sampled_from([None, 0, 1]),
)
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_normal_groups_have_a_closed_form(sizes, strength, to, control):
    rng, group = np.random.default_rng(sizes), np.repeat(range(len(sizes)), sizes)
    x = pd.Series(rng.normal(group, 1 + group))
    X = np.column_stack([group, x])
    fair = FairRegressor(
        LinearRegression(),
        GaussianTransport(),
        treatment=0,
        control=control,
        to=to,
        strength=strength,
    ).fit(X, X @ [3, 2])

    mean, deviation = x.groupby(group).mean().values, x.groupby(group).std().values
    z = ((x - mean[group]) / deviation[group]).values
    as_each = 3 * np.arange(len(sizes)) + 2 * (mean + deviation * z[:, None])
    mixed = np.average(as_each, 1, sizes) if to == "barycenter" else as_each[:, to]
    expected = strength * mixed + (1 - strength) * X @ [3, 2]
    np.testing.assert_allclose(fair.predict(X), expected, atol=1e-6)


def test_a_label_gets_the_mean_over_its_ways():
    # A quarter of group 0 has the label, and half of group 1.
    X = pd.DataFrame({"g": [0] * 40 + [1] * 40, "x": [1, 0, 0, 0] * 10 + [1, 0] * 20})
    fair = FairRegressor(LinearRegression(), SequentialTransport(), treatment="g")
    rows = pd.DataFrame({"g": [0, 0, 1, 1], "x": [0, 1, 0, 1]})
    expected = np.array([0 + 1 / 3, 1 + 1, 0 + 0, 1 / 2 + 1]) / 2
    np.testing.assert_allclose(fair.fit(X, X["x"]).predict(rows), expected, atol=1e-6)


@pytest.mark.parametrize("n_groups", [2, 3])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_gap_between_twins_falls_to_its_floor(name, n_groups):
    design = DESIGNS[name]
    X, y, _ = design.draw(0, 12_000, n_groups)
    model = linear(X).fit(X, y)
    fair = design.repair(model, X)
    (plain, left, floor), errors = compare(design, model, fair, 0, 4_000)
    assert left < max(0.1 * plain, floor + 0.03 * plain)
    assert errors[1] == pytest.approx(errors[2], rel=0.02)
    unmoved = fair.set_params(transport="passthrough").fit(X)  # A negative control.
    assert compare(design, model, unmoved, 0, 4_000)[1, 1] < 0.98 * errors[2]


@pytest.mark.parametrize("name", ["a count", "ordered labels and a dummy"])
def test_it_mixes_what_the_audit_reports(name):
    X, y, _ = DESIGNS[name].draw(1, 1_500, 3)
    model = linear(X).fit(X, y)
    fair = DESIGNS[name].repair(model, X, control=0)
    audit = OneVsControl(
        ModelAudit(model, treatment="group", mediators=fair.mediators_)
    ).fit(X)
    parts = audit.decompose(X)
    as_each = np.column_stack([parts.outcome_control[:, 0], parts.outcome_treated])
    np.testing.assert_allclose(fair.predict(X), as_each @ fair.shares_)


@pytest.mark.parametrize("of_controls", [[8, 8, 2, 2], [9, 9, 0, 0]])
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_labels_do_not_change_between_two_equal_groups(of_controls):
    counts = [of_controls, [2, 2, 8, 8], [2, 2, 8, 8], [5, 10, 5, 0]]
    rows = [
        (g, k) for g, own in enumerate(counts) for k in np.repeat(list("abcd"), own)
    ]
    X = pd.DataFrame(rows * 100, columns=["group", "job"])
    model = FrozenEstimator(lambda X: X["job"].map({"a": 0, "b": 1, "c": 2, "d": 8}))
    fair = FairRegressor(model, treatment="group", control=0).fit(X)
    one, other = (pd.DataFrame({"group": g, "job": list("abcd")}) for g in (1, 2))
    np.testing.assert_allclose(fair.predict(one), fair.predict(other), atol=0.01)
    means = pd.Series(fair.predict(X)).groupby(X["group"]).mean()
    assert np.ptp(means) < 0.03
    np.testing.assert_allclose(
        fair.set_params(to=2).predict(one), [0, 1, 2, 8], atol=0.01
    )


def test_a_column_that_is_left_out_keeps_its_part_of_the_gap():
    rng = np.random.default_rng(0)
    g, (a, b) = rng.integers(2, size=20_000), rng.normal(size=(2, 20_000))
    X = pd.DataFrame({"g": g, "hours": a + 0.5 * g, "title": b + g})
    y = X["hours"] + X["title"] + 0.3 * g

    def gap(mediators):
        fair = FairRegressor(LinearRegression(), treatment="g", mediators=mediators)
        predicted = fair.fit(X, y).predict(X)
        return predicted[g == 1].mean() - predicted[g == 0].mean()

    gaps = [gap(None), gap(["title"]), gap([])]
    np.testing.assert_allclose(gaps, [0, 0.5, 1.5], atol=0.05)


def test_each_class_has_the_same_mean_chance_in_all_groups():
    X, y, _ = DESIGNS["a count"].draw(0, 6_000, 3)
    X, y = X.drop(columns="w"), np.array(["lo", "mid", "hi"])[np.digitize(y, [2, 3.5])]
    fair = FairClassifier(LogisticRegression(), treatment="group").fit(X, y)
    before, after = (
        np.ptp(pd.DataFrame(m.predict_proba(X)).groupby(X["group"]).mean(), axis=0)
        for m in (fair.estimator_, fair)
    )
    assert before.max() > 0.4
    assert after.max() < 0.002
    assert list(fair.classes_) == ["hi", "lo", "mid"]
    assert (fair.predict(X) == fair.classes_[fair.predict_proba(X).argmax(1)]).all()


def test_a_blind_model_is_repaired_too_and_then_passes_an_audit():
    X, y, _ = DESIGNS["a skewed number"].draw(0, 8_000, 2)
    blind = FrozenEstimator(LinearRegression().fit(X[["a", "w"]], y))
    roles = {"treatment": "group", "mediators": ["a"]}
    fair = FairRegressor(blind, **roles).fit(X)
    before, after = (ModelAudit(m, **roles).fit(X).predict(X) for m in (blind, fair))
    assert np.abs(after).mean() < 0.01 * before.mean()


@pytest.mark.slow
@pytest.mark.usefixtures("data_dir")
def test_the_mortgages():
    pytest.importorskip("lightgbm")
    found = []
    for seed in range(4):
        fair, X, y, _ = fit_hmda(seed, "afam", HMDA_MEDIATORS)
        chance, black = fair.predict_proba(X)[:, 1], X["afam"] == "yes"
        gap = chance[black].mean() - chance[~black].mean()
        found.append([gap, roc_auc_score(y, chance)])
    gap, auc = np.mean(found, axis=0)
    assert abs(gap) < 0.02
    assert auc > 0.78
