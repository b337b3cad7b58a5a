"""Codes for "unknown" are named wherever they stand; skewed columns are not."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from otcate import (
    IPWCATE,
    ConditionalTransport,
    GaussianTransport,
    MatchingCATE,
    ModelAudit,
    MutatisMutandisCATE,
    OTCouplingTransport,
    QuantileTransport,
    SequentialTransport,
)
from otcate._utils._far import far_values
from otcate.exceptions import DataWarning

rng = np.random.default_rng(0)
ROLES = {"treatment": "t", "mediators": ["m"]}
DATA = pd.DataFrame(
    {
        "t": np.arange(200) % 2,
        "m": rng.normal(size=200),
        "age": rng.uniform(20, 80, 200),
        "y": rng.normal(size=200),
    }
)
CATE = MutatisMutandisCATE(LinearRegression(), transport=QuantileTransport(), **ROLES)
USES = [
    (CATE, ["m", "age", "y"]),
    (MutatisMutandisCATE(treatment="t", mediators=[]), ["age", "y"]),
    (ModelAudit(lambda X: X["m"], **ROLES), ["m", "age"]),
    (IPWCATE(smoother=DummyRegressor(), treatment="t"), ["age", "y"]),
    (MatchingCATE(**ROLES), ["m", "age", "y"]),
    (ConditionalTransport(**ROLES), ["m", "age"]),
    (SequentialTransport(**ROLES), ["age"]),
    (GaussianTransport(**ROLES), ["m"]),
    (OTCouplingTransport(**ROLES), ["m"]),
]


def fit(estimator, data, **weights):
    return clone(estimator).fit(data.drop(columns="y"), data["y"], **weights)


def coded(column, code):
    return DATA.assign(**{column: np.r_[code, code, DATA[column][2:]]})


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
@pytest.mark.parametrize(
    ("estimator", "column"), [(e, c) for e, columns in USES for c in columns]
)
def test_every_estimator_names_the_column_and_the_value(estimator, column):
    with pytest.warns(DataWarning, match=f"{column}'? has -99 in 2 rows"):
        fit(estimator, coded(column, -99))


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
def test_a_code_that_counts_as_the_negative_class():
    cate = clone(CATE).set_params(estimator=LogisticRegression(), pos_label=1)
    with pytest.warns(DataWarning, match="y has 9 in 2 rows"):
        fit(cate, DATA.assign(y=np.r_[9, 9, DATA["y"][2:] > 0]))


def test_a_code_that_cannot_matter_draws_no_warning():
    fit(CATE, coded("age", 999), sample_weight=np.arange(200) > 1)
    fit(QuantileTransport(**ROLES), coded("age", 999))


@pytest.mark.parametrize("n_coded", [1, 25, 150])
@pytest.mark.parametrize(
    ("x", "codes"),
    [
        (rng.integers(20, 80, 500), [-99, 999, 9999, 999_999_999]),
        (rng.random(500) < 0.8, [9, -99, 999]),
        (rng.random(500) < 0.01, [9, 99]),
        (rng.integers(1, 6, 500), [9, -9, 98]),
        (rng.normal(3_300, 550, 500), [-99, 9999]),
        (rng.lognormal(10, 1, 500), [-99, 999_999_999]),
    ],
)
def test_the_codes_and_only_they_are_found(x, codes, n_coded):
    for code in codes:
        found = far_values(np.r_[np.full(n_coded, 1.0 * code), x[n_coded:]])
        assert found.tolist() == [code] * n_coded


def test_a_far_value_need_not_look_like_a_code():
    mostly_ones = 1.0 * (np.arange(100) % 5 > 0)
    assert far_values(np.r_[mostly_ones, 500]).tolist() == [500]


def test_skewed_columns_have_none():
    rng, alarms = np.random.default_rng(1), []
    for n in [50, 500] * 50:
        income = rng.lognormal(10, 1.5, n).round()
        zeros = income * (rng.random(n) < 0.3)
        for x in (income, zeros, rng.pareto(1.5, n), rng.geometric(0.5, n)):
            alarms.append(len(far_values(1.0 * x)) > 0)
    assert np.mean(alarms) < 0.01


def test_the_raw_births_have_their_codes_and_the_tidy_ones_none(data_dir, births):
    raw = pd.read_csv(data_dir / "natality2013_territories_rawcodes.csv.gz")
    for column, code in {"dbwt": 9999, "combgest": 99, "dmeth_rec": 9}.items():
        assert set(far_values(raw[column].dropna().to_numpy(float))) == {code}
    for _, x in births.select_dtypes("number").items():
        assert not len(far_values(x.dropna().to_numpy(float)))


@pytest.mark.parametrize("counts", [[346, 236, 100, 65], [50, 300, 280], [30, 500, 20]])
@pytest.mark.parametrize("digits", [2, 7, 16])
def test_a_few_evenly_spaced_values_are_not_far_in_any_units(counts, digits):
    x = np.repeat(np.arange(len(counts)), counts)
    standardised = ((x - x.mean()) / x.std()).round(digits)
    assert not len(far_values(standardised))
    assert far_values(np.append(standardised, 500)).tolist() == [500]


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
@pytest.mark.parametrize("seed", range(4))
def test_one_row_far_out_in_two_columns_leaves_the_way_there_tame(seed):
    rng = np.random.default_rng(seed)
    x = np.exp(rng.normal(size=(2_000, 2)) @ [[0.9, 0.6], [0, 0.6]]).round(2)
    x[0] = 500
    X, y = np.column_stack([x, np.arange(2_000) % 2]), rng.normal(size=2_000)
    cate = MutatisMutandisCATE(treatment=2, mediators=[]).fit(X, y)
    assert np.abs(cate.predict_outcome([[250, 1, 0], [1, 250, 0]])).max() < 10
