import io
import pickle
import subprocess
import sys

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import gaussian_kde
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from otcate import (
    IPWCATE,
    GaussianTransport,
    GreedyMatchingTransport,
    MatchingCATE,
    ModelAudit,
    MutatisMutandisCATE,
    OTCouplingTransport,
    QuantileTransport,
    SequentialTransport,
    bootstrap,
    sample_size_curve,
)
from otcate._input import Group
from otcate._smoothing._density import densities, is_thin
from otcate.plot import (
    BalanceDisplay,
    EffectDisplay,
    MediationDisplay,
    OutcomeDisplay,
    SampleSizeDisplay,
    TransportDisplay,
)

DISPLAYS = [
    TransportDisplay,
    OutcomeDisplay,
    EffectDisplay,
    BalanceDisplay,
    MediationDisplay,
]
PARTS = ["effect", "direct", "mediator_effects"]
FEW = {"n_resamples": 10, "random_state": 0}

pytestmark = pytest.mark.filterwarnings("ignore:.*of the rows lie outside")


def linear(**roles):
    roles = {"treatment": "t", "mediators": ["a", "b"]} | roles
    return MutatisMutandisCATE(LinearRegression(), None, QuantileTransport(), **roles)


def note(display):
    return display.note_.get_text().replace("\n", " ")


def controls(**columns):
    return pd.DataFrame({"a": [1, -1, 0.0], "b": 9.0, "age": 30, "t": 0} | columns)


def assert_true_effects(display):
    a = display.grid[0].reshape(-1, *[1] * (len(display.grid) - 1))
    assert_allclose(display.values["effect"] - 4 * a, 1, atol=1e-8)
    assert_allclose(display.values["direct"] - a, 1, atol=1e-8)


@pytest.fixture(scope="module")
def cate(study):
    return linear().fit(*study)


@pytest.fixture(scope="module")
def noisy(study):
    X, y = study
    y = y + np.random.default_rng(1).normal(size=len(y))
    return linear().fit(X, y), X, y


@pytest.fixture(scope="module")
def jobs():
    """A text mediator, a numeric one, and exogenous columns of awkward kinds."""
    rng = np.random.default_rng(0)
    t = np.repeat([0, 1], 500)
    job = np.repeat(["clerk", "nurse", "clerk", "nurse"], [400, 100, 200, 300])
    pay = rng.normal(size=1000) + t
    town = rng.choice(["north", "south"], 1000, p=[0.3, 0.7])
    columns = {"job": job.tolist(), "pay": pay, "town": town.tolist(), "t": t}
    return columns, pay + 2 * (job == "nurse") + (town == "north") * t


def fit_jobs(X, y):
    encoder = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["job", "town"]),
        ("passthrough", ["pay"]),
        sparse_threshold=0,
    )
    model = make_pipeline(encoder, LinearRegression())
    transport = SequentialTransport({"job": [], "pay": []}, random_state=0)
    return MutatisMutandisCATE(model, None, transport, treatment="t").fit(X, y)


@pytest.mark.filterwarnings("error")
def test_curves_are_the_true_ones_and_warn_of_nothing(cate, study):
    X = study[0]
    display = EffectDisplay.from_estimator(cate, X, features="a")
    assert_true_effects(display)
    assert_array_equal(display.artists_["effect"].get_xdata(), display.grid[0])
    assert_array_equal(display.artists_["direct"].get_ydata(), display.values["direct"])
    assert display.ax_.get_xlabel() == "a"

    display = OutcomeDisplay.from_estimator(cate, X, features=0)
    b, age = np.quantile(X[["b", "age"]][:400], 0.5, axis=0, method="inverted_cdf")
    a, rest = display.grid[0], b + age / 10
    assert_allclose(display.values["control"], 2 * a + rest)
    assert_allclose(display.values["treated"], 1 + 3 * a + rest)
    assert_allclose(display.values["transported"], 1 + 3 * (2 * a + 1) - 3 + rest)
    assert f"Held at b = {b:.4g} and age = {age:.0f}." in note(display)

    display = TransportDisplay.from_estimator(cate, X, features="a")
    assert_allclose(display.artists_["map"].get_ydata(), 2 * display.grid[0] + 1)
    assert "does not depend on 'age'" in note(display)


def test_whole_numbers_are_drawn_at_whole_numbers(cate, study):
    display = OutcomeDisplay.from_estimator(cate, study[0], features="age")
    assert_array_equal(display.grid[0], np.arange(20, 60))


def test_arrows_and_ellipses(cate, study):
    X = study[0]
    display = TransportDisplay.from_estimator(cate, X, features=["b", "a"])
    arrows = display.artists_["map"]
    assert_allclose(arrows.U, -3)
    assert_allclose(arrows.V, arrows.Y + 1)
    treated = X[["b", "a"]][400:]
    offsets = display.artists_["treated"].get_xydata() - treated.mean().to_numpy()
    distances = (offsets @ np.linalg.inv(treated.cov()) * offsets).sum(axis=1)
    assert_allclose(distances, 5.991, rtol=1e-3)


def test_contours_are_centred_on_zero_and_the_sign_map_splits_at_it(cate, study):
    display = EffectDisplay.from_estimator(cate, study[0])
    assert_true_effects(display)
    levels = display.artists_["effect"].levels
    assert_allclose(levels, -levels[::-1])
    assert_array_equal(levels, display.artists_["direct"].levels)
    display = EffectDisplay.from_estimator(cate, study[0], kind="sign")
    negative, positive = display.artists_["effect"].get_paths()
    assert negative.vertices[:, 0].max() == pytest.approx(-0.25)
    assert positive.vertices[:, 0].min() == pytest.approx(-0.25)


def test_the_sign_map_lists_zero_only_where_it_is_drawn(cate, study):
    X = study[0]
    no_direct = linear().fit(X, X["a"])
    for fitted, middle in [(cate, []), (no_direct, ["zero"])]:
        display = EffectDisplay.from_estimator(fitted, X, kind="sign")
        labels = display.artists_["colorbar"].ax.get_yticklabels()
        assert [text.get_text() for text in labels] == ["negative", *middle, "positive"]


def test_by_quantile(cate, study):
    display = EffectDisplay.from_estimator(
        cate, study[0], features="a", kind="quantile"
    )
    ranks, effect = display.artists_["effect"].get_data()
    a = study[0]["a"][:400].to_numpy()
    assert_allclose(
        ranks, (a[:, None] <= (effect - 1) / 4).mean(axis=0), atol=1.01 / 400
    )


def test_balance_lays_the_transported_controls_on_the_treated(cate, study):
    display = BalanceDisplay.from_estimator(cate, study[0], features=["a", "age"])
    control, treated, transported = display.values.values()
    assert_allclose(transported[0], treated[0])
    assert np.abs(control[0] - treated[0]).max() > 0.1
    assert_array_equal(transported[1], control[1])


def test_mediation_shares(cate, study):
    X = study[0][:400]
    display = MediationDisplay.from_estimator(cate, X)
    a = X["a"].mean()
    truth = {"effect": 1 + 4 * a, "direct": 1 + a, "via a": 3 * (a + 1), "via b": -3}
    assert display.values == pytest.approx(truth)
    assert_allclose(
        [bar.get_width() for bar in display.artists_["bars"]], [*truth.values()]
    )


def test_every_kind_of_frame(study, frame):
    X = frame({**study[0].to_dict("list"), "t": ["no"] * 400 + ["yes"] * 400})
    cate = linear(control="no").fit(X, study[1])
    at = frame(controls(t="no").to_dict("list"))
    result = bootstrap(cate, X, study[1], at=at, n_resamples=2, random_state=0)
    display = EffectDisplay.from_estimator(cate, X, intervals=result)
    assert_true_effects(display)
    assert "treated (t = yes) minus control (t = no)" in note(display)
    assert_true_effects(EffectDisplay.from_estimator(cate, X, features="a"))


def test_an_array_with_a_vector_of_groups(study):
    X, t = study[0].to_numpy()[:, :3], np.repeat(["u", "v"], 400)
    cate = linear(treatment=None, control="u", mediators=[0, 1])
    cate.fit(X, study[1], treatment=t)
    for Display in DISPLAYS:
        Display.from_estimator(cate, X, treatment=t)
    assert_true_effects(EffectDisplay.from_estimator(cate, X, treatment=t, features=0))
    with pytest.raises(ValueError, match="treatment=t"):
        EffectDisplay.from_estimator(cate, X)


@pytest.mark.slow
def test_a_scaling_pipeline_in_a_search_keeps_the_users_names_and_units(study):
    X, y = study
    reorder = make_column_transformer((StandardScaler(), ["t", "age", "b", "a"]))
    pipeline = make_pipeline(reorder, linear(treatment=0, mediators=[3, 2]))
    grid = {"mutatismutandiscate__estimator__fit_intercept": [True]}
    search = GridSearchCV(pipeline, grid, cv=KFold(2, shuffle=True, random_state=0))
    search.fit(X, y)
    assert_true_effects(EffectDisplay.from_estimator(search, X))
    display = TransportDisplay.from_estimator(search, X, features="a")
    assert_allclose(display.values["map"], 2 * display.grid[0] + 1)
    assert display.ax_.get_ylabel() == "a as treated (t = 1)"
    assert list(MediationDisplay.from_estimator(search, X).values)[2] == "via a"
    result = bootstrap(search, X, y, at=controls(), **FEW)
    assert_array_equal(
        EffectDisplay.from_estimator(search, X, intervals=result).grid[0], [-1, 0, 1]
    )


def test_other_pipelines_are_drawn_as_they_reach_the_estimator(study):
    X, y = study[0].assign(a=np.exp(study[0]["a"])), study[1]
    logarithm = FunctionTransformer(lambda X: X.assign(a=np.log(X["a"])))
    pipeline = make_pipeline(logarithm, linear()).fit(X, y)
    result = bootstrap(pipeline, X, y, at=controls(a=np.exp([0, 1])), **FEW)
    display = EffectDisplay.from_estimator(pipeline, X, intervals=result)
    assert_allclose(display.grid[0], [0, 1])
    assert_true_effects(display)
    assert "earlier steps" in note(display)


def test_an_audit(study):
    X = study[0]
    audit = ModelAudit(
        lambda X: X["t"] * (1 + X["a"]) + 2 * X["a"] + X["b"],
        QuantileTransport(),
        treatment="t",
        mediators=["a", "b"],
    ).fit(X)
    assert_true_effects(EffectDisplay.from_estimator(audit, X, features="a"))
    display = OutcomeDisplay.from_estimator(audit, X, features="age")
    assert display.ax_.get_ylabel() == "prediction"


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
def test_matching_and_weighting(study):
    X, y = study[0][["a", "t"]], study[1] - study[1].mean()
    for estimator in [MatchingCATE(treatment="t"), IPWCATE(treatment="t")]:
        estimator.set_params(smoother=LinearRegression()).fit(X[:600], y[:600])
        display = EffectDisplay.from_estimator(estimator, X)
        at = pd.DataFrame({"a": display.grid[0], "t": 0})
        assert list(display.values) == ["effect"]
        assert_allclose(display.values["effect"], estimator.predict(at))
        with pytest.raises(TypeError, match="no outcome models"):
            OutcomeDisplay.from_estimator(estimator, X)
    result = bootstrap(estimator, X[:600], y[:600], at=controls()[["a"]], **FEW)
    display = EffectDisplay.from_estimator(estimator, X, intervals=result)
    assert_allclose(display.values["effect"], result.estimate[[1, 2, 0]])


@pytest.mark.parametrize(
    "Transport",
    [
        GaussianTransport,
        OTCouplingTransport,
        GreedyMatchingTransport,
        SequentialTransport,
    ],
)
def test_any_transport(Transport, study):
    X = study[0][["a", "b", "t"]][::4]
    transport = Transport(treatment="t").fit(X)
    display = TransportDisplay.from_estimator(transport, X)
    at = pd.DataFrame({"a": display.grid[0], "b": display.grid[1][2], "t": 0})
    assert_allclose(display.values["map"][:, 2], transport.transform(at)[["a", "b"]])
    assert BalanceDisplay.from_estimator(transport, X).ax_.shape == (2,)


@pytest.mark.slow
def test_categories(jobs, frame):
    X = frame(jobs[0])
    cate = fit_jobs(X, jobs[1])
    display = TransportDisplay.from_estimator(cate, X)
    assert_allclose(display.values["map"], [[0.5, 0.5], [0, 1]], atol=0.01)
    display = EffectDisplay.from_estimator(cate, X, features="job")
    assert np.diff(display.values["effect"]) == pytest.approx(-1, abs=0.02)
    assert "town = south" in note(display)
    display = EffectDisplay.from_estimator(cate, X, features="town")
    assert_allclose(display.values["direct"], [1, 0], atol=1e-8)
    assert [t.get_text() for t in display.ax_.get_xticklabels()] == ["north", "south"]
    display = BalanceDisplay.from_estimator(cate, X)
    assert_allclose(display.values["transported"][0], [0.4, 0.6], atol=0.06)
    with pytest.raises(ValueError, match="two numeric"):
        EffectDisplay.from_estimator(cate, X, features=["job", "pay"])


def test_held_columns_may_have_gaps_and_dates(study):
    X = study[0].assign(
        age=study[0]["age"].where(study[0]["age"] > 25),
        day=pd.to_datetime("2020-01-01"),
        empty=np.nan,
    )
    audit = ModelAudit(
        lambda X: X["a"] + X["day"].dt.year, treatment="t", mediators="a"
    )
    with pytest.warns(UserWarning, match="leaves out column 'day'"):
        audit.fit(X)
    display = OutcomeDisplay.from_estimator(audit, X)
    assert_allclose(display.values["control"], display.grid[0] + 2020)
    assert "day = 2020-01-01" in note(display)
    display = BalanceDisplay.from_estimator(audit, X, features="age")
    assert f"missing in {X['age'].isna().sum()} rows" in note(display)


def test_integer_weights_are_repeated_rows(cate, study):
    X, weight = study[0], np.random.default_rng(0).integers(0, 3, 800)
    repeated = X.loc[X.index.repeat(weight)]
    first = OutcomeDisplay.from_estimator(cate, X, sample_weight=weight, features="a")
    second = OutcomeDisplay.from_estimator(cate, repeated, features="a")
    assert_allclose(first.values["control"], second.values["control"])
    assert note(first) == note(second)
    first = MediationDisplay.from_estimator(cate, X, sample_weight=weight)
    second = MediationDisplay.from_estimator(cate, repeated)
    assert first.values == pytest.approx(second.values)


@pytest.mark.slow
@pytest.mark.parametrize("Display", DISPLAYS)
def test_the_rows_of_a_weighted_fit_get_its_weights(study, Display):
    X, y = study
    weight = np.where(X["b"] > X.groupby("t")["b"].transform("median"), 5.0, 1.0)
    cate = linear().fit(X, y + X["b"] * X["t"], sample_weight=weight)

    def drawn(**weights):
        values = Display.from_estimator(cate, X, **weights).values
        return np.hstack(
            [np.ravel(v[-1] if np.iterable(v) else v) for v in values.values()]
        )

    assert_array_equal(drawn(), drawn(sample_weight=weight))
    assert not np.array_equal(drawn(), drawn(sample_weight=np.ones(len(X))))


def test_a_propensity_weights_the_distributions():
    rng = np.random.default_rng(0)
    z = rng.normal(size=5000)
    t = (rng.random(5000) < 1 / (1 + np.exp(-z))).astype(int)
    X = pd.DataFrame({"a": z + t + rng.normal(size=5000), "z": z, "t": t})
    cate = linear(mediators="a", propensity=LogisticRegression()).fit(X, X.a)
    display = BalanceDisplay.from_estimator(cate, X, features="z")
    assert_allclose(display.values["control"], display.values["treated"], atol=0.05)
    assert "inverse propensity" in note(display)


@pytest.mark.slow
def test_a_class_must_be_chosen(noisy):
    _, X, y = noisy
    y = np.array(["low", "mid", "top"])[np.digitize(y, [12, 15])]
    model = LogisticRegression(solver="newton-cholesky")
    cate = linear().set_params(estimator=model).fit(X, y)
    with pytest.raises(ValueError, match="pos_label='low'"):
        EffectDisplay.from_estimator(cate, X)
    result = bootstrap(cate, X, y, at=controls(), n_resamples=3, random_state=0)
    display = EffectDisplay.from_estimator(cate, X, pos_label="mid", intervals=result)
    assert_allclose(display.values["effect"], cate.predict(controls())[[1, 2, 0], 1])
    assert_allclose(
        display.artists_["effect_band"].get_ydata()[:3], result.band_low[[1, 2, 0], 1]
    )
    assert "class mid" in display.ax_.get_ylabel()

    result = bootstrap(cate, X, y, statistic=PARTS, n_resamples=3, random_state=0)
    display = MediationDisplay.from_estimator(
        cate, X, pos_label="top", intervals=result
    )
    ends = np.array(display.artists_["intervals"].get_segments())[:, :, 0]
    assert_allclose(ends.T, [result.low[:, 2], result.high[:, 2]])

    curve = sample_size_curve(
        cate, X, y, sizes=[400, 800], n_resamples=2, random_state=0
    )
    display = SampleSizeDisplay.from_result(curve, pos_label="mid")
    assert_allclose(display.artists_["mean"][0].get_ydata(), curve.mean[:, 1])


def test_intervals_are_drawn_at_their_own_rows(noisy):
    cate, X, y = noisy
    result = bootstrap(cate, X, y, at=controls(), statistic=["direct", "effect"], **FEW)
    display = EffectDisplay.from_estimator(cate, X, intervals=result)
    assert "Held at b = 9 and age = 30." in note(display)
    for row, key in enumerate(["direct", "effect"]):
        outline = display.artists_[f"{key}_interval"].get_paths()[0].vertices
        for k, a in enumerate(controls()["a"]):
            drawn = np.unique(outline[outline[:, 0] == a, 1])
            assert_allclose(drawn, [result.low[row, k], result.high[row, k]])


def test_a_band_over_two_columns_marks_where_it_holds_zero(noisy):
    cate, X, y = noisy
    a, b = np.meshgrid([-2, -0.25, 2], [8, 10, 12])
    result = bootstrap(cate, X, y, at=controls(a=a.ravel(), b=b.ravel()), **FEW)
    display = EffectDisplay.from_estimator(cate, X, kind="sign", intervals=result)
    marked = display.artists_["effect_band"].get_paths()[0]
    assert marked.contains_points([(-0.25, 10), (1.9, 10)]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": None}, "holds averages"),
        ({"statistic": "indirect"}, "is for 'indirect'"),
        ({"at": controls(t=1)}, "not all in the control group"),
        ({"at": controls(a=0.0, b=[1, 2, 3])}, "vary in 'b'"),
        ({"at": controls(a=[0, 0, 1])}, "full grid"),
        ({"sample_weight": np.arange(800) % 3}, "belongs to something else"),
    ],
)
def test_intervals_of_something_else_are_refused(noisy, options, message):
    cate, X, y = noisy
    options = {"at": controls(), "n_resamples": 2, "random_state": 0} | options
    result = bootstrap(cate, X, y, **options)
    with pytest.raises(ValueError, match=message):
        EffectDisplay.from_estimator(cate, X, features="a", intervals=result)
    assert not plt.get_fignums()


def test_intervals_for_treated_rows_in_the_vector_form_are_refused(noisy):
    _, X, y = noisy
    X, t, at = X.drop(columns="t"), X["t"], controls().drop(columns="t")
    cate = linear(treatment=None).fit(X, y, treatment=t)
    result = bootstrap(cate, X, y, treatment=t, at=at, at_treatment=1, **FEW)
    with pytest.raises(ValueError, match="belongs to something else"):
        EffectDisplay.from_estimator(cate, X, treatment=t, intervals=result)


def test_mediation_intervals_must_be_for_the_same_rows(noisy):
    cate, X, y = noisy
    result = bootstrap(cate, X, y, statistic="mediator_effects", **FEW)
    display = MediationDisplay.from_estimator(cate, X, intervals=result)
    segments = np.array(display.artists_["intervals"].get_segments())
    assert_allclose(segments[:, 0], np.c_[result.low, [2, 3]])
    with pytest.raises(ValueError, match="belongs to something else"):
        MediationDisplay.from_estimator(cate, X[:100], intervals=result)


def test_sample_sizes(noisy):
    cate, X, y = noisy
    display = SampleSizeDisplay.from_estimator(
        cate, X, y, sizes=[800, 100], at=controls(), **FEW
    )
    assert [ax.get_title() for ax in display.ax_] == ["a = 1", "a = -1", "a = 0"]
    sizes, mean = display.artists_["mean"][1].get_data()
    assert_array_equal(sizes, [100, 800])
    assert_allclose(mean, display.result.mean[::-1, 1])
    assert "b = 9, age = 30 and t = 0" in note(display)


def test_thin_data_match_a_direct_count():
    rng = np.random.default_rng(0)
    rows, points = (
        rng.normal(size=(2000, 2)) * [1, 50],
        rng.normal(size=(500, 2)) * [2, 90],
    )
    flags = is_thin(Group(np.arange(2000), rows, np.ones(2000)), points, False)
    distance = (np.abs(points[:, None] - rows) / rows.std(axis=0)).max(axis=2)
    assert flags[(distance < 0.6).sum(axis=1) < 20].all()
    assert not flags[(distance < 0.45).sum(axis=1) >= 20].any()
    assert 0.2 < flags.mean() < 0.8


def test_only_what_rests_on_few_rows_is_pale():
    a = np.random.default_rng(0).random(2000)
    X = pd.DataFrame({"a": np.r_[a, a + 5], "t": np.repeat([0, 1], 2000)})
    cate = linear(mediators="a").fit(X, X["a"])
    display = EffectDisplay.from_estimator(cate, X)
    (veil,) = [line for line in display.ax_.lines if line.get_color() == "white"]
    assert_allclose(veil.get_ydata(), display.values["direct"])
    assert "Pale" in note(display)
    assert "Pale" not in note(TransportDisplay.from_estimator(cate, X))


def test_densities_match_scipy():
    x = np.random.default_rng(0).gamma(3, size=500)
    points, (curve,) = densities(
        [Group(np.arange(500), x[:, None], np.ones(500))], 1, 8
    )
    kde = gaussian_kde(x, 0.9 * 500**-0.2)
    reflected = sum(map(kde, [points, 2 * x.min() - points, 2 * x.max() - points]))
    # The mirror stands at the edge of a bin, which shows only close to it.
    for margin, tolerance in [(0, 0.01), (0.5, 0.002)]:
        inside = points > x.min() + margin
        assert_allclose(curve[inside], reflected[inside], atol=tolerance)


def test_no_density_is_drawn_beyond_a_groups_rows():
    x = np.random.default_rng(0).exponential(size=(500, 1))
    groups = [Group(np.arange(500), x + shift, np.ones(500)) for shift in (0, -1)]
    points, curves = densities(groups, -1, x.max())
    step = points[1] - points[0]
    assert not curves[0][points < -step].any()
    assert_allclose(step * np.sum(curves, axis=1), 1)


def test_names_stay_text(jobs):
    names = {"job": "<b>x</b>", "pay": "$ paid_$", "t": "_x $^$"}
    X = pd.DataFrame(jobs[0]).drop(columns="town").rename(columns=names)
    X["<b>x</b>"] = X["<b>x</b>"].map({"clerk": "$_$", "nurse": "_y"})
    X["$__$"] = np.random.default_rng(1).normal(size=1000)
    y = np.where(np.random.default_rng(2).random(1000) < 0.5, "$^^$", "no")
    transport = SequentialTransport({"<b>x</b>": [], "$ paid_$": [], "$__$": []}, 0)
    cate = MutatisMutandisCATE(
        None, None, transport, treatment="_x $^$", pos_label="$^^$"
    )
    cate.fit(X, y)
    displays = [Display.from_estimator(cate, X) for Display in DISPLAYS]
    for Display in DISPLAYS[:3]:
        displays.append(Display.from_estimator(cate, X, features=[1, 3]))
    for display in displays:
        display.figure_.set_layout_engine("none")
        with mpl.rc_context({"svg.fonttype": "none"}):
            display.figure_.savefig(svg := io.StringIO(), format="svg")
        assert "paid_$" in svg.getvalue()
    legend = displays[1].ax_.get_legend()
    assert legend.get_texts()[0].get_text() == "control (_x $^$ = 0) at x"


def test_axes_are_the_callers_and_no_setting_changes(cate, study):
    before = dict(mpl.rcParams)
    figure, ax = plt.subplots()
    display = EffectDisplay.from_estimator(cate, study[0], features="a", ax=ax)
    assert (display.ax_, display.figure_) == (ax, figure)
    figure.draw_without_rendering()
    assert display.note_.get_window_extent().y0 > 0

    copy = pickle.loads(pickle.dumps(display))
    assert_true_effects(copy)
    assert copy.plot().figure_ is not figure

    display = OutcomeDisplay.from_estimator(cate, study[0], ax=plt.subplots()[1])
    axes = plt.subplots(3)[1]
    assert_array_equal(display.plot(ax=axes).ax_, axes)
    with pytest.raises(ValueError, match="3 panel"):
        display.plot(ax=axes[:2])
    assert dict(mpl.rcParams) == before


@pytest.mark.parametrize(
    ("Display", "options", "message"),
    [
        (EffectDisplay, {"features": "c"}, "not a column"),
        (EffectDisplay, {"features": "t"}, "includes the treatment"),
        (EffectDisplay, {"features": ["a", "b", "age"]}, "one column, or two"),
        (EffectDisplay, {"kind": "quantile"}, "one numeric column"),
        (EffectDisplay, {"kind": "sign", "features": "a"}, "two columns"),
        (EffectDisplay, {"pos_label": 0}, "reports one outcome"),
        (TransportDisplay, {"features": "age"}, "Only mediators"),
        (OutcomeDisplay, {"sample_weight": np.repeat([1, 0], 400)}, "both groups"),
    ],
)
def test_bad_options(cate, study, Display, options, message):
    with pytest.raises(ValueError, match=message):
        Display.from_estimator(cate, study[0], **options)


@pytest.mark.slow
def test_without_matplotlib_the_error_names_the_extra():
    code = (
        "import sys; sys.modules['matplotlib'] = None; import otcate.plot; "
        "print('imported'); otcate.plot.EffectDisplay.from_estimator(None, [[0]])"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout == "imported\n"
    assert "otcate[plot]" in run.stderr.splitlines()[-1]


def test_a_rounded_column_is_drawn_at_its_common_values():
    rng, t = np.random.default_rng(0), np.arange(4_000) % 2
    score = (2 * rng.normal(20 + 2 * t, 4)).round() / 2
    score[:20] += 1 / 3
    X = np.column_stack([score, t])
    transport = QuantileTransport(treatment=1).fit(X)
    (grid,) = TransportDisplay.from_estimator(transport, X).grid
    assert_allclose(np.diff(grid)[2:-2], 0.5)
