"""`boost`: trees where held-out rows call for them, and nowhere else."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax

from otcate import (
    ConditionalTransport,
    GAMClassifier,
    GAMRegressor,
    MutatisMutandisCATE,
    bootstrap,
)
from otcate.models._refitting import hold_tuning


def columns(n, seed=0, width=2):
    rng = np.random.default_rng(seed)
    return rng, rng.normal(size=(n, width))


def corner(X):
    return 3.0 * ((X[:, 0] > 0) & (X[:, 1] > 0))


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


@settings(max_examples=5)
@given(st.integers(0, 1_000), st.sampled_from([GAMRegressor, GAMClassifier]))
def test_where_it_finds_nothing_it_changes_nothing(seed, gam):
    rng, X = columns(1_000, seed, 3)
    y = np.sin(X[:, 0]) + X[:, 1] + rng.logistic(size=1_000)
    y = y if gam is GAMRegressor else y > 0
    plain, boosted = (gam(lam="reml", boost=b).fit(X, y) for b in (False, "auto"))
    method = "predict" if gam is GAMRegressor else "predict_proba"
    assert boosted.n_trees_ == 0
    assert_array_equal(getattr(boosted, method)(X), getattr(plain, method)(X))


@pytest.mark.parametrize("lam", ["auto", "reml", 1.0])
@pytest.mark.slow
def test_trees_learn_a_rule_at_new_rows(lam):
    (rng, X), (_, new) = columns(1_500), columns(1_000, 1)
    y = corner(X) + rng.normal(size=1_500)
    plain, boosted = (GAMRegressor(lam=lam, boost=b).fit(X, y) for b in (False, "auto"))
    assert boosted.n_trees_ > plain.n_trees_ == 0
    assert rms(boosted.predict(new) - corner(new)) < 0.45
    assert rms(plain.predict(new) - corner(new)) > 0.7
    assert_array_equal(
        pickle.loads(pickle.dumps(boosted)).predict(new), boosted.predict(new)
    )


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.slow
def test_trees_learn_the_chances_of_classes(n_classes):
    rng, X = columns(3_000)
    scores = np.outer(np.sign(X[:, 0] * X[:, 1]), np.linspace(-1, 1, n_classes))
    y, truth = (scores + rng.gumbel(size=scores.shape)).argmax(1), softmax(scores, 1)
    found = GAMClassifier(lam="reml", boost="auto").fit(X, y).predict_proba(X)
    assert_allclose(found.sum(axis=1), 1)
    assert rms(found - truth) < 0.45 * rms(truth - 1 / n_classes)


def test_many_rows_are_learned_and_predicted_like_few():
    rng, X = columns(70_000)
    y = np.exp(X.sum(axis=1) / 2) + corner(X) + rng.normal(size=70_000)
    model = GAMRegressor(boost="auto").fit(X, y)
    assert model.n_trees_
    last = model.predict(X)[-100:]
    assert_allclose(last, model.predict(X[-100:]), atol=1e-6)
    assert rms(last - y[-100:]) < 1.2


def test_the_order_of_the_rows_and_the_scale_of_weights_do_not_matter():
    rng, X = columns(800)
    y, weight = corner(X) + rng.normal(size=800), rng.random(800) + 0.5
    order, gam = rng.permutation(800), GAMRegressor(lam="reml", boost="auto")
    first = gam.fit(X, y, weight).predict(X)
    assert gam.n_trees_ > 0
    assert (
        rms(gam.fit(X[order], y[order], 1e3 * weight[order]).predict(X) - first) < 0.05
    )


def test_trees_learn_the_weighted_mean():
    (rng, X), (_, new) = columns(6_000), columns(1_000, 1)
    is_heavy = rng.random(6_000) < 0.5
    y = corner(X) * 2 * is_heavy + rng.normal(size=6_000)
    gam = GAMRegressor(lam="reml", boost="auto").fit(X, y, 1 + 4 * is_heavy)
    # The heavy rows have five sixths of the weight, but only half of the rows.
    slope = np.polyfit(corner(new), gam.predict(new), 1)[0]
    assert slope == pytest.approx(2 * 5 / 6, rel=0.06)


def test_copies_of_rows_are_no_reason_for_trees():
    rng, X = columns(150)
    y = X[:, 0] + rng.normal(size=150)
    assert GAMRegressor(boost="auto").fit(X.repeat(8, 0), y.repeat(8)).n_trees_ == 0


@pytest.mark.parametrize("boost", [True, "yes", None, 1])
def test_a_bad_boost_is_refused(boost):
    with pytest.raises(ValueError, match=r"`boost` must be False, or 'auto'"):
        GAMRegressor(boost=boost).fit([[0], [1], [2]], [0, 1, 2])


def test_each_group_bends_its_own_sum_of_columns():
    rng, X = columns(2_000, width=4)
    t, means = rng.integers(2, size=2_000), np.exp(X.reshape(-1, 2, 2).sum(2).T / 2)
    X, y = np.column_stack([t, X]), np.choose(t, means) + rng.normal(size=2_000) / 2
    errors = [
        rms(
            MutatisMutandisCATE(m, treatment=0, mediators=[]).fit(X, y).predict(X)
            - means[1]
            + means[0]
        )
        for m in (None, GAMRegressor(lam="reml"))
    ]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 1])
def test_refits_hold_the_decision(size):
    rng, W = columns(1_000)
    t = rng.integers(2, size=1_000)
    X, y = (
        np.column_stack([t, W]),
        t + size * corner(W) + rng.normal(size=1_000),
    )
    result = bootstrap(
        MutatisMutandisCATE(treatment=0, mediators=[]),
        X,
        y,
        statistic=lambda fitted, _: [
            len(fitted.control_estimator_._choices["trees"].stages)
        ],
        n_resamples=3,
        random_state=0,
    )
    assert bool(result.estimate[0]) == size
    assert (result.distribution == result.estimate).all()


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
@pytest.mark.parametrize(
    "pilot", [1_200, 50_000]
)  # A first round on some rows, or all.
@pytest.mark.slow
def test_a_mediators_mean_gets_trees(pilot, monkeypatch):
    monkeypatch.setattr("otcate._laws._parents.FOR_A_PILOT", pilot)
    rng, W = columns(4_000)
    cycle = np.sin(12 * W[:, 0])
    t = rng.random(4_000) < expit(cycle)
    X = pd.DataFrame({"t": t, "w": W[:, 0], "m": 0.5 * t + cycle + W[:, 1] / 2})
    moved = ConditionalTransport(treatment="t", mediators=["m"]).fit(X).transform(X)
    assert X.m[t].mean() - X.m[~t].mean() > 0.9
    assert (moved.m - X.m)[~t].mean() == pytest.approx(0.5, abs=0.08)


def test_a_refit_may_lack_a_class_and_a_column():
    rng, W = columns(3_000)
    X = pd.DataFrame({"a": W[:, 1], "w": W[:, 0]})
    y = np.digitize(2 * np.sin(12 * X.w) + rng.logistic(size=3_000), [-1, 1])
    fitted, kept = GAMClassifier(lam="reml", boost="auto").fit(X, y), y != 1
    refit = hold_tuning(fitted).fit(X[["w"]][kept], y[kept])
    assert refit.score(X[["w"]][kept], y[kept]) > 0.75
