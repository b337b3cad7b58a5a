"""Paths through ordered mediators, controlled effects and the four-way split."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler

from benchmarks import paths as benchmark
from otcate import (
    DoseCATE,
    MutatisMutandisCATE,
    OneVsControl,
    average_effects,
    censored,
    cross_fit,
)
from otcate._study import _nuisances
from otcate.exceptions import OverlapWarning
from otcate.plot import MediationDisplay

TWO, THREE, ONE = benchmark.DESIGNS.values()
FOUR_PARTS = ["controlled_direct", "reference_interaction"]
FOUR_PARTS += ["mediated_interaction", "pure_indirect"]


def fit(design, n_rows=3_000, **options):
    cate = MutatisMutandisCATE(treatment="t", mediators=design.mediators)
    return cross_fit(cate, *design.draw(0, n_rows), n_repeats=1, **options)


def lines(table, *statistics):
    return table.to_frame().set_index("statistic").loc[list(statistics)]


def assert_near(found, truth):
    assert (np.abs(found.estimate - truth) < 3 * found.standard_error).all()


@pytest.fixture(scope="module")
def studies():
    return {len(design.paths): fit(design) for design in (ONE, TWO, THREE)}


@pytest.mark.parametrize("design", [ONE, TWO, THREE], ids=["one", "two", "three"])
@pytest.mark.parametrize("direct_at", ["control", "treated"])
def test_the_parts_are_near_the_truth_and_add_up(studies, design, direct_at):
    study, options = studies[len(design.paths)], {"direct_at": direct_at}
    table = study.average_effects(
        paths=design.paths, mediator_at=design.held, **options
    )
    truth = design.truth(direct_at, 200_000)
    assert_near(table.to_frame()[3 : 3 + len(truth)], truth)
    assert lines(table, "path").estimate.sum() == pytest.approx(table.estimate[2])
    plain = study.average_effects(**options)
    assert (
        lines(table, *plain.statistic)
        .drop(columns="mediator")
        .equals(lines(plain, *plain.statistic))
    )
    effect, controlled, share = lines(
        table, "effect", "controlled_direct", "proportion_eliminated"
    ).estimate
    assert share == pytest.approx(1 - controlled / effect)
    if design is ONE:
        assert lines(table, *FOUR_PARTS).estimate.sum() == pytest.approx(effect)


def test_in_a_chain_all_passes_through_the_first_mediator():
    rng = np.random.default_rng(0)
    t = np.arange(4_000) % 2
    first = rng.normal(t)
    X = pd.DataFrame({"t": t, "m1": first, "m2": rng.normal(first)})
    table = average_effects(
        MutatisMutandisCATE(treatment="t"),
        X,
        rng.normal(X.m2),
        paths=["m1", "m2"],
        n_repeats=1,
    )
    assert table.mediator[3:5].tolist() == ["m1", "m2"]
    assert_near(lines(table, "path"), [1, 0])


def test_one_block_is_the_indirect_part(studies):
    table = studies[2].average_effects(paths=[["b", "a"]])
    path, indirect = lines(table, "path", "indirect").to_numpy()
    assert path[0] == "b + a"
    assert_allclose(path[1:].astype(float), indirect[1:].astype(float))


def test_few_cells_give_the_g_formula():
    rng = np.random.default_rng(0)
    t = rng.random(20_000) < 0.4
    a = rng.random(20_000) < 0.3 + 0.4 * t
    b = rng.random(20_000) < 0.2 + 0.3 * t + 0.3 * a
    X, y = (
        pd.DataFrame({"t": t, "a": a, "b": b}) * 1,
        rng.normal(t + a + b * (1 + t + a)),
    )
    means = pd.Series(y).groupby([X.t, X.a, X.b]).mean().to_numpy().reshape(2, 2, 2)
    counts = X.value_counts().sort_index().to_numpy().reshape(2, 2, 2)
    of_a, of_b = (
        counts.sum(2) / counts.sum((1, 2))[:, None],
        counts / counts.sum(2)[..., None],
    )

    def mean(first, second, last):
        return of_a[first] @ (of_b[second] * means[last]).sum(axis=1)

    study = cross_fit(MutatisMutandisCATE(treatment="t"), X, y, n_repeats=1)
    for direct_at, regimes in [
        ("control", [(1, 1, 1), (0, 1, 1), (0, 0, 1)]),
        ("treated", [(0, 0, 0), (1, 0, 0), (1, 1, 0)]),
    ]:
        table = study.average_effects(
            paths=["a", "b"], mediator_at={"b": 1}, direct_at=direct_at
        )
        expected = np.abs(np.diff([mean(*regime) for regime in regimes]))
        assert_allclose(lines(table, "path").estimate, expected, atol=0.002)
    controlled = np.diff((of_a * means[..., 1]).sum(axis=1))
    assert_allclose(lines(table, "controlled_direct").estimate, controlled, atol=0.002)
    first = study.average_effects(paths=["a", "b"], mediator_at={"a": 0})
    free = np.diff((of_b * means).sum(axis=2)[:, 0])  # The later mediator responds.
    assert_allclose(lines(first, "controlled_direct").estimate, free, atol=0.002)


def test_a_controlled_effect_has_the_error_of_its_cells():
    rng, (t, sex) = np.random.default_rng(0), np.divmod(np.arange(4_000) % 4, 2)
    m = rng.random(4_000) < np.where(t == sex, 0.8, 0.3)
    X, y = pd.DataFrame({"t": t, "m": m, "sex": sex}), rng.normal(t + m + sex)
    cate = MutatisMutandisCATE(treatment="t", mediators=["m"])
    table = average_effects(cate, X, y, mediator_at={"m": True}, n_repeats=1)
    cells = pd.Series(y[m]).groupby([t[m], sex[m]])
    found = lines(table, "controlled_direct")
    assert_allclose(found.estimate, cells.mean() @ [-0.5, -0.5, 0.5, 0.5], atol=0.01)
    assert_allclose(found.standard_error, np.linalg.norm(cells.sem()) / 2, rtol=0.05)


def test_a_confounder_that_the_treatment_causes_is_no_exogenous_column():
    X, y = TWO.draw(1, 10_000)
    truth = TWO.truth("control", 200_000)[1:]

    def found(*mediators):
        cate = MutatisMutandisCATE(treatment="t", mediators=mediators)
        table = average_effects(
            cate, X, y, paths=mediators, mediator_at={"b": 0}, n_repeats=1
        )
        return table.to_frame().query("mediator == 'b'")[:2]

    assert_near(found("a", "b"), truth)
    assert found("b").high.iloc[1] < truth[1] - 0.2


@given(
    st.sampled_from(["ratio", "odds_ratio"]),
    st.sampled_from(["control", "treated"]),
    st.sampled_from(["all", "treated", "overlap"]),
)
def test_as_ratios_the_paths_multiply(studies, scale, direct_at, target):
    options = {"scale": scale, "direct_at": direct_at, "target": target}
    table = studies[3].average_effects(
        paths=THREE.paths, mediator_at={"d": 1}, **options
    )
    assert lines(table, "path").estimate.prod() == pytest.approx(table.estimate[2])
    assert lines(table, "controlled_direct").low.item() > 1


def test_ratios_have_no_four_way_split_and_say_so():
    X, y = ONE.draw(0, 1_000)
    cate = MutatisMutandisCATE(treatment="t", mediators="a")
    table = average_effects(
        cate, X, y + 5, mediator_at={"a": 0}, scale="ratio", n_repeats=1
    )
    assert {*FOUR_PARTS} & {*table.statistic} == {"controlled_direct"}
    assert "For the four-way split" in table.heading


def test_each_block_but_the_last_is_fitted_once(monkeypatch):
    study, calls, cross = fit(THREE, 600), [], _nuisances._cross_fit
    monkeypatch.setattr(_nuisances, "_cross_fit", lambda f: calls.append(1) or cross(f))
    first = study.average_effects(paths=THREE.paths)
    study.average_effects(paths=["a", ["c", "b"], "d"], direct_at="treated", by="sex")
    assert len(calls) == 2
    loaded = pickle.loads(pickle.dumps(study)).average_effects(paths=THREE.paths)
    assert_allclose(loaded.estimate, first.estimate)


def test_subgroups_and_levels():
    rng = np.random.default_rng(0)
    t, sex = rng.integers(3, size=4_000), np.arange(4_000) % 2
    a = rng.normal(0.4 * t)
    b = rng.random(4_000) < 0.3 + 0.2 * t
    X = pd.DataFrame({"t": t, "a": a, "b": b, "sex": sex})
    cate = OneVsControl(MutatisMutandisCATE(treatment="t", mediators=["a", "b"]))
    options = {"paths": ["a", "b"], "mediator_at": {"b": False}, "by": "sex"}
    table = average_effects(
        cate, X, rng.normal((1 + sex) * a + b), n_repeats=1, **options
    )
    found = lines(table, "path", "controlled_direct")
    slopes = np.where(
        found.mediator.eq("b") & (found.index == "path"), 0.2, 0.4 * (1 + found.sex)
    )
    assert_near(found, slopes * found.level)
    assert (found.band_low < found.low).all()
    assert "sex = 1: 2: path a" in MediationDisplay.from_result(table).values


@pytest.mark.slow
def test_weights_imputation_and_censoring():
    X, y = TWO.draw(2, 2_000)
    cate = MutatisMutandisCATE(treatment="t", mediators=["a", "b"])
    options = {"paths": ["a", "b"], "mediator_at": {"b": 0}}
    truth = TWO.truth("control", 200_000)
    gaps = X.assign(b=X.b.mask((y > 2) & (X.index % 3 == 0)))
    table = average_effects(cate, gaps, y, missing="impute", n_imputations=4, **options)
    assert_near(table.to_frame()[3:6], truth)
    assert (table.missing_information[3:6] > 0).all()
    is_kept = (y < 2) | (X.index % 2 == 0)
    weight = is_kept * (1 + (y >= 2))
    table = average_effects(cate, X, y, sample_weight=weight, n_repeats=1, **options)
    assert_near(table.to_frame()[3:6], truth)
    time, end = np.exp(-y / 3), np.random.default_rng(0).exponential(3, 2_000)
    full = average_effects(cate, X, time <= 0.6, n_repeats=1, **options)
    times, cate.horizon = censored(np.minimum(time, end), time <= end), 0.6
    table = average_effects(cate, X, times, n_repeats=1, **options)
    assert_near(table.to_frame()[3:6], full.estimate[3:6])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paths": ["a"]}, "`paths` lacks 'b'. List every mediator"),
        ({"paths": []}, "`paths` lacks 'a' and 'b'"),
        ({"paths": ["a", ["b", "a"]]}, "`paths` lists 'a' twice. Keep each"),
        ({"paths": [["a", "a"], "b"]}, "`paths` lists 'a' twice. Keep each"),
        ({"paths": ["a", "b", "w"]}, "'w', which is no mediator. If the treatment"),
        ({"paths": ["a", "c"]}, "'c', which is not a column"),
        ({"paths": {"a", "b"}}, "must be a list of the mediators in causal order"),
        ({"mediator_at": {"b": 0}}, "Give the causal order in `paths`"),
        ({"mediator_at": {"b": 0}, "paths": [["a", "b"]]}, "'b' as a block alone"),
        (
            {"mediator_at": {"a": 0}, "paths": ["a", "b"]},
            r"effect_curve.*another effect",
        ),
        (
            {"mediator_at": {"b": 2}, "paths": ["a", "b"]},
            "no row has. Choose one of 0 and 1",
        ),
        ({"mediator_at": {"w": 0}}, "'w', which is no mediator"),
        ({"mediator_at": {"a": 0, "b": 0}}, "must map one mediator"),
        ({"mediator_at": "b"}, "must map one mediator"),
    ],
)
def test_bad_arguments_name_the_cause_and_the_remedy(studies, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        studies[2].average_effects(**options)


def test_paths_need_groups_and_mediators():
    X, y = TWO.draw(0, 100)
    for cate, message in [
        (DoseCATE(treatment="w", mediators=["a"]), "`paths` needs a treatment with"),
        (MutatisMutandisCATE(treatment="t", mediators=[]), "this study has none"),
    ]:
        with pytest.raises(ValueError, match=message):
            average_effects(cate, X, y, paths=["a"])


@pytest.mark.parametrize("count", [9, 10])
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")
def test_a_value_needs_ten_rows_in_each_group(count):
    t = np.arange(200) % 2
    X = pd.DataFrame({"t": t, "m": np.arange(200) < np.where(t, 100, 2 * count)})
    y, cate = (
        np.random.default_rng(0).normal(size=200),
        MutatisMutandisCATE(treatment="t"),
    )
    study = cross_fit(cate, X, y, n_repeats=1)
    if count < 10:
        with pytest.raises(ValueError, match=r"control group \(0\) have that value: 9"):
            study.average_effects(mediator_at={"m": True})
    else:
        found = lines(
            study.average_effects(mediator_at={"m": True}), "controlled_direct"
        )
        gap = y[X.m & (t == 1)].mean() - y[X.m & (t == 0)].mean()
        assert found.estimate.item() == pytest.approx(gap, abs=0.15)


def test_a_value_that_some_people_never_have_warns():
    X, y = ONE.draw(0, 4_000)
    X["a"] = X.a.mask(X.t & (X.sex == 1) & (X.a == 0), 1)
    study = cross_fit(
        MutatisMutandisCATE(treatment="t", mediators="a"), X, y, n_repeats=1
    )
    with pytest.warns(OverlapWarning) as caught:
        study.average_effects(mediator_at={"a": 0}, direct_at="treated")
    messages = " ".join(str(one.message) for one in caught)
    assert "hardly ever have a = 0 in the treated group" in messages
    assert "the four-way split extrapolates" in messages


def test_the_forest_plot_has_the_numbers_and_a_log_axis(studies):
    table = studies[3].average_effects(paths=THREE.paths, scale="ratio")
    display = MediationDisplay.from_result(table)
    assert list(display.values)[2:] == ["indirect", "path a", "path b + c", "path d"]
    assert display.ax_.get_xscale() == "log"
    assert_allclose(display.artists_["points"].get_offsets()[:, 0], table.estimate[:6])
    ends = np.array(display.artists_["intervals"].get_segments())[:, :, 0]
    assert_allclose(ends.T, [table.low[:6], table.high[:6]])
    texts = [text.get_text() for text in display.ax_.child_axes[0].get_yticklabels()]
    numbers = texts[1].replace("(", "").replace(")", "").replace("to ", "").split()
    assert_allclose(np.array(numbers, float), [table.estimate[0], *ends[0]], atol=0.005)
    assert (
        MediationDisplay.from_result(studies[3].average_effects()).ax_.get_xscale()
        == "linear"
    )


def test_framing_and_compas_agree_with_the_references(data_dir):
    data = pd.read_csv(data_dir / "framing.csv.gz")
    X, order = (
        data[["treat", "p_harm", "emo", "age", "educ", "gender", "income"]],
        ["p_harm", "emo"],
    )
    study = cross_fit(
        MutatisMutandisCATE(treatment="treat", mediators=order),
        X,
        data.immigr,
        n_repeats=3,
    )
    for direct_at in "control", "treated":  # Products of least-squares slopes, from R.
        found = lines(
            study.average_effects(paths=order, direct_at=direct_at), "direct", "path"
        )
        assert (found.low < [0.218, 0.125, 0.074]).all()
        assert (found.high > [0.218, 0.125, 0.074]).all()
    X = pd.read_csv(data_dir / "compas.csv.gz")
    y, options = X.pop("is_recid"), {"target": "control", "direct_at": "treated"}
    table = average_effects(
        MutatisMutandisCATE(treatment="race"), X, y, n_repeats=1, **options
    )
    assert_allclose(table.estimate[1:3], [0.005, -0.091], atol=0.01)  # arXiv:2603.15182


def test_paths_are_right_beside_a_given_outcome_model():
    cate = MutatisMutandisCATE(LinearRegression(), treatment="t", mediators=["a", "b"])
    table = average_effects(cate, *TWO.draw(0, 2_000), paths=["a", "b"], n_repeats=1)
    assert_near(lines(table, "path"), TWO.truth("control", 200_000)[:2])


@pytest.mark.slow
@pytest.mark.study
def test_the_intervals_cover():
    name = next(iter(benchmark.DESIGNS))
    runs = np.array([benchmark.one_data_set(name, 2_000, seed) for seed in range(100)])
    assert runs[:, :, 2].mean(axis=0).min() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100)
    assert not any(benchmark.as_exogenous(seed)[1] for seed in range(3))


@pytest.mark.parametrize("direct_at", ["control", "treated"])
def test_the_parts_have_the_e_values_of_their_risk_ratios(studies, direct_at):
    report = studies[3].sensitivity(scale="ratio", direct_at=direct_at)
    ratios = lines(report.averages, "direct", "indirect")[["estimate", "low"]].clip(1)
    found = [
        [report.direct_e_value, report.direct_e_value_limit],
        [report.indirect_e_value, report.indirect_e_value_limit],
    ]
    assert_allclose(found, ratios + np.sqrt(ratios * (ratios - 1)))
    assert f"{report.indirect_e_value:.2f} for the indirect effect" in report.text
    assert studies[2].sensitivity().direct_e_value is None


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
@pytest.mark.parametrize("unread", [[], ["a", "b"]])
def test_the_splits_know_what_a_given_propensity_knows(unread):
    def with_wave(X, unread=()):
        X = X.drop(columns=list(unread), errors="ignore")
        return np.c_[X, np.sin(4 * (X.u + X.v - X.w))]

    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(size=(2_000, 3)), columns=[*"uvw"])
    wave = with_wave(X)[:, -1]
    t = 1.2 * wave + rng.logistic(size=2_000) > 0
    X = X.assign(t=t, a=rng.normal(t / 2), b=rng.integers(2, size=2_000))
    models = [
        make_pipeline(FunctionTransformer(with_wave, kw_args={"unread": names}), last)
        for names, last in [([], LinearRegression()), (unread, LogisticRegression())]
    ]
    cate = MutatisMutandisCATE(
        models[0], treatment="t", mediators=["a", "b"], propensity=models[1]
    )
    y = rng.normal(t + X.a + X.b + 2 * wave)
    table = average_effects(
        cate, X, y, paths=["a", "b"], mediator_at={"b": 0}, n_repeats=1
    )
    assert_near(table.to_frame()[:6], [1.5, 1, 0.5, 0.5, 0, 1.5])


@pytest.mark.parametrize("unit", [1, np.float32(0.1)])
def test_a_value_is_read_as_it_was_given(unit):
    rng = np.random.default_rng(0)
    t, level = np.arange(600) % 2, rng.integers(1, 4, 600)
    X = pd.DataFrame({"t": t, "m": np.float32(level) * unit})
    scaled = make_pipeline(MinMaxScaler(), MutatisMutandisCATE(treatment=0))
    study = cross_fit(scaled, X, rng.normal(t * level), n_repeats=1)
    table = study.average_effects(mediator_at={1: round(float(unit), 1)})
    assert_near(lines(table, "controlled_direct"), 1)
    with pytest.raises(ValueError, match="to <NA>, which no row has"):
        study.average_effects(mediator_at={1: pd.NA})
