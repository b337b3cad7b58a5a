"""`average_effects` against closed forms, known truths and published studies."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, TargetEncoder

from benchmarks._designs import PARTS, simulate, truth
from otcate import IPWCATE, MutatisMutandisCATE, average_effects, bootstrap
from otcate.exceptions import DataWarning, OverlapWarning, RefitWarning
from otcate.plot import MediationDisplay


def draw(n, seed=0):
    """The direct effect is 1 + w with control mediators; the indirect one is 1."""
    rng = np.random.default_rng(seed)
    w, noise, error = rng.normal(size=(3, n))
    t = 1 * (rng.random(n) < expit(0.7 * w))
    X = pd.DataFrame({"t": t, "m": 0.5 * t + w + noise, "w": w})
    return X, 10 + t * (1 + w) + 2 * X["m"] + w + error


X, y = draw(2_000)


def cate(*model, **options):
    return MutatisMutandisCATE(
        *model, **{"treatment": "t", "mediators": ["m"]} | options
    )


def table(estimator, X=X, y=y, **options):
    result = average_effects(estimator, X, y, **{"n_repeats": 1} | options)
    return result.to_frame().set_index("statistic")


def assert_near(found, expected):
    rows = found.loc[list(expected)]
    assert (
        (rows["estimate"] - [*expected.values()]).abs() < 3 * rows["standard_error"]
    ).all()


def test_without_columns_to_adjust_for_it_is_welchs_test():
    found = table(cate(), X[["t", "m"]]).loc["effect"]
    welch = stats.ttest_ind(y[X["t"] == 1], y[X["t"] == 0], equal_var=False)
    assert_allclose(found["estimate"], y.groupby(X["t"]).mean().diff()[1])
    assert_allclose(found[["low", "high"]], welch.confidence_interval(), rtol=1e-3)


def test_the_total_is_the_textbook_augmented_estimate():
    w, t, folds = X[["w"]], X["t"].to_numpy(), KFold(3)
    score = np.empty(len(X))
    for train, test in folds.split(X):
        p = (
            LogisticRegression()
            .fit(w.iloc[train], t[train])
            .predict_proba(w.iloc[test])
        )
        score[test] = 0
        for a, sign in [(0, -1), (1, 1)]:
            own = train[t[train] == a]
            m = LinearRegression().fit(w.iloc[own], y[own]).predict(w.iloc[test])
            score[test] += sign * (m + (t[test] == a) / p[:, a] * (y[test] - m))
    estimator = cate(LinearRegression(), mediators=[], propensity=LogisticRegression())
    found = table(estimator, X[["t", "w"]], cv=folds).loc["effect"]
    assert_allclose(found["estimate"], score.mean(), atol=2e-3)
    assert_allclose(found["standard_error"], stats.sem(score), rtol=0.02)


@pytest.mark.parametrize("target", ["all", "treated", "control"])
def test_each_target_has_its_own_truth(target):
    X, y = draw(6_000)
    rows = {"all": X, "treated": X.query("t == 1"), "control": X.query("t == 0")}[
        target
    ]
    direct = 1 + rows["w"].mean()
    found = table(cate(), X, y, target=target)
    assert_near(found, {"effect": direct + 1, "direct": direct, "indirect": 1})
    assert_near(found, {"proportion_mediated": 1 / (direct + 1)})
    options = {"statistic": ["direct", lambda fit, at: at["w"]], "n_resamples": 2}
    plain = bootstrap(cate(LinearRegression()), X, y, target=target, **options)
    assert_allclose(plain.estimate, [direct, direct - 1], atol=0.1)


@pytest.mark.parametrize(("direct_at", "indirect"), [("control", 1.5), ("treated", 1)])
def test_the_two_splits(direct_at, indirect):
    outcome = y + X["t"] * X["m"]
    assert_near(table(cate(), y=outcome, direct_at=direct_at), {"indirect": indirect})
    options = {"statistic": "indirect", "n_resamples": 2, "direct_at": direct_at}
    assert bootstrap(cate(), X, outcome, **options).estimate == pytest.approx(
        indirect, abs=0.25
    )


@pytest.mark.parametrize(
    "wrong", [{"estimator": DummyRegressor()}, {"propensity": DummyClassifier()}]
)
def test_one_wrong_model_does_no_harm(wrong):
    X, y = draw(6_000)
    assert_near(table(cate(**wrong), X, y), {"effect": 2, "direct": 1, "indirect": 1})


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_two_wrong_models_do():
    estimator = cate(DummyRegressor(), propensity=DummyClassifier())
    assert table(estimator)["low"]["effect"] > 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ordered and text", "binary outcome", "interactions"])
def test_confounded_designs(name):
    X, y, mediators, weight = simulate(name, 5_000, 0, weighted=True)
    found = table(cate(mediators=mediators), X, y, sample_weight=weight)
    assert_near(found, dict(zip(PARTS, truth(name), strict=False)))


@pytest.mark.slow
@settings(max_examples=5)
@given(st.floats(0.01, 100), st.floats(-100, 100))
def test_units_of_the_outcome_and_the_weights_carry_through(factor, shift):
    rows, weight = X[:300], np.linspace(1, 2, 300)
    one = table(cate(LinearRegression()), rows, y[:300], sample_weight=weight)[:3]
    other = table(
        cate(LinearRegression()),
        rows,
        factor * y[:300] + shift,
        sample_weight=factor * weight,
    )[:3]
    assert_allclose(other["estimate"] / factor, one["estimate"], atol=1e-3)
    assert_allclose(other["p_value"], one["p_value"], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_ratios_multiply_and_agree_with_the_bootstrap(scale):
    labels = 1 * (y > 11)
    found = table(cate(LogisticRegression()), y=labels, scale=scale)
    value = found["estimate"]
    means = value[["outcome_control", "outcome_treated"]].to_numpy()
    means = means / (1 - means) if scale == "odds_ratio" else means
    assert_allclose(
        value["effect"], [means[1] / means[0], value["direct"] * value["indirect"]]
    )
    peer = bootstrap(
        cate(LogisticRegression()),
        X,
        labels,
        statistic=scale,
        n_resamples=40,
        random_state=0,
    )
    assert_near(found, {"effect": peer.estimate})
    assert 0.7 < found["standard_error"]["effect"] / peer.standard_error < 1.6


@pytest.mark.slow
def test_a_proportion_of_no_sure_effect_has_no_interval():
    nothing = y - 2 * X["t"]
    result = average_effects(cate(), X, nothing, n_repeats=1)
    assert (
        np.isnan(result.low).tolist()
        == (result.statistic == "proportion_mediated").tolist()
    )
    assert "has no interval" in repr(result)
    with pytest.warns(RefitWarning, match="effect changes sign"):
        bootstrap(
            cate(LinearRegression()),
            X,
            nothing,
            statistic="proportion_mediated",
            n_resamples=40,
            random_state=0,
        )


@pytest.mark.slow
def test_copies_of_a_row_in_one_cluster_add_nothing():
    rows, estimator = np.arange(400).repeat(4), cate(LinearRegression())
    copies, outcome = X.iloc[rows], y.to_numpy()[rows]
    once = table(estimator, X[:400], y[:400])["standard_error"]["effect"]
    for cv in (5, GroupKFold(5)):
        found = table(estimator, copies, outcome, clusters=rows, cv=cv)
        assert found["standard_error"]["effect"] == pytest.approx(once, rel=0.15)
    assert table(estimator, copies, outcome)["standard_error"]["effect"] < 0.6 * once


def test_subgroups_differ_only_where_they_should():
    sides = X.assign(side=np.where(X.index % 2, "<b>odd", "even"))
    result = average_effects(cate(), sides, y, by="side", n_repeats=1)
    assert result.subgroup_p_value > 0.01
    assert result.to_frame().columns[0] == "side"
    assert "&lt;b&gt;odd" in result._repr_html_()
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    result = average_effects(cate(), X, y, by="w", n_repeats=1)
    assert result.subgroup_p_value < 1e-6
    expected = 1 + X["w"].groupby(pd.qcut(X["w"], 4), observed=True).mean()
    assert_allclose(result.estimate[result.statistic == "direct"], expected, atol=0.3)
    display = MediationDisplay.from_result(result)
    drawn = np.isin(result.statistic, PARTS)
    assert_allclose(
        [bar.get_width() for bar in display.artists_["bars"]], result.estimate[drawn]
    )
    assert_allclose(
        np.array(display.artists_["intervals"].get_segments())[:, 0, 0],
        result.low[drawn],
    )


@pytest.mark.slow
def test_each_of_many_classes_gets_a_block():
    labels = np.array(["low", "mid", "top"])[np.digitize(y, [9, 13])]
    result = average_effects(cate(), X, labels, n_repeats=1)
    effects = result.to_frame().query("statistic == 'effect'").set_index("class")
    assert effects["estimate"].sum() == pytest.approx(0, abs=1e-3)
    assert_near(
        table(cate(), y=1 * (labels == "top")), {"effect": effects["estimate"]["top"]}
    )
    assert (
        MediationDisplay.from_result(result, pos_label="top").values["effect"]
        == effects["estimate"]["top"]
    )
    with pytest.raises(ValueError, match="one of 'low', 'mid' and 'top'"):
        MediationDisplay.from_result(result)


@pytest.mark.slow
def test_wrappers_arrays_and_workers_give_the_same_numbers():
    plain = cate(LinearRegression(), random_state=0)
    expected = table(plain)
    search = GridSearchCV(plain, {"estimator__fit_intercept": [False, True]}, cv=2)
    for estimator in (search, make_pipeline(FunctionTransformer(), plain)):
        assert_allclose(table(estimator), expected)
    by_vector = cate(LinearRegression(), treatment=None, mediators=[0], random_state=0)
    assert_allclose(table(by_vector, X.to_numpy()[:, 1:], treatment=X["t"]), expected)
    assert_allclose(
        table(cate(transport="passthrough")), table(cate(mediators=[])), rtol=1e-3
    )


def test_a_probability_keeps_its_interval_above_zero():
    events = 1 * (np.arange(400) % 100 == 3) * (np.arange(400) < 300)
    rows = pd.DataFrame({"t": np.arange(400) % 3 == 0, "m": np.sin(np.arange(400))})
    with pytest.warns(DataWarning, match="1 of 134 rows have an event"):
        found = table(cate(LogisticRegression()), rows, events).loc["outcome_treated"]
    assert found["estimate"] - 2 * found["standard_error"] < 0 < found["low"]


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_a_propensity_that_drops_the_mediators_does_not_shrink_the_error():
    drops = make_column_transformer(("passthrough", ["w"]))
    models = LogisticRegression(), make_pipeline(drops, LogisticRegression())
    first, second = (
        table(cate(propensity=model))["standard_error"] for model in models
    )
    assert_allclose(first, second, rtol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_dask_changes_nothing():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1}
    with distributed.Client(threads_per_worker=2, **options), parallel_config("dask"):
        remote = table(cate())
    assert_array_equal(remote, table(cate()))


@pytest.mark.slow
def test_workers_change_nothing(capsys):
    assert_array_equal(table(cate(), n_jobs=2, verbose=1), table(cate()))
    assert "5/5" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"X": X[:12], "y": y[:12]}, "Lower `cv`"),
        ({"by": ["w"]}, "one column"),
        (
            {"X": X.assign(k=X.index % 8), "by": "k", "clusters": X.index % 8},
            "few clusters",
        ),
        ({"y": 1 * (y > 11) * X["t"], "scale": "ratio"}, "always 0 in the control"),
        ({"by": "m"}, "which is a mediator"),
        (
            {"X": X.assign(k=pd.Categorical(X.index % 2, [0, 1, 2], True)), "by": "k"},
            "no rows in the subgroup 2",
        ),
        ({"by": "t"}, "which is the treatment"),
        ({"X": X.assign(k=1 * (X.index < 4)), "by": "k"}, "subgroup 1 of 'k' has"),
        ({"y": y - 11, "scale": "ratio"}, "needs mean outcomes above 0"),
        ({"scale": "odds_ratio"}, "between 0 and 1"),
        ({"target": "ATT"}, "`target`"),
        ({"cv": ShuffleSplit(3)}, "test each row"),
        ({"cv": KFold(), "n_repeats": 2}, "needs a number as `cv`"),
        ({"cv": [*KFold().split(X)], "clusters": X.index % 50}, "cluster in several"),
    ],
)
def test_bad_requests_say_what_to_do(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        table(cate(LinearRegression()), **options)


def test_other_estimators_are_sent_to_the_bootstrap():
    with pytest.raises(TypeError, match="use `bootstrap`"):
        table(IPWCATE(treatment="t"))


def test_a_step_that_would_leak_the_outcome_is_refused():
    step = make_column_transformer((TargetEncoder(), ["w"]), remainder="passthrough")
    with pytest.raises(ValueError, match="TargetEncoder learns from y"):
        table(make_pipeline(step, cate()))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")
def test_a_forest_may_be_the_propensity():
    estimator = cate(propensity=RandomForestClassifier(20))
    assert_near(table(estimator), {"effect": 2})
    assert_array_equal(table(estimator), table(estimator))


def test_a_small_subgroup_without_overlap_is_named():
    rows = X.assign(g=X.index < 100)
    rows["t"] = np.where(rows["g"], rows["w"] > 0, rows["t"])
    with pytest.warns(OverlapWarning, match="g = True"):
        table(cate(mediators=[]), rows[["t", "w", "g"]], by="g")


def test_quartiles_of_large_numbers_have_distinct_labels():
    found = table(cate(), X.assign(day=20_200_000 + X.index), by="day")
    assert found["day"].unique()[1] == "20200500 to 20200999"


def test_the_ends_of_a_quartile_are_written_apart():
    year = np.linspace(2000, 2003, len(X))
    found = table(cate(), X.assign(year=year), by="year")
    assert found["year"].unique()[1] == "2000.8 to 2001.5"


def study(data, treatment, mediators, outcome, others, **options):
    estimator = MutatisMutandisCATE(treatment=treatment, mediators=mediators.split())
    columns = [treatment, *mediators.split(), *others.split()]
    return table(estimator, data[columns], data[outcome], n_repeats="auto", **options)


@pytest.mark.slow
def test_published_mediation_studies(data_dir):
    jobs, talor, chicago = (
        pd.read_csv(data_dir / f"{name}.csv.gz")
        for name in ("jobs", "talor", "chicago")
    )
    others = "depress1 econ_hard sex age occp marital nonwhite educ income"
    found = study(jobs, "treat", "job_seek", "depress2", others).loc["indirect"]
    assert -0.030 < found["estimate"] < 0.002
    assert found["high"] - found["low"] < 1.5 * 0.032
    found = study(talor, "cond", "pmi import", "reaction", "").loc["indirect"]
    assert abs(found["estimate"] - 0.3923) < found["standard_error"]
    chicago = chicago.assign(wage=np.exp(chicago["ln.real.wage"])).dropna(subset="wage")
    mediators = "age female LTHS some.college college advanced.degree"
    found = study(chicago, "foreign.born", mediators, "wage", "")
    assert found["estimate"]["effect"] == pytest.approx(-3.015574)


@pytest.mark.slow
def test_published_adjusted_effects(data_dir):
    nhefs, lalonde, darfur = (
        pd.read_csv(data_dir / f"{name}.csv.gz")
        for name in ("nhefs", "lalonde", "darfur")
    )
    factors = "education exercise active"
    nhefs = nhefs.dropna(subset="wt82_71").astype(dict.fromkeys(factors.split(), str))
    others = f"sex race age smokeintensity smokeyrs wt71 {factors}"
    assert 3.2 < study(nhefs, "qsmk", "", "wt82_71", others)["estimate"]["effect"] < 3.7

    lalonde = lalonde.query("treat == 1 or sample == 'cps'")
    roles = "treat", "", "re78", "age educ black hisp marr nodegree re74 re75"
    assert (
        1_000 < study(lalonde, *roles, target="treated")["estimate"]["effect"] < 2_200
    )
    with pytest.warns(OverlapWarning) as caught:
        study(lalonde, *roles)
    assert any('target="treated"' in str(one.message) for one in caught)

    others = "village female age farmer_dar herder_dar pastvoted hhsize_darfur"
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = study(darfur, "directlyharmed", "", "peacefactor", others)
    assert found["estimate"]["effect"] == pytest.approx(0.0973, abs=0.023)
    assert any("Column 'village' has" in str(one.message) for one in caught)


def test_the_quartiles_of_a_subgroup_column_are_weighted():
    age = np.arange(len(X)) % 40
    weight = np.where(age < 10, 3, 1)  # So the first ten ages hold half of the weight.
    found = table(cate(), X.assign(age=age), by="age", sample_weight=weight)
    assert list(found.loc["effect", "age"]) == [
        "0 to 4",
        "5 to 9",
        "10 to 24",
        "25 to 39",
    ]
