"""Arrow's nulls, orders and decimals are read as those of pandas are."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from otcate import MutatisMutandisCATE, OneVsControl, average_effects
from otcate._input import PackedTable

N = 240
RNG = np.random.default_rng(0)
T, CODES = np.arange(N) % 2, RNG.integers(3, size=N)
M = T + RNG.normal(size=N)
Y = M + CODES + RNG.normal(size=N)
ORDER = ["low", "mid", "high"]
GRADES = pd.Categorical.from_codes(CODES, ORDER, ordered=True)
FORMS = {
    "array": lambda array: array,
    "chunks": lambda array: pa.chunked_array([array[:9], array[9:]]),
    "pandas": lambda array: pd.Series(pd.arrays.ArrowExtensionArray(array)),
}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS.keys())
tables = pytest.mark.parametrize(
    "convert",
    [lambda table: table, lambda table: table.to_pandas(types_mapper=pd.ArrowDtype)],
    ids=["Arrow", "pandas"],
)


@forms
@pytest.mark.parametrize("name", ["y", "treatment", "clusters", "sample_weight"])
@pytest.mark.parametrize("labels", [["no", "yes"], [1, 2]])
def test_a_null_in_a_vector_is_missing(form, name, labels):
    values = [None] * 7 + [labels[t] for t in T[7:]]
    given = {"y": Y, "treatment": T, name: form(pa.array(values).dictionary_encode())}
    with pytest.raises(ValueError, match=r"missing.* \(?7 rows|holds text in 233"):
        average_effects(MutatisMutandisCATE(), M[:, None], **given)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataConversionWarning")
def test_a_null_in_a_table_of_one_column_is_missing():
    y = pa.table({"y": pa.array([None, *T[1:].astype(str)]).dictionary_encode()})
    with pytest.raises(ValueError, match="y is missing"):
        MutatisMutandisCATE().fit(M[:, None], y, treatment=T)


@forms
def test_a_vector_keeps_its_order(form):
    grades, linear = form(pa.array(GRADES)), MutatisMutandisCATE(control="low")
    levels = OneVsControl(linear).fit(M[:, None], Y, treatment=grades)
    assert levels.levels_.tolist() == ["mid", "high"]
    table = average_effects(
        MutatisMutandisCATE(), M[:, None], grades, treatment=T, n_repeats=1
    )
    assert [*dict.fromkeys(table.outcome_class)] == ORDER


@tables
def test_an_ordered_mediator_moves_as_in_pandas(convert):
    moved = pd.Categorical.from_codes((CODES + T).clip(max=2), ORDER, ordered=True)
    moved[1:40:2] = "low"
    frame = pd.DataFrame({"t": T, "grade": moved})
    arrow, cate = (
        convert(pa.Table.from_pandas(frame)),
        MutatisMutandisCATE(treatment="t"),
    )
    expected, rows = cate.fit(frame, Y).predict(frame), cate.counterfactual(frame)
    assert_allclose(cate.fit(arrow, Y).predict(arrow), expected)
    found = pa.table(cate.counterfactual(arrow))["grade"]
    assert found.to_pylist() == rows.grade.tolist()
    assert found.type.ordered
    assert found.chunk(0).dictionary.to_pylist() == ORDER


@pytest.mark.parametrize(
    "convert",
    [lambda x: x, pl.from_arrow, lambda x: x.to_pandas(types_mapper=pd.ArrowDtype)],
    ids=["Arrow", "polars", "pandas"],
)
def test_decimals_and_codes_are_kept_for_quantiles(convert):
    money = np.round(RNG.random(N), 2)
    frame = pd.DataFrame(
        {"t": T, "m": M, "money": money, "code": pd.Categorical(CODES)}
    )
    arrow = pa.Table.from_pandas(frame).drop_columns("money")
    arrow = arrow.add_column(2, "money", pa.array([Decimal(f"{v:.2f}") for v in money]))
    found, expected = (
        MutatisMutandisCATE(treatment="t", mediators=["m"])
        .fit(X, Y)
        .quantile_effect(0.5)
        for X in (convert(arrow), frame)
    )
    assert found == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("dtype", ["str", "string", "<U1"])
def test_missing_text_stays_missing_whatever_pandas_makes_of_its_dtype(dtype):
    cells = np.array(["a", None], object)
    table = PackedTable("pandas", ["x"], 2, {0: (cells, dtype)}).unpack()
    assert table.column(0).tolist() == ["a", None]
