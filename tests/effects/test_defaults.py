"""With all defaults: known averages, real data, no mediator, and the checks."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV

from benchmarks._designs import DESIGNS, PARTS, simulate, truth
from otcate import (
    IPWCATE,
    ConditionalTransport,
    GaussianTransport,
    MatchingCATE,
    ModelAudit,
    MutatisMutandisCATE,
    QuantileTransport,
    SequentialTransport,
    bootstrap,
)
from otcate.exceptions import ConfoundingWarning, DataWarning, OverlapWarning
from otcate.metrics import balance, transport_scorer

X, y, _, _ = simulate("one normal mediator", 3_000, 0)
ROLES = {"treatment": "t", "mediators": ["normal"]}


def failed(estimator, X, y):
    """Return the failed checks as (check, column), and the warnings of the fit."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = estimator.fit(X, y).diagnostics_.to_frame().query("not passed")
    return set(zip(table["check"], table["column"], strict=True)), caught


@pytest.mark.study
@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_confounded_averages_are_right_and_draw_no_warning(name):
    X, y, mediators, _ = simulate(name, 20_000, 0)
    parts = (
        MutatisMutandisCATE(treatment="t", mediators=mediators).fit(X, y).decompose(X)
    )
    error = np.std(y) * np.sqrt(1 / X["t"].sum() + 1 / (1 - X["t"]).sum())
    assert_allclose([parts[p].mean() for p in PARTS], truth(name)[:3], atol=3 * error)


def test_real_births(births):
    X, y = births[["birth_weight", "weight_gain", "smoker"]], births["cesarean"]
    parts = MutatisMutandisCATE(treatment="smoker").fit(X, y).decompose(X)
    gap = y.groupby(X["smoker"]).mean().diff()[1]
    assert parts.effect.mean() == pytest.approx(gap, abs=0.0005)
    assert parts.indirect.mean() == pytest.approx(0.0054, abs=0.0005)


def test_real_wages_give_the_published_oaxaca_split(data_dir):
    """The figures are those of the vignette of R's oaxaca."""
    data = pd.read_csv(data_dir / "chicago.csv.gz").dropna(subset="ln.real.wage")
    mediators = ["age", "female", "LTHS", "some.college", "college", "advanced.degree"]
    X, y = data[[*mediators, "foreign.born"]], np.exp(data["ln.real.wage"])
    cate = MutatisMutandisCATE(treatment="foreign.born", mediators=mediators)
    assert cate.fit(X, y).predict(X).mean() == pytest.approx(-3.015574, abs=0.85 / 4)
    cate.set_params(estimator=LinearRegression()).fit(X, y)
    natives = X[X["foreign.born"] == 0]
    for at, explained in [("control", 1.6165339), ("treated", 0.1822482)]:
        indirect = cate.decompose(natives, direct_at=at).indirect.mean()
        assert -indirect == pytest.approx(explained, abs=0.71 / 4)


@pytest.mark.parametrize("propensity", [None, LogisticRegression()])
def test_without_mediators_nothing_moves(propensity):
    data = X.drop(columns=["normal", "region"])
    cate = MutatisMutandisCATE(treatment="t", mediators=[], propensity=propensity)
    parts = cate.fit(data, y).decompose(data)
    assert_array_equal(parts.effect, parts.direct)
    assert cate.counterfactual(data).equals(data.assign(t=1 - data["t"]))
    assert cate.mediator_effects(data).shape == (len(data), 0)
    result = bootstrap(cate, data, y, n_resamples=5, random_state=0)
    assert result.estimate == pytest.approx(parts.effect.mean())


def test_without_mediators_the_effect_is_adjusted():
    data = X.drop(columns="normal")
    cate = MutatisMutandisCATE(treatment="t", mediators=[]).fit(data, y)
    assert cate.predict(data).mean() == pytest.approx(1, abs=0.15)
    assert y[X["t"] == 1].mean() - y[X["t"] == 0].mean() > 1.7
    audit = ModelAudit(lambda X: X["t"] * X["age"], treatment="t", mediators=())
    assert_allclose(audit.fit(data).predict(data), data["age"])


def test_many_unnamed_mediators_warn_once():
    data = X.assign(region=np.random.default_rng(0).normal(size=len(X)))
    cate = MutatisMutandisCATE(LinearRegression(), treatment="t")
    with pytest.warns(ConfoundingWarning, match="all 4 columns .* nothing is adj") as w:
        bootstrap(cate, data, y, n_resamples=3)
    assert len(w) == 1
    assert not failed(cate.set_params(mediators=list(data)[:4]), data, y)[1]


@pytest.mark.parametrize(
    "estimator",
    [
        MutatisMutandisCATE(**ROLES),
        ModelAudit(LinearRegression().fit(X[["normal"]], y), **ROLES),
        MatchingCATE(**ROLES),
        IPWCATE(features="age", treatment="t"),
    ],
)
def test_every_estimator_keeps_a_table(estimator):
    data = X.rename(columns={"income": "<b>x</b>"}).assign(rare=X.index.isin([0]))
    assert not hasattr(estimator, "diagnostics_")
    checks, caught = failed(estimator, data, y)
    assert ("levels in one group", "rare") in checks
    assert any("'rare' has True only in" in str(w.message) for w in caught)
    table = pickle.loads(pickle.dumps(estimator)).diagnostics_
    frame = table.to_frame()
    assert list(frame) == ["check", "column", "value", "limit", "passed"]
    assert_array_equal(frame["passed"], frame["value"] <= frame["limit"])
    assert f"{len(checks)} of {len(frame)} failed" in repr(table)
    assert "<b>" not in table._repr_html_()


@pytest.mark.slow
def test_the_central_check_measures_the_bias_and_names_the_mediator():
    data = X.assign(other=np.random.default_rng(0).normal(size=len(X)))
    cate = MutatisMutandisCATE(treatment="t", mediators=["other", "normal"])
    right = cate.fit(data, y).predict(data).mean()
    graph = {"other": ["age", "income", "region"], "normal": []}
    for transport in (GaussianTransport("std"), SequentialTransport(graph)):
        checks, [warning] = failed(cate.set_params(transport=transport), data, y)
        assert {("resemblance", "normal"), ("imbalance", "age")} <= checks
        assert warning.category is ConfoundingWarning
        (bias,) = cate.diagnostics_.value[cate.diagnostics_.check == "resemblance"]
        assert bias == pytest.approx(cate.predict(data).mean() - right, rel=0.1)


def test_no_check_turns_another_off():
    X, y, _, _ = simulate("zero-inflated", 8_000, 0, confounding=0)
    X = X.assign(coin=X.index % 3 == 0, mine=X.index.isin(X.index[X["t"] == 1][:5]))
    cate = MutatisMutandisCATE(
        transport=QuantileTransport(), treatment="t", mediators=["coin", "zeros"]
    )
    checks, caught = failed(cate, X, y)
    assert checks >= {
        ("resemblance", "zeros"),
        ("discrete mediator", "coin"),
        ("levels in one group", "mine"),
    }
    assert {w.category for w in caught} >= {DataWarning, OverlapWarning}


def test_groups_without_overlap_are_reported_at_fit():
    cate = MutatisMutandisCATE(LinearRegression(), **ROLES)
    data = X.drop(columns="region")
    apart = data.assign(normal=data["normal"] + 9 * data["t"])
    assert failed(cate, apart, y)[0] == {("range", "normal")}
    twin = data.assign(twin=data["age"] + 0.4 * data["t"] + np.sin(X.index) / 4)
    assert "extreme odds" in {check for check, _ in failed(cate, twin, y)[0]}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
def test_balance_and_the_scorer_judge_given_the_confounders():
    maps = [QuantileTransport(), ConditionalTransport()]
    cate = MutatisMutandisCATE(**ROLES)
    search = GridSearchCV(cate, {"transport": maps}, scoring=transport_scorer, cv=2)
    assert search.fit(X, y).best_index_ == 1
    wrong, right = (balance(m.set_params(**ROLES).fit(X), X).smd_after[0] for m in maps)
    assert abs(right) < 0.05 < 0.2 < -wrong


def test_the_scale_of_survey_weights_changes_nothing():
    X, y, mediators, _ = simulate("interactions", 600, 0)
    weight = np.where(X["t"], 1.0, 20.0)
    cate = MutatisMutandisCATE(treatment="t", mediators=mediators)
    effects = [cate.fit(X, y, sample_weight=k * weight).predict(X) for k in (1, 1.0001)]
    assert_allclose(*effects, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("code", [-999, 99, 9999])
def test_a_far_value_in_a_mediator_is_named_and_spoils_no_other_row(code):
    coded = X[:500].copy()
    coded.loc[0, "normal"] = code
    cate = MutatisMutandisCATE(**ROLES)
    clean = cate.fit(X[:500], y[:500]).predict(X[1:500])
    with pytest.warns(DataWarning, match=f"'normal' has {code} in 1 row"):
        cate.fit(coded, y[:500])
    assert np.abs(cate.predict(X[1:500]) - clean).mean() < 0.1


@pytest.mark.slow
def test_a_far_outcome_is_named_but_a_skewed_one_is_not():
    cate = MutatisMutandisCATE(**ROLES)
    assert ("far values", "y") in failed(cate, X, np.r_[9999, y[1:]])[0]
    assert ("far values", "y") not in failed(cate, X, np.exp(y))[0]


@pytest.fixture
def _additive_only(monkeypatch):
    """Take trees and products of three away, so that confounding is left to find."""
    monkeypatch.setattr("otcate._tuning._tuner.promising", lambda *_: [])
    monkeypatch.setattr("otcate._tuning._pairs.PairSearch.threes", lambda *_: [])


@pytest.mark.usefixtures("_additive_only")
@pytest.mark.slow
def test_sites_that_are_coded_as_numbers_leave_confounding_and_say_so():
    rng = np.random.default_rng(0)
    site, (luck, noise, error) = (
        rng.integers(50, size=3_000),
        rng.normal(size=(3, 3_000)),
    )
    level = rng.normal(size=50)[site]
    t = 1 * (level + luck > 0)
    X = pd.DataFrame({"t": t, "normal": level + 0.5 * t + noise, "site": site})
    y, cate = X["normal"] + level + 0.5 * t + error, MutatisMutandisCATE(**ROLES)
    found, caught = failed(cate, X, y)
    assert ("confounding left", "normal") in found
    assert any("categorical dtype" in str(warning.message) for warning in caught)
    X = X.astype({"site": "category"})
    assert "confounding left" not in dict(failed(cate, X, y)[0])
    assert cate.predict(X).mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("kind", ["normal", "count", "binary", "outcome"])
@pytest.mark.slow
def test_a_product_of_three_confounders_is_adjusted_for_or_reported(kind, request):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.choice([-1, 1], (2_000, 3)), columns=[*"abc"])
    product, (luck, noise, error) = X.prod(axis=1), rng.normal(size=(3, 2_000))
    latent = product + noise
    x = {"count": np.exp(latent / 2) // 1, "binary": 1 * (latent > 0), "outcome": noise}
    X = X.assign(t=1 * (product + luck > 0), normal=x.get(kind, latent))
    y = X["normal"] + error + product * (kind == "outcome")
    cate = MutatisMutandisCATE(**ROLES)
    assert not failed(cate, X, y)[0]
    assert cate.predict(X).mean() == pytest.approx(0, abs=0.2)
    request.getfixturevalue("_additive_only")
    found, _ = failed(cate, X, y)
    assert ("confounding left", "y" if kind == "outcome" else "normal") in found


def test_shares_without_mediators_are_refused():
    cate = MutatisMutandisCATE(treatment="t", mediators=[])
    with pytest.raises(ValueError, match="without mediators"):
        bootstrap(cate, X, y, statistic="mediator_effects")
