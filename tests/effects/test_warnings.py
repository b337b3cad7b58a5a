import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor

from otcate import (
    IPWCATE,
    GaussianTransport,
    MatchingCATE,
    ModelAudit,
    MutatisMutandisCATE,
    QuantileTransport,
)
from otcate.exceptions import ConfoundingWarning, DataWarning, OverlapWarning

ROLES = {"treatment": "t", "mediators": ["m"]}
BLIND = {"transport": QuantileTransport(), **ROLES}  # It ignores the exogenous columns.
CATE = MutatisMutandisCATE(DummyRegressor(), **BLIND)
each_estimator = pytest.mark.parametrize(
    "estimator",
    [CATE, MatchingCATE(**ROLES), ModelAudit(lambda X: X["m"], **BLIND)],
    ids=lambda estimator: type(estimator).__name__,
)


def draw(n, seed=0, share=0.5):
    rng = np.random.default_rng(seed)
    return rng.random(n) < share, *rng.normal(size=(2, n))


def warnings_at_fit(estimator, X):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.fit(X, np.arange(len(X["t"])))
    return [(w.category, str(w.message)) for w in caught]


@pytest.mark.slow
@each_estimator
def test_an_imbalanced_column_gives_one_warning(estimator, frame):
    t, m, c = draw(4_000)
    X = frame({"t": t, "m": m, "c": c + 0.5 * t, "d": c[::-1] + 0.3 * t})
    [(category, message)] = warnings_at_fit(estimator, X)
    assert category is ConfoundingWarning
    gap = (c[t].mean() + 0.5 - c[~t].mean()) / np.sqrt((c[t].var() + c[~t].var()) / 2)
    assert f"'c' differs between the groups by {gap:.2f}" in message
    assert "propensity" in message


@each_estimator
def test_a_tie_that_differs_gives_one_warning(estimator):
    t, m, c = draw(4_000)
    [(_, message)] = warnings_at_fit(
        estimator, pd.DataFrame({"t": t, "m": m + t * c, "c": c})
    )
    assert "0.7" in message
    assert "SequentialTransport" in message


def test_an_imbalanced_category_is_named():
    t, m, c = draw(4_000)
    X = pd.DataFrame({"t": t, "m": m, "c": np.where(c + t > 1, "city", "farm")})
    [(_, message)] = warnings_at_fit(CATE, X)
    assert "'c' (level 'farm')" in message or "'c' (level 'city')" in message


@pytest.mark.study
@pytest.mark.slow
def test_no_warning_on_randomised_data():
    for seed in range(60):
        t, m, c = draw([30, 200, 2_000][seed % 3], seed, share=0.3)
        mediator = np.where(t, np.exp(m + c), m + c)
        X = pd.DataFrame({"t": t, "m": mediator, "c": c, "rare": c > 2, "one": 0.1})
        is_one_sided = len(set(t[c > 2])) == 1
        found = [category for category, _ in warnings_at_fit(CATE, X)]
        assert found == [OverlapWarning] * is_one_sided


@pytest.mark.slow
def test_no_warning_for_a_small_difference_on_a_million_rows():
    t, m, c = draw(1_000_000)
    X = pd.DataFrame({"t": t, "m": m + 0.03 * t * c, "c": c + 0.03 * t})
    assert warnings_at_fit(CATE, X) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        MutatisMutandisCATE(**ROLES),
        MatchingCATE(**ROLES),
        IPWCATE(features=["m"], treatment="t"),
    ],
)
def test_a_category_in_one_group_only(estimator, frame):
    t, m, c = draw(400)
    region = np.where(c > 0, "east", "west")
    region[np.flatnonzero(~t)[:2]] = "isle"
    X = frame({"t": t, "m": m, "region": region.tolist()})
    category, message = warnings_at_fit(estimator, X)[0]
    assert category is OverlapWarning
    assert "'region' has 'isle' only in the control group" in message
    with warnings.catch_warnings(action="ignore"):
        assert np.isfinite(estimator.predict(X)).all()


def test_a_confounder_that_differs_only_in_spread():
    t, m, c = draw(4_000)
    [(_, message)] = warnings_at_fit(
        CATE, pd.DataFrame({"t": t, "m": m, "c": c * (1 + t)})
    )
    assert "'c' (in its spread)" in message


@pytest.mark.parametrize(
    ("others", "lone", "n_rows"),
    [
        ([False], True, 2),
        ([0, 0, 0, np.nan], 1, 2),
        ([1, 2, 3], 4, 3),
        ([*range(7), *range(8, 20)], 7, 25),
    ],
)
def test_a_dummy_or_a_code_in_one_group_only(others, lone, n_rows):
    t, m, _ = draw(400)
    column = np.resize(others, 400)
    column[np.flatnonzero(~t)[:n_rows]] = lone
    found = warnings_at_fit(CATE, pd.DataFrame({"t": t, "m": m, "c": column}))
    assert f" {column[~t][0]} only in the control group" in found[0][1]


def test_the_thin_tail_of_a_count_is_no_category_and_a_dummy_has_no_range():
    t, m, _ = draw(400)
    count = np.random.default_rng(0).poisson(1, 400).clip(0, 4)
    count[np.flatnonzero(~t)[:3]] = 5
    X = pd.DataFrame({"t": t, "m": 1 * (m + 2 * t > 1), "c": count})
    audit = ModelAudit(lambda X: X["m"], **ROLES).fit(X)
    shift = X["m"][t].mean() - X["m"][~t].mean()
    assert audit.decompose(X).indirect.mean() == pytest.approx(shift, abs=0.03)


@pytest.mark.parametrize(
    ("visits", "advice"),
    [
        (lambda t, count: t * count, "Keep it in `mediators`.* direct_at='control'"),
        (lambda t, count: (1 - t) * count, "Keep it in .* direct_at='treated'"),
        (lambda t, count: 0 * count + 2.5, "the same in all rows"),
    ],
)
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_the_advice_for_a_constant_mediator(visits, advice):
    rng, t = np.random.default_rng(0), np.arange(400) % 2
    rows = np.column_stack([t, visits(t, rng.poisson(3, 400))])
    cate = MutatisMutandisCATE(transport=GaussianTransport(), treatment=0)
    with pytest.warns(DataWarning, match=advice):
        cate.fit(rows, rows[:, 1] + rng.normal(size=400))
