"""The cross-fitted averages of a shift, and the dose-response curve."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

from benchmarks import doses as benchmark
from benchmarks._doses import DESIGNS, roles
from otcate import DoseCATE, MutatisMutandisCATE, average_effects, cross_fit, plot, pool
from otcate._doses._odds import Odds
from otcate.exceptions import ConfoundingWarning, OverlapWarning

CATE = DoseCATE(treatment="dose", mediators=["m"])


def linear(n_rows=2_000, seed=0):
    """A row that moves has the direct effect 1 + sex, and the indirect effect 1."""
    rng = np.random.default_rng(seed)
    (w, noise, error), sex = rng.normal(size=(3, n_rows)), np.arange(n_rows) % 2
    dose = 10 * rng.beta(np.exp(w / 4), 1)
    X = pd.DataFrame({"dose": dose, "m": dose / 2 + w + noise, "w": w, "sex": sex})
    return X, (1 + sex) * dose + 2 * X.m + w + error


X, y = linear()
MOVES = X.dose + 1 <= X.dose.max()
TRUTH = np.array([(2 + X.sex) * MOVES, (1 + X.sex) * MOVES, MOVES])


@pytest.fixture(scope="module")
def study():
    return cross_fit(CATE, X, y, n_repeats=1)


def assert_near(result, truth, lines=slice(3), n_errors=3):
    gaps = np.abs(result.estimate[lines] - truth) / result.standard_error[lines]
    assert gaps.max() < n_errors


@pytest.mark.parametrize("direct_at", ["control", "treated"])
def test_the_averages_are_products_times_the_share_that_moves(study, direct_at):
    table = study.average_effects(direct_at=direct_at)
    assert_near(table, TRUTH.mean(axis=1))
    assert table.standard_error[:3].max() < 0.05
    assert table.estimate[4] == pytest.approx(y.mean())
    assert table.standard_error[4] == pytest.approx(y.sem(), rel=0.01)
    for k, name in enumerate(["effect", "direct", "indirect"]):
        scores = study.scores(name, direct_at=direct_at)
        assert scores.mean() == pytest.approx(table.estimate[k])
    assert f"Rows that stay, with no effect: {np.sum(~MOVES)}." in table.heading


def test_the_direct_part_is_taken_where_it_is_asked_for():
    design = replace(DESIGNS["normal"], mean=lambda p, d, m: d * m + p.base)
    rows, outcome, people = design.draw(0, 6_000)
    study = cross_fit(DoseCATE(**roles(design, rows)), rows, outcome, n_repeats=1)
    ends, found = (rows.dose.min(), rows.dose.max()), []
    for at in "control", "treated":
        table = study.average_effects(direct_at=at)
        assert_near(table, design.effects(people, rows.dose, ends, at).mean(axis=1))
        found.append(table.estimate[1])
    assert found[1] - found[0] == pytest.approx(0.5, abs=0.1)


def curved(name):
    """Return a design whose outcome no line fits, with its rows and its truth."""
    mean = DESIGNS[name].mean
    design = replace(
        DESIGNS[name],
        mean=lambda p, d, **x: mean(p, d, **x) + 3 * np.tanh(d - 2) + 0.3 * d * p.a,
    )
    rows, outcome, people = design.draw(1, 8_000)
    dose = rows.dose.to_numpy(float)
    truth = design.effects(people, dose, (dose.min(), dose.max())).mean(axis=1)
    return design, rows.assign(region=rows.region == "north"), outcome, truth


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
@pytest.mark.parametrize("name", ["skewed", "many zeros", "whole numbers"])
@pytest.mark.slow
def test_a_wrong_outcome_model_or_a_wrong_ratio_is_corrected(name, monkeypatch):
    design, rows, outcome, truth = curved(name)

    def table(model):
        cate = DoseCATE(model, **roles(design, rows))
        return average_effects(cate, rows, outcome, n_repeats=1)

    assert_near(table(LinearRegression()), truth)
    assert_near(table(DummyRegressor()), truth)
    monkeypatch.setattr(Odds, "at", lambda self, model, rows: np.ones((2, len(rows))))
    assert_allclose(table(None).estimate[:3], truth, atol=0.03)
    assert (
        np.abs(table(DummyRegressor()).estimate[:3] - truth).max() > 0.1
    )  # Both wrong.


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
@pytest.mark.slow
def test_the_ratio_of_a_count_is_learned_from_all_its_rows():
    rng = np.random.default_rng(0)
    w = rng.uniform(-1, 1, 50_000)
    dose = rng.poisson(np.exp(1 + 0.3 * w))
    cate = DoseCATE(LinearRegression(), treatment=0, mediators=[], shift=1)
    outcome = 3 * np.tanh(dose - 3) + rng.normal(w, 0.1)
    table = average_effects(cate, np.c_[dose, w], outcome, n_repeats=1)
    assert_near(table, [3 * np.mean(np.tanh(dose - 2) - np.tanh(dose - 3))], [0])


def test_subgroups_and_curves_follow_an_exogenous_column(study):
    table = study.average_effects(by="sex")
    expected = np.r_[TRUTH[:, X.sex == 0].mean(1), TRUTH[:, X.sex == 1].mean(1)]
    assert_near(table, expected, [0, 1, 2, 6, 7, 8])
    assert table.subgroup_direct_p_value < 1e-6 < table.subgroup_indirect_p_value
    assert_allclose(
        study.effect_curve("sex").estimate[:2], table.estimate[[0, 6]], 0.02
    )
    curve = study.effect_curve("w", at=[-1, 1])
    assert_near(curve, 2.5 * 0.9 ** np.exp(np.array([-1, 1]) / 4), slice(2))
    assert "dose + 1" in plot.EffectDisplay.from_result(curve).note_.get_text()
    assert study.heterogeneity().flat_p_value < 1e-4


def test_a_vector_in_by_that_goes_with_the_dose_warns(study):
    study.average_effects(by=np.arange(len(X)) % 3)
    with pytest.warns(ConfoundingWarning, match="the doses differ"):
        study.average_effects(by=X.dose > 5)


def test_the_dose_response_curve_is_free_of_confounding():
    design = DESIGNS["many zeros"]
    rows, outcome, people = design.draw(0, 6_000)
    study = cross_fit(DoseCATE(**roles(design, rows)), rows, outcome, n_repeats=1)
    curve = study.dose_response()
    truth = np.array(
        [design.outcome(people, np.full(6_000, d)).mean() for d in curve.at]
    )
    assert ((curve.band_low < truth) & (truth < curve.band_high)).all()
    assert curve.at[0] == 0
    assert outcome[rows.dose == 0].mean() < curve.band_low[0] - 0.2
    assert curve.flat_p_value < 1e-6
    table = curve.to_frame()
    assert table.columns[0] == "dose"
    assert {*table.statistic} == {"outcome"}
    assert table.p_value.isna().all()
    display = plot.EffectDisplay.from_result(curve)
    assert_allclose(display.values["outcome"], curve.estimate)
    assert display.ax_.get_ylabel() == "mean outcome"


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
@pytest.mark.slow
def test_the_curve_is_right_with_a_wrong_outcome_model():
    design, rows, outcome, _ = curved("skewed")
    people, at = design.draw(1, 8_000)[2], [1, 2, 3]
    cate = DoseCATE(DummyRegressor(), shift=0.5, treatment="dose", mediators=[])
    curve = cross_fit(cate, rows.drop(columns="m"), outcome, n_repeats=1).dose_response(
        at=at
    )
    assert_near(curve, [design.outcome(people, np.full(8_000, d)).mean() for d in at])


def test_the_curve_of_few_doses_is_the_standardised_mean():
    rng = np.random.default_rng(0)
    sex = np.arange(3_000) % 2
    rows = pd.DataFrame({"dose": rng.binomial(3, 0.35 + 0.3 * sex), "sex": sex})
    outcome = np.sin(2 * rows.dose) * (1 + sex) + rng.normal(size=3_000)
    study = cross_fit(DoseCATE(treatment="dose", mediators=[]), rows, outcome)
    curve, cells = study.dose_response(), outcome.groupby([rows.dose, sex])
    assert curve.at.tolist() == [0, 1, 2, 3]
    assert_allclose(curve.estimate, cells.mean().unstack().mean(axis=1), atol=0.015)
    gaps = np.sin(2 * curve.at) / 2
    variance = (cells.sem().unstack() ** 2).sum(axis=1) / 4 + gaps**2 / 3_000
    assert_allclose(curve.standard_error, variance**0.5, rtol=0.12)


def test_the_error_of_the_curve_counts_who_happens_to_be_in_the_sample():
    rng = np.random.default_rng(0)
    w = rng.uniform(-1, 1, 2_000)
    dose = rng.normal(w / 2)
    # With so little noise, the curve is the dose plus the sample's mean of 5 w.
    outcome, at = rng.normal(dose + 5 * w, 0.1), np.array([-1, 0, 1])
    cate = DoseCATE(shift=0.1, treatment=0, mediators=[])
    curve = cross_fit(cate, np.c_[dose, w], outcome, n_repeats=1).dose_response(at=at)
    assert_allclose(curve.estimate, at + 5 * w.mean(), atol=0.02)
    assert_allclose(curve.standard_error, 5 * w.std() / 2_000**0.5, rtol=0.05)


def test_doses_that_some_people_never_get_are_left_out_or_warned_of():
    rng = np.random.default_rng(0)
    w = rng.uniform(size=2_000)
    rows = pd.DataFrame({"dose": w + 3 * rng.random(2_000), "w": w})
    cate = DoseCATE(shift=0.1, treatment="dose", mediators=[])
    study = cross_fit(cate, rows, rng.normal(rows.dose + w), n_repeats=1)
    curve = study.dose_response()
    assert 0.7 < curve.at.min() < 1.1 < 2.9 < curve.at.max() < 3.3
    assert "Not shown" in curve.heading
    with pytest.warns(OverlapWarning, match=r"is 0.5, up to [45]\d% of the rows"):
        study.dose_response(at=[0.5, 2])
    with pytest.warns(OverlapWarning, match="is 9, up to 100%"):
        study.dose_response(at=9)


@pytest.mark.parametrize("spread", [0, 1])
def test_a_hole_among_the_doses_warns(spread):
    rng = np.random.default_rng(0)
    dose = 10 * (np.arange(900) % 3) + spread * rng.uniform(-1, 1, 900)
    cate = DoseCATE(shift=10, treatment=0, mediators=[])
    study = cross_fit(cate, dose[:, None], rng.normal(dose), n_repeats=1)
    assert_near(study.dose_response(at=[0, 10, 20]), [0, 10, 20])
    with pytest.warns(OverlapWarning, match="is 5, up to 100%"):
        study.dose_response(at=[0, 5])


@pytest.mark.parametrize("digits", [0, 9])
def test_a_tiny_shift_is_as_precise_as_a_short_one(digits):
    rows = X.assign(dose=(5 * X.dose).round(digits)).drop(columns="m")
    outcome = rows.dose / 10 + np.random.default_rng(0).normal(X.w)
    errors = []
    for shift in 1e-4, 1:
        cate = DoseCATE(shift=shift, treatment="dose", mediators=[])
        table = average_effects(cate, rows, outcome, n_repeats=1)
        assert_near(table, shift / 10 * np.mean(rows.dose + shift <= 50), [0])
        errors.append(table.standard_error[0] / shift)
    assert errors[0] < 4 * errors[1]


@pytest.mark.slow
def test_a_far_row_does_not_blow_up_the_error_of_an_imputed_curve():
    rng = np.random.default_rng(18)
    w = rng.normal(size=600)
    dose = np.r_[-3.6, -3.3, rng.normal(w / 2)[2:]]
    rows = pd.DataFrame({"dose": dose, "m": rng.normal(size=600), "w": w})
    outcome = rng.normal(dose + w)
    whole = cross_fit(CATE, rows, outcome, n_repeats=1)
    rows.loc[:9, "m"] = np.nan
    imputed = cross_fit(CATE, rows, outcome, missing="impute", n_imputations=8)
    errors = (one.dose_response(at=[-1, 1]).standard_error for one in (imputed, whole))
    assert_allclose(*errors, rtol=0.3)


def test_a_shift_of_zero_gives_zeros():
    cate = DoseCATE(shift=0, treatment="dose", mediators=["m"])
    table = average_effects(cate, X[:300], y[:300], n_repeats=1)
    assert not table.estimate[:3].any()
    assert (table.p_value[:3] == 1).all()


@pytest.mark.slow
def test_classes_and_ratios():
    labels = np.digitize(y + 6 * X.w[::-1].to_numpy(), [8, 17]).astype(str)
    study = cross_fit(CATE, X, labels, n_repeats=1)
    table = study.average_effects().to_frame().set_index("statistic")
    assert table.estimate["effect"].sum() == pytest.approx(0, abs=1e-3)
    curve = study.dose_response(at=[2, 8]).to_frame()
    assert_allclose(curve.groupby("dose").estimate.sum(), 1, atol=0.01)
    ratios = study.average_effects(scale="ratio").to_frame().set_index("statistic")
    expected = (
        table.estimate["outcome_treated"].array
        / table.estimate["outcome_control"].array
    )
    assert_allclose(ratios.estimate["effect"], expected)


@pytest.mark.slow
def test_weights_counts_and_clusters(study):
    weighted = average_effects(CATE, X, y, sample_weight=1 + 9 * X.sex, n_repeats=1)
    assert_near(weighted, np.average(TRUTH, 1, 1 + 9 * X.sex))
    twice, plain = np.arange(1_000).repeat(2), study.average_effects()
    counted, repeated, clustered = (
        cross_fit(CATE, *data, n_repeats=1, **design)
        for data, design in [
            (
                (X[:1_000], y[:1_000]),
                {"sample_weight": [2] * 1_000, "weight_type": "frequency"},
            ),
            ((X.iloc[twice], y.iloc[twice]), {}),
            ((X.iloc[twice], y.iloc[twice]), {"clusters": twice}),
        ]
    )
    for ask in lambda s: s.average_effects(), lambda s: s.dose_response(at=5):
        assert_allclose(ask(counted).estimate, ask(repeated).estimate)
        growth = ask(clustered).standard_error[0] / ask(repeated).standard_error[0]
        assert growth == pytest.approx(2**0.5, rel=0.2)
    assert plain.estimate[0] < weighted.estimate[0] - 0.2


@pytest.mark.slow
def test_missing_mediators_are_imputed_given_the_dose(study):
    rows = X.assign(m=X.m.mask((y > y.median()) & (X.index % 3 == 0)))
    imputed = cross_fit(CATE, rows, y, missing="impute", n_imputations=3)
    table = imputed.average_effects()
    assert_near(table, TRUTH.mean(axis=1))
    assert table.missing_information[1] > 0
    curves = (one.dose_response(at=[2, 8]).estimate for one in (imputed, study))
    assert_allclose(*curves, atol=0.2)
    with pytest.raises(ValueError, match="must have no missing value"):
        cross_fit(CATE, rows.assign(dose=X.dose.mask(X.index < 5)), y, missing="impute")


def test_pool_refuses_other_doses_and_shifts():
    def fit(shift, dose):
        cate = DoseCATE(shift=shift, treatment="dose", mediators=[])
        return cross_fit(cate, X[:200].assign(dose=dose), y[:200], n_repeats=1)

    first = fit(1, X.dose)
    with pytest.raises(ValueError, match="differ in the shift"):
        pool([first, fit(0.5, X.dose)])
    with pytest.raises(ValueError, match="differ in the treatment of some rows"):
        pool([first, fit(1, X.dose.mask(X.index == 0, 5))])


def test_no_answer_depends_on_a_pickle_a_vector_or_the_order(study):
    first = study.dose_response(at=[2, 8]).estimate
    cate = DoseCATE(mediators=["m"])
    other = cross_fit(cate, X.drop(columns="dose"), y, treatment=X.dose, n_repeats=1)
    for one in other, pickle.loads(pickle.dumps(study)):
        assert_allclose(
            one.average_effects().estimate, study.average_effects().estimate
        )
        assert_allclose(one.dose_response(at=[2, 8]).estimate, first)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.average_effects(target="treated"), "target='treated' needs a"),
        (lambda s: s.effect_curve("w", target="overlap"), "target='overlap' needs a"),
        (lambda s: s.effect_curve("m"), "along the mediator 'm' needs a"),
        (lambda s: s.effect_curve("dose"), "ask for `dose_response`"),
        (lambda s: s.average_effects(by="dose"), "is the treatment"),
        (lambda s: s.distribution_effects(), "`distribution_effects` needs a"),
        (lambda s: s.sensitivity(), "sensitivity to confounding needs a"),
    ],
)
def test_questions_about_groups_are_refused(study, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(study)


def test_groups_have_no_dose_response():
    cate = MutatisMutandisCATE(treatment="sex", mediators=[])
    study = cross_fit(cate, X[["sex", "w"]][:200], y[:200], n_repeats=1)
    with pytest.raises(ValueError, match="needs a study of a DoseCATE"):
        study.dose_response()


@pytest.mark.slow
def test_ten_cigarettes_fewer_agree_with_r():
    data = pytest.importorskip("causaldata").nhefs.load_pandas().data
    data = data.dropna(subset=["wt82_71", "sbp"])
    others = "sex race age education smokeintensity smokeyrs exercise active wt71"
    rows = data[["smkintensity82_71", "wt82_71", *others.split()]]
    cate = DoseCATE(shift=-10, treatment="smkintensity82_71", mediators=["wt82_71"])
    # A quarter of these people have quit, and so cannot smoke any less.
    with pytest.warns(OverlapWarning, match=r"takes [12]\d% of the rows"):
        table = average_effects(cate, rows, data.sbp)
    with pytest.warns(OverlapWarning, match=r"takes [12]\d% of the rows"):
        cate.fit(rows, data.sbp)
    # R's `mediate`, with linear models, gives 0.21 (0.10 to 0.33).
    assert 0.10 < table.estimate[2] < 0.33
    assert 0.10 < cate.decompose(rows).indirect.mean() < 0.33


@pytest.mark.slow
@pytest.mark.study
def test_the_intervals_cover():
    runs = [benchmark.one_data_set("many zeros", 1_000, seed) for seed in range(100)]
    covers = np.mean([run["covers"] for run in runs], axis=0)
    assert covers.min() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100)
    assert np.mean([run["warns"] for run in runs]) < 0.05
