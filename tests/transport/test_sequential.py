"""SequentialTransport on numbers: its maps, its graph and its place in estimators."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from otcate import (
    GaussianTransport,
    MutatisMutandisCATE,
    QuantileTransport,
    SequentialTransport,
    bootstrap,
)
from otcate.exceptions import ConfoundingWarning, DataWarning, OverlapWarning
from otcate.metrics import transport_scorer
from otcate.models._refitting import hold_tuning

GRAPH = {"x": ["a", "b"]}


def simulate(mediator, n=20_000, seed=0):
    """Return rows with x = mediator(t, a, b, noise), and x in the other group."""
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(-2, 2, (2, n))
    t, noise = rng.integers(2, size=n), rng.normal(size=n)
    X = pd.DataFrame({"a": a, "b": b, "x": mediator(t, a, b, noise), "t": t})
    return X, mediator(1 - t, a, b, noise)


def mixed(n=600, seed=0):
    """Rows with a mass at zero, a product, a factor, a changing spread and labels."""
    rng = np.random.default_rng(seed)
    t, site = rng.integers(2, size=n), rng.integers(3, size=n)
    age, first, second = rng.normal(size=(3, n))
    x = np.maximum(0, age + t + site / 2 + first)
    return {
        "age": age,
        "site": np.array(["north", "south", "west"])[site],
        "x": x,
        "z": x * age + t + np.exp(age / 2) * second,
        "job": np.array(["a", "b", "c"])[np.digitize(x + rng.logistic(size=n), [0, 2])],
        "t": t,
    }


MIXED = {"x": ["age", "site"], "z": ["x", "age"], "job": ["x"]}


def fit(X, graph=GRAPH, sample_weight=None, **params):
    transport = SequentialTransport(graph, 0, treatment="t", **params)
    return transport.fit(X, sample_weight=sample_weight)


def rmse(estimate, truth):
    return np.sqrt(np.mean(np.asarray(estimate - truth) ** 2))


def assert_same_rows(one, other, tolerance=1e-6):
    pd.testing.assert_frame_equal(one, other, rtol=0, atol=tolerance)


def test_converges_to_the_cholesky_map_where_the_gaussian_map_does_not():
    factors = np.linalg.cholesky([[[1, 0.7], [0.7, 1]], [[1.44, -0.5], [-0.5, 1]]])
    errors = {}
    for n in (2000, 100_000):
        rng = np.random.default_rng(0)
        noise, t = rng.normal(size=(n, 2)), rng.integers(2, size=n)
        worlds = noise @ factors[0].T, [2, 1] + noise @ factors[1].T
        X = np.where(t[:, None], worlds[1], worlds[0])
        truth = np.where(t[:, None], worlds[0], worlds[1])
        for transport in (SequentialTransport(), GaussianTransport()):
            moved = transport.fit(X, treatment=t).counterfactual(X, treatment=t)
            errors[type(transport), n] = rmse(moved, truth)
    assert errors[SequentialTransport, 100_000] < 0.03
    assert errors[SequentialTransport, 100_000] < errors[SequentialTransport, 2000] / 3
    assert errors[GaussianTransport, 100_000] > 0.4


MEDIATORS = {
    "nonlinear": lambda t, a, b, e: np.sin(2 * a + t) + t * b**2 + e / 2,
    "spread": lambda t, a, b, e: a + t + np.exp((0.5 - t) * a) * e / 2,
    "spread with a bend": lambda t, a, b, e: b + (0.3 + t * a**2 / 2) * e,
    "skew": lambda t, a, b, e: (
        (1 + t) * a + np.where(t, np.exp(e / 2), -np.exp(-e / 2))
    ),
    "product": lambda t, a, b, e: t * a * b + e / 2,
}


@pytest.mark.parametrize("name", MEDIATORS)
def test_unseen_rows_keep_their_rank_given_their_parents(name):
    X, _ = simulate(MEDIATORS[name])
    new, truth = simulate(MEDIATORS[name], 2000, seed=1)
    marginal = QuantileTransport(treatment="t", mediators="x").fit(X)
    moved, missed = (m.counterfactual(new)["x"] for m in (fit(X), marginal))
    for group in (0, 1):
        rows = new["t"] == group
        assert rmse(moved[rows], truth[rows]) < 0.1
        assert rmse(missed[rows], truth[rows]) > 0.2


@pytest.mark.slow
def test_finds_an_effect_that_depends_on_an_exogenous_column():
    X, _ = simulate(lambda t, a, b, e: t * (1 + a) + e)
    y = X["x"] * X["a"] + np.random.default_rng(1).normal(size=len(X))
    model = make_pipeline(PolynomialFeatures(), LinearRegression())
    cate = MutatisMutandisCATE(model, treatment="t", mediators=["x"])
    cate.set_params(transport=QuantileTransport())
    with pytest.warns(ConfoundingWarning, match="SequentialTransport"):
        marginal = cate.fit(X, y).predict(X).mean()
    cate.set_params(transport=SequentialTransport())
    truth = 4 / 3  # The mean of a (1 + a).
    assert cate.fit(X, y).predict(X).mean() == pytest.approx(truth, abs=0.06)
    assert abs(marginal - truth) > 0.4


def test_a_mass_at_zero_is_kept():
    X, truth = simulate(lambda t, a, b, e: np.maximum(0, a + t + e / 2))
    moved, treated = fit(X).counterfactual(X)["x"], X["t"] == 1
    assert moved.min() == 0
    assert (moved[treated] == 0).mean() == pytest.approx(0.5, abs=0.02)
    assert rmse(moved[treated], truth[treated]) < 0.1
    # A zero covers many ranks, and draws one of them.
    assert (moved[~treated] == 0).mean() == pytest.approx(
        (X["x"][treated] == 0).mean(), abs=0.02
    )
    assert moved[~treated].mean() == pytest.approx(truth[~treated].mean(), abs=0.02)


@pytest.mark.slow
def test_a_heavy_tie_splits_with_or_without_an_indicator():
    rng = np.random.default_rng(0)
    t = rng.integers(2, size=20_000)
    positive = rng.random(20_000) < 0.3 + 0.4 * t
    c = positive * rng.lognormal(0, 0.5, 20_000)
    X = pd.DataFrame({"c": c, "a": 3 * positive + rng.normal(size=20_000), "t": t})
    y = X["a"] + rng.normal(size=20_000)
    cate = MutatisMutandisCATE(LinearRegression(), treatment="t")
    cate.set_params(transport=SequentialTransport({"c": [], "a": ["c"]}))
    assert cate.fit(X, y).predict(X[t == 0]).mean() == pytest.approx(1.2, abs=0.08)

    X["any"] = 1 * positive
    cate.set_params(transport__graph={"any": [], "c": ["any"], "a": ["any", "c"]})
    assert cate.fit(X, y).predict(X[t == 0]).mean() == pytest.approx(1.2, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [0.2, 1, 3])
def test_rounded_values_keep_the_conditional_mean(unit):
    X, truth = simulate(
        lambda t, a, b, e: np.round((a * (1 + t) + t + e) / unit) * unit
    )
    error = (fit(X).counterfactual(X)["x"] - truth) * (1 - 2 * X["t"])
    assert error.groupby(np.floor(X["a"])).mean().abs().max() < 0.07


@given(st.integers(0, 1000), st.sampled_from([1, 8]))
def test_without_parents_it_is_the_quantile_map(seed, decimals):
    rng = np.random.default_rng(seed)
    X, t = rng.normal(0, 3, (40, 1)).round(decimals), np.arange(40) % 3 == 0
    # Three equal values in so few rows can be a heap, which has a step of its own.
    assume(np.unique(X, return_counts=True)[1].max() < 3)
    weight = rng.integers(1, 4, 40)
    new = np.where(t, *(rng.uniform(X[g].min(), X[g].max(), 40) for g in (t, ~t)))[
        :, None
    ]
    moved = [
        m.fit(X, treatment=t, sample_weight=weight).counterfactual(new, treatment=t)
        for m in (SequentialTransport(), QuantileTransport())
    ]
    assert_array_equal(*moved)


def test_identical_groups_stay_where_they_are():
    rows = pd.DataFrame(mixed()).assign(z=lambda X: X["z"].round(1))
    X = pd.concat([rows.assign(t=0), rows.assign(t=1)[::-1]])
    assert_same_rows(fit(X, MIXED).counterfactual(X), X.assign(t=1 - X["t"]))


def test_is_monotone_and_blind_to_the_batch_and_ends_as_a_shift():
    X, _ = simulate(MEDIATORS["spread"], 3000)
    transport = fit(X)
    for a in (-50, 0.3, 50):
        grid = pd.DataFrame({"a": a, "b": 0.0, "x": np.arange(-60.0, 60), "t": 0})
        moved = transport.transform(grid)["x"]
        assert moved.diff().min() > -1e-6
        assert_allclose(moved.diff().iloc[[1, -1]], 1)
        for i in (3, 62, 70):
            assert_allclose(transport.transform(grid[i : i + 1])["x"], moved[i])


def test_inverse_transform_undoes_transform():
    X, _ = simulate(MEDIATORS["nonlinear"], 4000)
    transport = fit(X)
    moved = transport.transform(X)
    assert rmse(moved["x"], X["x"]) > 0.5
    assert rmse(transport.inverse_transform(moved)["x"], X["x"]) < 0.02


def test_an_exact_function_of_its_parents_stays_one():
    X, _ = simulate(lambda t, a, b, e: a + t + e, 500)
    X["z"] = 2 * X["x"] + X["b"]
    moved = fit(X, {"x": "a", "z": ["x", "b"]}).transform(X)
    assert_allclose(moved["z"], 2 * moved["x"] + X["b"], atol=1e-6)


@pytest.mark.slow
def test_ignores_the_order_of_columns_keys_and_parents():
    X = pd.DataFrame(mixed())
    backwards = {key: MIXED[key][::-1] for key in reversed(MIXED)}
    other = X[X.columns[::-1]]
    moved = fit(other, backwards).counterfactual(other)
    assert_same_rows(moved[X.columns], fit(X, MIXED).counterfactual(X), 1e-12)


@pytest.mark.slow
def test_ignores_units():
    def rescale(X):
        return X.assign(age=X["age"] * 1e6 + 5e6, x=X["x"] / 1e3 - 1, z=X["z"] * 7 + 3)

    X = pd.DataFrame(mixed())
    moved = fit(rescale(X), MIXED).counterfactual(rescale(X))
    assert_same_rows(moved, rescale(fit(X, MIXED).counterfactual(X)), 1e-5)


@pytest.mark.slow
def test_without_a_graph_parents_are_earlier_mediators_and_exogenous_columns():
    X = pd.DataFrame(mixed())
    graph = {"z": ["age", "site", "job"], "x": ["z", "age", "site", "job", "t"]}
    moved = fit(X, None, mediators=["z", "x"]).transform(X)
    assert_same_rows(moved, fit(X, graph).transform(X), 0)


@pytest.mark.slow
def test_frames_and_arrays_agree(frame):
    columns = mixed()
    expected = fit(pd.DataFrame(columns), MIXED).counterfactual(pd.DataFrame(columns))
    X = frame(columns)
    moved = fit(X, MIXED).counterfactual(X)
    assert type(moved) is type(X)
    assert moved["job"].dtype == X["job"].dtype
    assert list(moved["job"]) == list(expected["job"])
    assert_allclose(moved["z"].to_numpy().astype(float), expected["z"], atol=1e-6)

    array = pd.DataFrame(columns).to_numpy()
    transport = SequentialTransport({2: [0, 1], 3: [2, 0]}, 0, treatment=5).fit(array)
    z = transport.counterfactual(array)[:, 3].astype(float)
    assert_allclose(z, expected["z"], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("held", [False, True])
def test_whole_weights_equal_repeated_rows(held):
    X = pd.DataFrame(mixed())
    weight = np.random.default_rng(0).poisson(size=len(X))
    transport = hold_tuning(fit(X, MIXED)) if held else fit(X, MIXED, lam=3.0)
    weighted = clone(transport).fit(X, sample_weight=weight)
    repeated = clone(transport).fit(X.loc[X.index.repeat(weight)][::-1])
    assert weighted._weights_equal_repeats()
    assert_same_rows(weighted.counterfactual(X), repeated.counterfactual(X), 1e-5)


@pytest.mark.slow
def test_chosen_smoothing_reads_only_ratios_and_drops_zero_weights():
    X = pd.DataFrame(mixed())
    weight = np.random.default_rng(0).integers(0, 4, len(X))
    kept = fit(X[weight > 0], MIXED, weight[weight > 0] * 100)
    X.loc[weight == 0, "z"] = 1e6
    assert not kept._weights_equal_repeats()
    assert_same_rows(fit(X, MIXED, weight).transform(X), kept.transform(X), 1e-5)
    assert (
        rmse(fit(X[weight > 0], MIXED).transform(X)["x"], kept.transform(X)["x"]) > 0.01
    )


@pytest.mark.slow
def test_held_choices_reproduce_the_fit_and_are_not_made_again():
    X = pd.DataFrame(mixed())
    transport = fit(X, MIXED)
    held = hold_tuning(transport)
    moved = [fitted.counterfactual(X) for fitted in (held.fit(X), transport)]
    assert (moved[0]["z"] - moved[1]["z"]).abs().median() < 1e-3
    assert held.get_params() == transport.get_params()
    resample = X.sample(frac=1, replace=True, random_state=0)
    first = transport._choices["step ['z']"]["column 0"]["mean"]["lam"][0]
    for fitted, is_same in [(held.fit(resample), True), (fit(resample, MIXED), False)]:
        again = fitted._choices["step ['z']"]["column 0"]["mean"]["lam"][0]
        assert (again == first) == is_same


def test_pickles():
    X = pd.DataFrame(mixed())
    transport = SequentialTransport(MIXED, treatment="t").fit(X)
    copy = pickle.loads(pickle.dumps(transport))
    assert_same_rows(copy.counterfactual(X), transport.counterfactual(X), 0)


@pytest.mark.slow
def test_in_a_search_and_a_bootstrap():
    X, _ = simulate(lambda t, a, b, e: t * (3 * a**2 - 2) + e / 2, 1000)
    y = X["x"] + X["t"] + np.random.default_rng(1).normal(size=len(X))
    cate = MutatisMutandisCATE(
        LinearRegression(), transport=SequentialTransport(GRAPH), treatment="t"
    )
    search = GridSearchCV(cate, {"transport__lam": [1e9, "auto"]}, cv=2)
    assert np.isfinite(search.fit(X, y).cv_results_["mean_test_score"]).all()
    search.set_params(scoring=transport_scorer).fit(X, y)
    assert search.best_params_ == {"transport__lam": "auto"}

    at = pd.DataFrame({"a": [0.0, 1.0], "b": 0.0, "x": 0.0, "t": 0})
    result = bootstrap(search, X, y, at=at, n_resamples=49, random_state=0)
    assert (np.abs(result.estimate - [-1, 2]) < 3 * result.standard_error).all()
    assert (result.standard_error < 0.25).all()


def test_gaps_in_a_parent_are_a_level_and_other_columns_pass_through():
    X, truth = simulate(lambda t, a, b, e: t * np.where(b > 1, 5, a) + e / 2, 5000)
    X = X.assign(a=X["a"].where(X["b"] <= 1), note=None, day=pd.Timestamp(2020, 1, 1))
    X["sign"] = np.where(X["b"] > 0, "plus", None)
    moved = fit(X, {"x": ["a", "sign"]}).counterfactual(X)
    assert rmse(moved["x"], truth) < 0.1
    assert_same_rows(moved.drop(columns=["x", "t"]), X.drop(columns=["x", "t"]), 0)


def test_a_factor_as_parent():
    X, truth = simulate(lambda t, a, b, e: t * 2 * np.abs(np.round(a)) + e, 5000)
    X["a"] = X["a"].round().astype(int).astype(str)
    assert rmse(fit(X, {"x": "a"}).counterfactual(X)["x"], truth) < 0.12


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": np.nan}, "'age' has missing values in 5 rows"),
        ({"site": "moon"}, "'moon' in 5"),
    ],
)
def test_unseen_parent_values_warn(change, message):
    X = pd.DataFrame(mixed())
    transport = fit(X, MIXED)
    with pytest.warns(DataWarning, match=message):
        moved = transport.counterfactual(X[:5].assign(t=0, **change))
    assert np.isfinite(moved["z"]).all()


def test_poor_overlap_of_a_parent_warns():
    X = pd.DataFrame(mixed())
    with pytest.warns(OverlapWarning, match=r"'age', \d+% of the rows lie outside"):
        fit(X[(X["t"] == 0) | (X["age"] < 0.5)], MIXED)
    with pytest.warns(OverlapWarning, match="'site' has 'west' only in the control"):
        transport = fit(X[(X["t"] == 0) | (X["site"] != "west")], MIXED)
    assert np.isfinite(transport.counterfactual(X)["z"]).all()


def test_recurring_overlap_warnings_differ_only_in_names_and_numbers():
    X, _ = simulate(MEDIATORS["nonlinear"], 600)
    with pytest.warns(OverlapWarning) as caught:  # noqa: PT031
        for parent, level, end in [("a", "moon", 0.5), ("b", "sun", 0.0)]:
            rows = X[(X["t"] == 0) | (X[parent] < end)]
            site = np.where(rows[parent] < end, "earth", level)
            fit(rows.assign(site=site), {"x": [parent, "site"]})
    messages = {str(warning.message) for warning in caught}
    assert len(messages) == 4
    assert len({re.sub(r"'\w+'|\d+", "", message) for message in messages}) == 2


def test_tiny_groups_warn_and_move_marginally():
    X, _ = simulate(MEDIATORS["nonlinear"], 8)
    with pytest.warns(DataWarning, match="too few rows to condition mediator 'x' on"):
        transport = fit(X)
    expected = QuantileTransport(treatment="t", mediators="x").fit_transform(X)
    assert_same_rows(transport.transform(X), expected)


def test_real_whole_numbers_reach_the_other_groups_moments(births):
    X = births[["birth_weight", "weight_gain", "smoker"]]
    moved = SequentialTransport(treatment="smoker").fit_transform(X)
    control, treated = (rows.iloc[:, :2] for _, rows in moved.groupby("smoker"))
    assert ((control.mean() - treated.mean()).abs() < 0.01 * treated.std()).all()
    assert_allclose(control.std(), treated.std(), rtol=0.02)
    assert_allclose(control.corr(), treated.corr(), atol=0.01)


def test_a_constant_mediator_takes_the_other_groups_law():
    X, _ = simulate(lambda t, a, b, e: t * (a + e / 2), 4000)
    with pytest.warns(DataWarning, match="constant"):
        moved = fit(X).counterfactual(X)["x"]
    assert (moved[X["t"] == 1] == 0).all()
    noise = (moved - X["a"])[X["t"] == 0]
    assert_allclose([noise.mean(), noise.std()], [0, 0.5], atol=0.05)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"graph": {"x": ["agee"]}}, "`graph` names 'agee'"),
        ({"graph": {"xx": []}}, "`graph` names 'xx'"),
        ({"graph": {"x": ["z"], "z": ["x"]}}, "cycle: 'x' -> 'z' -> 'x'"),
        ({"graph": {"x": ["x"]}}, "cycle: 'x' -> 'x'"),
        ({"graph": {"t": ["age"], "x": ["t"]}}, "'t' is the treatment"),
        ({"graph": {"x": [], 2: []}}, "'x' is repeated"),
        ({"graph": [("x", "z")]}, "must be None or a dict"),
        ({"graph": {}}, "at least one key"),
        ({"graph": {"z": ["x"]}, "mediators": ["x", "z"]}, "one of them has 'x'"),
        ({"graph": {"x": [], "z": []}, "mediators": ["x"]}, "one of them has 'z'"),
        ({"lam": -1}, "`lam` must be"),
        ({"lam": {"x": 1.0}}, "`lam` must be"),
    ],
)
def test_bad_parameters(params, message):
    with pytest.raises(ValueError, match=message):
        SequentialTransport(treatment="t", **params).fit(pd.DataFrame(mixed(50)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": np.inf}, "'age' is infinite in 600 rows"),
        ({"site": [f"id{i}" for i in range(600)]}, "'site' has 600 levels"),
        ({"z": [f"3,{i}" for i in range(600)]}, "'z' holds 600 labels"),
        ({"z": [1.5] * 599 + ["3,250"]}, "'z' holds text in 1 row"),
        ({"job": ["a", "b", None] * 200}, "'job' is missing .* in 200 rows"),
    ],
)
def test_bad_columns(change, message):
    with pytest.raises(ValueError, match=message):
        fit(pd.DataFrame(mixed()).assign(**change), MIXED)
