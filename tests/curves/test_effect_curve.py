"""`effect_curve` against the truth and the table, along each kind of column."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, ndtr
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from otcate import MutatisMutandisCATE, OneVsControl, cross_fit
from otcate.curves._basis import Basis
from otcate.curves._column import read_axis
from otcate.exceptions import DataWarning, OverlapWarning

N = 2_000
rng = np.random.default_rng(0)
w, e, noise, u = rng.normal(size=(4, N))
t = 1 * (rng.random(N) < expit(0.5 * w))
site = np.array(["b", "a", "c"])[np.arange(N) % 3]
X = pd.DataFrame({"t": t, "m": 0.5 * t + w + (1 + 0.5 * t) * e, "w": w, "site": site})
y = t + (1 + t) * X["m"] + w + noise
CATE = MutatisMutandisCATE(treatment="t", mediators=["m"])
PLAIN = MutatisMutandisCATE(treatment="t", mediators=[])
FIT = {"cv": 3, "n_repeats": 1}


@pytest.fixture(scope="module")
def study():
    return cross_fit(CATE, X, y, **FIT)


def assert_near(curve, truths, most_error):
    """The true curves must lie within four errors, and those must be small."""
    assert (np.abs(curve.estimate - np.ravel(truths)) < 4 * curve.standard_error).all()
    assert curve.standard_error.max() < most_error


@pytest.mark.parametrize("direct_at", ["control", "treated"])
def test_along_a_mediator_it_is_the_closed_form(study, direct_at):
    # Given an untreated value x, both w and e are x / 2 on average.
    x = np.array([-1.5, 0, 1.5])
    moved = 0.5 + x / 2 + 1.5 * x / 2
    effect, direct = 1 + 2 * moved - x, 1 + (x if direct_at == "control" else moved)
    curve = study.effect_curve("m", at=x, direct_at=direct_at)
    assert_near(curve, [effect, direct, effect - direct], 0.3)
    assert curve.flat_p_value < 1e-6


def test_along_a_confounder_it_is_the_closed_form(study):
    x = np.array([-1, 0, 1])
    assert_near(study.effect_curve("w", at=x), [2 + x, 1 + x, 1 + 0 * x], 0.35)


@pytest.mark.parametrize("target", ["treated", "control", "overlap"])
def test_along_the_only_confounder_the_target_does_not_matter(study, target):
    x = np.array([-1, 0, 1])
    curve = study.effect_curve("w", at=x, target=target)
    assert_near(curve, [2 + x, 1 + x, 1 + 0 * x], 0.35)


def test_along_labels_it_is_the_mean_of_the_scores(study):
    curve = study.effect_curve("site")
    assert list(curve.at[:3]) == ["a", "b", "c"]
    scores = pd.Series(study.scores("indirect")).groupby(site)
    assert_allclose(curve.estimate[6:], scores.mean())
    assert_allclose(curve.standard_error[6:], scores.sem(), rtol=0.01)
    assert curve.flat_p_value > 0.01
    assert_allclose(study.effect_curve("site", at=["c"]).estimate, curve.estimate[2::3])


@pytest.mark.parametrize(
    ("along", "target", "rows"), [("w", "all", t >= 0), ("m", "control", t == 0)]
)
def test_its_mean_over_the_rows_is_the_tables(study, along, target, rows):
    curve = study.effect_curve(along, at=X[along][rows], target=target)
    table = study.average_effects(target=target)
    assert_allclose(curve.estimate.reshape(3, -1).mean(axis=1), table.estimate[:3])


def test_the_table_has_the_common_form(study):
    curve = study.effect_curve("m")
    frame = curve.to_frame()
    assert list(frame) == [
        *("m", "statistic", "estimate", "standard_error", "low", "high", "p_value"),
        *("band_low", "band_high"),
    ]
    ends = frame[["band_low", "low", "estimate", "high", "band_high"]]
    assert (np.diff(ends, axis=1) > 0).all()
    effect, direct, indirect = curve.estimate.reshape(3, -1)
    assert_allclose(effect, direct + indirect)
    spans = X.groupby("t")["m"].quantile([0, 0.02, 0.98, 1]).unstack()
    assert spans[0].max() < curve.at.min() < spans[0.02].max()
    assert spans[0.98].min() < curve.at.max() < spans[1].min()
    assert len(repr(curve).splitlines()) < 35
    assert "m without treatment" in repr(curve)
    assert repr(pickle.loads(pickle.dumps(curve))) == repr(curve)
    assert curve.diagnostics.passed.all()


def test_the_band_of_independent_points_is_sidaks(study):
    curve = study.effect_curve("site", confidence_level=0.9)
    reach = (curve.band_high - curve.estimate) / curve.standard_error
    assert_allclose(reach, stats.norm.ppf((1 + 0.9 ** (1 / 3)) / 2), rtol=0.02)
    one = study.effect_curve("m", at=0)
    assert_allclose(one.band_high, one.high)


@pytest.mark.parametrize(
    ("along", "options", "error", "message"),
    [
        ("t", {}, ValueError, "is the treatment"),
        ("nobody", {}, ValueError, "not a column"),
        (["m", "w"], {}, TypeError, "one column"),
        ("m", {"at": []}, ValueError, "at least one"),
        ("m", {"at": [[1, 2]]}, ValueError, "flat list"),
        ("m", {"at": [np.nan]}, ValueError, "missing"),
        ("m", {"at": ["low"]}, ValueError, "`at`"),
        ("site", {"at": ["z"]}, ValueError, "'z', but the labels"),
        ("m", {"target": "some"}, ValueError, "`target`"),
    ],
)
def test_bad_questions_get_a_clear_error(study, along, options, error, message):
    with pytest.raises(error, match=message):
        study.effect_curve(along, **options)


def test_points_beyond_the_rows_draw_a_warning(study):
    with pytest.warns(OverlapWarning, match="1 of the 2 points .* Choose points from"):
        curve = study.effect_curve("m", at=[0, 30])
    assert "points outside (m)" in curve.heading


def test_a_mediator_without_an_order_has_no_curve():
    cate = MutatisMutandisCATE(treatment="t", mediators=["site"])
    study = cross_fit(cate, X[["t", "site"]][:300], noise[:300], **FIT)
    with pytest.raises(ValueError, match="3 labels in no order.* ordered dtype"):
        study.effect_curve("site")


@pytest.mark.parametrize(("n_treated", "is_shown"), [(4, False), (5, True)])
def test_a_label_needs_five_rows_in_each_group(n_treated, is_shown):
    group, labels = np.arange(200) % 2, np.repeat(["a", "b"], 100).astype(object)
    labels[: 2 * n_treated] = "rare"
    rows = pd.DataFrame({"t": group, "site": labels})
    curve = cross_fit(PLAIN, rows, noise[:200], **FIT).effect_curve("site")
    assert list(curve.statistic) == ["effect"] * (2 + is_shown)
    assert ("too few rows: 'rare'" in curve.heading) != is_shown


def test_a_value_that_one_group_lacks_does_not_bend_the_others():
    before = np.arange(N) % 4
    m = np.where(t, np.maximum(before, 1), before)
    rows = pd.DataFrame({"t": t, "m": m})
    study = cross_fit(CATE, rows, t + 5 * (m > 0) + noise, **FIT)
    with pytest.warns(OverlapWarning, match="overlap poorly"):
        curve = study.effect_curve("m")
    assert list(curve.at[:3]) == [1, 2, 3]
    assert_near(curve, [1] * 6 + [0] * 3, 0.3)
    assert curve.flat_p_value > 0.01


@pytest.fixture(scope="module")
def awkward():
    rows = {"t": t, "skewed": np.exp(1.5 * w), "modes": 20 * (u > 0) + e}
    rows |= {"even": np.arange(N) % 30, "hours": np.where(u > 0.7, 40, 40 + 5 * noise)}
    return cross_fit(PLAIN, pd.DataFrame(rows), noise[::-1], **FIT)


def test_the_default_points_lie_where_the_rows_do(awkward):
    skewed = awkward.effect_curve("skewed").at
    between = np.diff([0, *ndtr(np.log(skewed) / 1.5), 1])
    assert between.max() < 0.12
    assert max(between[0], between[-1]) < 0.03
    modes = awkward.effect_curve("modes").at
    assert (np.minimum(np.abs(modes), np.abs(modes - 20)) < 4).all()


@pytest.mark.parametrize(("along", "heaps"), [("even", []), ("hours", [40])])
def test_a_heap_must_stand_out(awkward, along, heaps):
    assert list(read_axis(awkward._fitter.study, along).apart) == heaps


@pytest.mark.slow
def test_a_pipeline_that_keeps_the_order_keeps_the_users_units():
    rows = pd.DataFrame({"t": t, "w": np.where(u > 2, np.nan, 10 + 2 * w), "e": e})
    steps = (
        SimpleImputer(),
        StandardScaler(),
        FunctionTransformer(
            lambda X: X.assign(e=X["e"].abs()), feature_names_out="one-to-one"
        ),
    )
    pipeline = make_pipeline(*steps, PLAIN).set_output(transform="pandas")
    study = cross_fit(pipeline, rows, t * w + noise, **FIT)
    assert_near(curve := study.effect_curve("w", at=[8, 12]), [-1, 1], 0.2)
    assert "Pipeline" not in curve.heading
    assert "that the Pipeline's steps give" in study.effect_curve("e").heading


KINDS = {
    "count": lambda t, w, e: stats.poisson.ppf(ndtr(e), np.exp(1 + 0.4 * t + 0.2 * w)),
    "floor": lambda t, w, e: np.maximum(0.7 * t + 0.5 * w + e, 0),
    "binary": lambda t, w, e: 0.7 * t + 0.5 * w + e > 0,
    "ordered": lambda t, w, e: np.digitize(0.7 * t + 0.5 * w + e, [-0.5, 0.5]),
}


@pytest.mark.parametrize(
    "kind",
    [
        "floor",
        *(pytest.param(k, marks=pytest.mark.slow) for k in KINDS if k != "floor"),
    ],
)
def test_a_tied_value_covers_an_interval_of_ranks(kind):
    mediator, many = KINDS[kind], np.random.default_rng(1).normal(size=(2, 200_000))
    before, after, m = 1.0 * mediator(0, *many), mediator(1, *many), mediator(t, w, e)
    outcome, at = t + 2 * m + w + noise / 2, [0, 1]
    shifts = [(after - before)[np.abs(before - x) <= 0.05 * x].mean() for x in at]
    if kind == "ordered":
        labels = ["none", "some", "all"]
        m, at = pd.Categorical.from_codes(m, labels, ordered=True), labels[:2]
    study = cross_fit(CATE, X[["t", "w"]].assign(m=m), outcome, **FIT)
    indirect = 2 * np.array(shifts)
    assert_near(study.effect_curve("m", at=at), [1 + indirect, [1, 1], indirect], 0.45)


def test_knots_are_added_only_where_the_curve_needs_them():
    x, rows = np.linspace(-1.5, 1.5, 13), X[["t", "w"]]
    wavy = cross_fit(PLAIN, rows, t * np.sin(4 * w) + noise / 2, **FIT)
    assert_near(curve := wavy.effect_curve("w", at=x), np.sin(4 * x), 0.2)
    straight = cross_fit(PLAIN, rows, t * w + noise / 2, **FIT).effect_curve("w", at=x)
    assert straight.standard_error.mean() < 0.7 * curve.standard_error.mean()


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
def test_a_jump_that_no_spline_follows_draws_a_warning():
    study = cross_fit(PLAIN, X[["t", "w"]], t * (w > 0.1) + noise / 100, **FIT)
    with pytest.warns(DataWarning, match="changes so sharply along 'w'"):
        study.effect_curve("w")


@given(
    knots=st.lists(st.integers(-50, 50), min_size=2, max_size=8, unique=True),
    slope=st.floats(-5, 5),
)
@settings(max_examples=20)
def test_a_basis_holds_every_line_and_adds_up_to_one(knots, slope):
    knots = np.sort(knots) / 7
    basis = Basis(np.array([99.0]), (knots, knots**0), 100, 2, knots)
    x = np.append(np.linspace(-0.2, 1.2, 30) * np.ptp(knots) + knots[0], 99)
    assert_allclose((1 + slope * basis.points) @ basis.at(x), 1 + slope * x, atol=1e-8)


@pytest.mark.slow
def test_units_and_containers_change_nothing(study):
    rows = pl.from_pandas(X.assign(m=1_000 * X["m"] + 5))
    other = cross_fit(CATE, rows, 1e4 - 10 * y.to_numpy(), **FIT)
    found, plain = (
        other.effect_curve("m", at=[5, 1_005]),
        study.effect_curve("m", at=[0, 1]),
    )
    assert_allclose(found.estimate, -10 * plain.estimate, rtol=1e-3)
    assert_allclose(found.standard_error, 10 * plain.standard_error, rtol=1e-3)


@pytest.mark.slow
def test_copies_in_a_cluster_add_no_precision(study):
    rows = np.arange(N).repeat(2)
    copied = cross_fit(CATE, X.iloc[rows], y.iloc[rows], clusters=rows, **FIT)
    for along in "m", "w":
        found, plain = (s.effect_curve(along, at=[0]) for s in (copied, study))
        assert_allclose(found.standard_error, plain.standard_error, rtol=0.15)


@pytest.mark.slow
def test_weights_undo_a_biased_sample():
    # Those with a high noise are undersampled among the treated alone.
    weight = np.where((t == 1) & (noise > 0), 4.0, 1.0)
    weight[(weight > 1) & (np.arange(N) % 4 > 0)] = 0
    cate = MutatisMutandisCATE(LinearRegression(), treatment="t", mediators=["m"])
    study = cross_fit(cate, X[["t", "m", "w"]], y, sample_weight=weight, **FIT)
    assert_near(study.effect_curve("m", at=[0]), [2, 1, 1], 0.25)
    kept = weight > 0
    biased = cross_fit(cate, X[["t", "m", "w"]][kept], y[kept], **FIT)
    assert biased.effect_curve("m", at=[0]).high[1] < 0.8


@pytest.mark.slow
@pytest.mark.study
def test_levels_and_classes_each_get_their_curves():
    dose = t * (1 + np.arange(N) % 2)
    rows = pd.DataFrame({"t": dose, "m": dose / 2 + e, "other": dose / 2 + u, "w": w})
    latent = (rows["m"] + rows["other"]) / 2 + noise
    classes = np.array(["low", "mid", "top"])[np.digitize(latent, [0, 1])]
    cate = MutatisMutandisCATE(treatment="t", control=0, mediators=["m", "other"])
    study = cross_fit(OneVsControl(cate), rows, classes, **FIT)
    curve = study.effect_curve("m", at=[0], direct_at="treated")
    assert_array_equal(curve.level, np.repeat([1, 2], 9))
    assert list(curve.outcome_class[:9:3]) == ["low", "mid", "top"]
    below = ndtr((np.array([-np.inf, 0, 1, np.inf]) - np.c_[[0, 0.5, 1]]) / 1.25**0.5)
    effects = np.diff(below[1:] - below[0]).ravel()
    assert_near(curve, np.transpose([effects, 0 * effects, effects]), 0.1)
    assert curve.flat_p_value.shape == study.heterogeneity().flat_p_value.shape == (6,)


@pytest.mark.slow
@pytest.mark.study
def test_quitting_smoking_has_a_narrow_interval():
    nhefs = pytest.importorskip("causaldata").nhefs.load_pandas().data
    people = nhefs.dropna(subset=["wt82_71", "sbp"])
    columns = ["qsmk", "wt82_71", "sex", "race", "age", "education", "exercise"]
    columns += ["active", "smokeintensity", "smokeyrs", "wt71"]
    cate = MutatisMutandisCATE(treatment="qsmk", mediators=["wt82_71"])
    study = cross_fit(cate, people[columns], people["sbp"])
    curve = study.effect_curve("wt82_71", at=range(-2, 7))
    assert (curve.high - curve.low)[:9].max() < 8


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_intervals_cover_and_need_the_maps_term(monkeypatch):
    def known_map(means, control, treated):
        before = np.concatenate([means[:, :1], means[:, :-1]], axis=1)
        steps = np.diff(control - treated, axis=0, prepend=0)
        return ((before + means) / 2 * steps).cumsum(axis=1)

    def coverage():
        curves = [study.effect_curve("m", at=[-1, 0, 1]) for study in studies]
        return np.mean([(c.low[:3] < 2.5) & (c.high[:3] > 2.5) for c in curves])

    studies = []
    for seed in range(100):
        w, e, noise, v = np.random.default_rng(seed).normal(size=(4, 600))
        t = 1 * (w / 3 + v > 0)
        rows = pd.DataFrame({"t": t, "m": 0.5 * t + w / 2 + e, "w": w})
        studies.append(
            cross_fit(CATE, rows, t + 3 * rows["m"] + w + noise, n_repeats=1)
        )
    assert coverage() > 0.95 - 2.5 * (0.95 * 0.05 / 200) ** 0.5
    monkeypatch.setattr("otcate.curves._mediator.map_term", known_map)
    assert coverage() < 0.88
