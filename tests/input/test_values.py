from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from otcate._input import Labels, as_table
from otcate._utils._levels import (
    count_distinct_rows,
    distinct,
    distinct_rows,
    factorize,
    is_whole,
)


@given(
    st.sampled_from(
        ["bool", "int8", "uint8", "int64", "uint64", "float32", "float64"]
    ).flatmap(lambda dtype: arrays(dtype, st.integers(1, 80)))
    | arrays(float, 30, elements=st.integers(-5, 20))
)
def test_factorize_is_numpys_unique(values):
    levels, codes = factorize(values)
    expected_levels, expected_codes = np.unique(values, return_inverse=True)
    assert_array_equal(levels, expected_levels)
    assert_array_equal(codes, expected_codes)
    assert_array_equal(distinct(values), expected_levels)


@pytest.mark.parametrize("last", [-4, 9, 0.5, np.nan])
def test_the_last_of_many_rows_counts(last):
    values = np.append(3.0 * (np.arange(70_000) % 3), last)
    expected = np.unique(values, return_inverse=True)
    for found, wanted in zip(factorize(values), expected, strict=True):
        assert_array_equal(found, wanted)
    assert is_whole(values) == (last % 1 == 0)


@given(arrays(float, (25, 3), elements=st.sampled_from([-1, -0.0, 0, 0.5, 1, 2])))
def test_distinct_rows_are_numpys(matrix):
    _, first, inverse = np.unique(
        matrix, axis=0, return_index=True, return_inverse=True
    )
    assert_array_equal(distinct_rows(matrix.T)[0], first)
    assert_array_equal(distinct_rows(matrix.T)[1], inverse.ravel())
    assert count_distinct_rows(matrix) == len(first)


def test_every_kind_of_gap_is_read_as_missing(frame):
    table = as_table(frame({"n": [1, None, 3], "s": ["a", None, "b"]}))
    assert_array_equal(table.column(0), [1, np.nan, 3])
    assert table.column(1).tolist() == ["a", None, "b"]


def test_decimals_and_masked_values():
    assert as_table(pd.DataFrame({"a": [Decimal("1.5")]})).numbers([0]) == 1.5
    with pytest.raises(ValueError, match="missing .* in 1 row"):
        as_table(np.ma.masked_equal([[1.0], [99.0]], 99)).numbers([0])


def test_dates_are_never_read_as_numbers():
    days = pd.date_range("2020", periods=2).as_unit("ns")
    with pytest.raises(TypeError, match="'day' holds a datetime in 2 rows"):
        as_table(pd.DataFrame({"day": days})).numbers([0])


def test_an_ordered_dtype_gives_its_own_order():
    import polars as pl

    order = ["low", "mid", "high"]
    for X in (
        pd.DataFrame({"a": pd.Categorical(["mid", "low"], order, ordered=True)}),
        pl.DataFrame({"a": ["mid", "low"]}, schema={"a": pl.Enum(order)}),
    ):
        assert as_table(X).categories(0) == order


def test_a_label_is_written_even_if_the_dtype_lacks_it():
    import polars as pl

    flip = {0: Labels(["no", "yes"], np.array([1]))}
    for X in (
        np.array([["no"]]),
        pd.DataFrame({"t": pd.Categorical(["no"])}),
        pl.DataFrame({"t": ["no"]}, schema={"t": pl.Enum(["no"])}),
        pl.DataFrame({"t": ["no"]}, schema={"t": pl.Categorical}),
    ):
        assert as_table(X).replace(flip).column(0).tolist() == ["yes"]
        assert as_table(X).column(0).tolist() == ["no"]
