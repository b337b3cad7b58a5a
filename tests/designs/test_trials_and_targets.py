"""Known chances of treatment, the overlap as a target, and a vector as `by`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

from benchmarks.designs import poor_overlap
from otcate import (
    GaussianTransport,
    MutatisMutandisCATE,
    OneVsControl,
    average_effects,
    bootstrap,
    cross_fit,
)
from otcate.exceptions import ConfoundingWarning, OverlapWarning

N = 4_000
rng = np.random.default_rng(0)
block, (w, noise, error) = np.arange(N) % 2, rng.normal(size=(3, N))
chance = 0.2 + 0.6 * block
t = rng.random(N) < chance
X = pd.DataFrame({"t": t, "m": t + block + noise, "w": w, "chance": chance})
y = t + X.m + w + 2 * block + error
FIT = {"cv": 2, "n_repeats": 1}


def make(estimator=None, **options):
    roles = {"treatment": "t", "mediators": ["m"], "propensity": "chance"}
    return MutatisMutandisCATE(estimator, **roles | options)


def test_known_chances_remove_confounding_that_no_column_shows():
    study = cross_fit(make(), X, y, **FIT)
    table = study.average_effects()
    assert (np.abs(table.estimate[:3] - [2, 1, 1]) < 3 * table.standard_error[:3]).all()
    assert (
        "Adjusted for: w.\nThe chance of treatment is known: in chance."
        in table.heading
    )
    curve = study.effect_curve("m", at=[0, 1])
    assert (np.abs(curve.estimate[:2] - 2) < 3 * curve.standard_error[:2]).all()
    assert average_effects(make(propensity=None), X.iloc[:, :3], y, **FIT).low[0] > 3
    with pytest.raises(ValueError, match="is the known `propensity`"):
        study.effect_curve("chance")


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
def test_without_an_outcome_model_it_is_the_weighted_gap():
    cate = make(DummyRegressor(strategy="constant", constant=0), mediators=[])
    table = average_effects(cate, X[["t", "w", "chance"]], y, **FIT)
    gap = np.average(y, 0, t / chance) - np.average(y, 0, ~t / (1 - chance))
    assert table.estimate[0] == pytest.approx(gap)


def test_the_column_has_no_other_role_in_fit():
    y = t + X.m + w + error
    cate = make(LinearRegression(), mediators=None).fit(X, y)
    assert cate.mediators_ == ["m", "w"]
    assert cate.control_estimator_.feature_names_in_.tolist() == ["m", "w"]
    result = bootstrap(
        pickle.loads(pickle.dumps(cate)), X, y, n_resamples=20, random_state=0
    )
    assert abs(result.estimate - 2) < 3 * result.standard_error < 0.5


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("transport", [None, GaussianTransport()])
def test_the_rows_effects_are_adjusted_for_the_known_chances(transport):
    cate, frame = make(transport=transport), X.drop(columns="w")
    found = bootstrap(cate, frame, y, n_resamples=2, random_state=0)
    assert found.estimate == pytest.approx(2, abs=0.25)
    assert found.estimate == pytest.approx(
        cate.fit(frame, y).quantile_effect(0.5), abs=0.4
    )


def test_a_constant_chance_changes_no_fit_and_suits_equal_arms():
    frame = X.iloc[:, :3].assign(t=np.arange(N) // 2 % 2)
    fits = (make(LinearRegression(), propensity=p).fit(frame, y) for p in (0.5, None))
    assert_allclose(*(cate.predict(frame[:9]) for cate in fits))
    arms = frame.assign(t=np.arange(N) % 3)
    study = cross_fit(OneVsControl(make(propensity=0.5)), arms, y, **FIT)
    assert "treatment  confounders" not in repr(study)
    assert study.average_effects().no_effect_p_value > 0.01


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"propensity": 1.5}, "between 0 and 1, such as 0.5; got 1.5"),
        ({"propensity": "w"}, "`propensity` column 'w' is a known chance"),
        ({"propensity": "p"}, "`propensity` names 'p'"),
        ({"mediators": ["m", "chance"]}, "both name column 'chance'"),
    ],
)
def test_bad_chances_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        cross_fit(make(**options), X, y)


def test_the_chances_of_the_wrong_group_draw_a_warning():
    with pytest.warns(ConfoundingWarning, match="gives a chance of") as caught:
        cross_fit(make(), X.assign(chance=1 - chance), y, **FIT)
    assert any("of the rows are treated" in str(one.message) for one in caught)


def test_the_overlap_has_its_own_effect_and_is_named_by_the_warning():
    frame, outcome, _, truth = poor_overlap(np.random.default_rng(0))
    study = cross_fit(make(propensity=None), frame, outcome, n_repeats=1)
    table = study.average_effects(target="overlap")
    assert ((table.low[:3] < truth) & (truth < table.high[:3])).all()
    assert table.low[0] > 1.5  # Over all rows, the effect is 1.
    with pytest.warns(OverlapWarning, match='target="overlap"'):
        study.average_effects()
    with pytest.raises(ValueError, match="Ask `average_effects`"):
        bootstrap(make(propensity=None), frame, outcome, target="overlap")


def test_the_overlap_of_three_levels_has_harmonic_weights():
    rng = np.random.default_rng(1)
    old = rng.integers(2, size=30_000)
    chances = np.array([[0.4, 0.3, 0.3], [0.8, 0.15, 0.05]])
    level = (rng.random(30_000)[:, None] > chances.cumsum(axis=1)[old]).sum(axis=1)
    cate = OneVsControl(make(propensity=None, mediators=[]))
    outcome = 4 * old * (level > 0) + rng.normal(size=30_000)
    frame = pd.DataFrame({"t": level, "old": old})
    table = average_effects(cate, frame, outcome, target="overlap", **FIT)
    weights = 1 / (1 / chances).sum(axis=1)
    assert_allclose(table.estimate[[0, 3]], 4 * weights[1] / weights.sum(), atol=0.1)


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
def test_each_level_is_weighted_to_the_treated_of_all_levels():
    rng = np.random.default_rng(0)
    old = rng.integers(2, size=6_000)
    chances = np.array([[0.4, 0.5, 0.1], [0.2, 0.2, 0.6]])
    level = (rng.random(6_000)[:, None] > chances.cumsum(axis=1)[old]).sum(axis=1)
    frame = pd.DataFrame({"t": level, "old": old})
    outcome = pd.Series(rng.normal(2 * old * level))
    # Without an outcome model, the weights alone must do it.
    cate = OneVsControl(make(DummyRegressor(), propensity=None, mediators=[]))
    table = average_effects(cate, frame, outcome, target="treated", **FIT)
    cells = outcome.groupby([level, old]).mean().unstack().to_numpy()
    means = cells[:, old[level > 0]].mean(axis=1)
    assert_allclose(table.estimate[[0, 3]], means[1:] - means[0], atol=0.08)


@pytest.mark.slow
def test_the_seed_hardly_moves_the_overlap_of_lalondes_rows(data_dir):
    data = pd.read_csv(data_dir / "lalonde.csv.gz")
    cate = MutatisMutandisCATE(treatment="treat", mediators=[])
    rows = data.drop(columns=["re78", "sample"]), data.re78
    tables = [
        average_effects(cate, *rows, target="overlap", random_state=k) for k in range(4)
    ]
    assert np.ptp([one.estimate[0] for one in tables]) < tables[0].standard_error[0] / 5
    assert tables[0].low[0] < 1_794 < tables[0].high[0]  # The experiment's.


def test_a_vector_gives_the_subgroups_of_the_column_and_each_part_is_tested():
    rng = np.random.default_rng(2)
    sex, t = rng.integers(2, size=N), rng.random(N) < expit(w)
    frame = pd.DataFrame({"t": t, "m": t * (1 + sex) + noise, "w": w, "sex": sex})
    outcome, weight = t + frame.m + w + error, 1 * (frame.index > 9)
    study = cross_fit(
        make(propensity=None), frame, outcome, sample_weight=weight, **FIT
    )
    table = study.average_effects(by="sex")
    vector = study.average_effects(by=frame.sex.where(weight > 0))
    assert vector.by == "sex"
    assert_allclose(vector.standard_error, table.standard_error)
    assert_allclose(study.average_effects(by=list(sex)).estimate, table.estimate)
    assert table.subgroup_indirect_p_value < 1e-6
    assert table.subgroup_direct_p_value > 0.01
    with pytest.warns(ConfoundingWarning, match="`by` is a confounder"):
        study.average_effects(by=rng.random(N) < 0.4 + 0.2 * t)
    with pytest.raises(TypeError, match="one label for each row"):
        study.average_effects(by=["sex", "w"])
