"""The inputs that people bring, on every estimator that has groups."""

import copy
import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.utils import estimator_html_repr

from otcate import (
    IPWCATE,
    ConditionalTransport,
    GaussianTransport,
    GreedyMatchingTransport,
    KernelRegressor,
    MatchingCATE,
    ModelAudit,
    MutatisMutandisCATE,
    OTCouplingTransport,
    QuantileTransport,
    SequentialTransport,
)
from otcate.exceptions import DataWarning

N = 120
RNG = np.random.default_rng(0)
T = RNG.permutation(N) % 2
# Multiples of 1/64 are the same in float32 and float64.
A, B, C = np.round(64 * RNG.normal(size=(3, N)) + [[20], [0], [0]] * T) / 64
COLUMNS = {"a": A, "t": T, "b": B, "c": C}
ARRAY = np.column_stack(list(COLUMNS.values()))
Y = A - B + C + T + RNG.normal(size=N)


def first_column(X):
    return np.asarray(X)[:, 0].astype(float) ** 2


TRANSPORTS = {
    "quantile": QuantileTransport(),
    "gaussian": GaussianTransport(),
    "coupling": OTCouplingTransport(),
    "greedy": GreedyMatchingTransport(random_state=0),
    "sequential": SequentialTransport(random_state=0),
    "conditional": ConditionalTransport(),
}
WITH_MEDIATORS = {
    **TRANSPORTS,
    "cate": MutatisMutandisCATE(),
    "audit": ModelAudit(first_column, GaussianTransport()),
    "matching": MatchingCATE(),
}
ALL = {**WITH_MEDIATORS, "ipw": IPWCATE(features=[0])}


def each(estimators, without=()):
    chosen = {k: v for k, v in estimators.items() if k not in without}
    return pytest.mark.parametrize("estimator", chosen.values(), ids=chosen.keys())


@pytest.fixture(params=["numpy", "pandas", "polars"])
def table(request):
    def array(columns):
        values = pd.DataFrame(columns).to_numpy()
        return (
            values
            if values.dtype != object
            else np.where(pd.isna(values), None, values)
        )

    return {"numpy": array, "pandas": pd.DataFrame, "polars": pl.DataFrame}[
        request.param
    ]


def make(estimator, **roles):
    roles = {"treatment": 1, "mediators": [0, 2], **roles}
    known = estimator.get_params()
    return clone(estimator).set_params(**{k: v for k, v in roles.items() if k in known})


def output(fitted, X, **groups):
    """Return the effects, or the first mediator's counterfactual."""
    if hasattr(fitted, "predict"):
        return fitted.predict(X, **groups)
    return np.asarray(fitted.counterfactual(X, **groups))[:, 0].astype(float)


def result(estimator, X, y=Y, sample_weight=None, **roles):
    fitted = make(estimator, **roles).fit(X, y, sample_weight=sample_weight)
    return output(fitted, X)


@cache
def plain_result(estimator):
    return result(estimator, ARRAY)


# Containers and dtypes


@each(ALL)
def test_every_frame_gives_the_numbers_of_numpy(estimator, frame):
    X = frame(COLUMNS)
    before = copy.deepcopy(X)
    fitted = make(estimator, treatment="t", mediators=["a", "b"]).fit(
        X, frame({"y": Y})["y"]
    )
    assert_allclose(output(fitted, X), plain_result(estimator), atol=1e-9)
    assert X.equals(before)
    if hasattr(fitted, "counterfactual"):
        flipped = fitted.counterfactual(X)
        assert type(flipped) is type(X)
        assert flipped["c"].equals(X["c"])
        assert flipped["t"].dtype == X["t"].dtype
        assert_array_equal(flipped["t"], 1 - T)


@each(ALL)
def test_lists_float32_read_only_arrays_and_categories(estimator):
    expected, frozen = plain_result(estimator), ARRAY.copy()
    frozen.flags.writeable = False
    categorical = pd.DataFrame(COLUMNS).astype({"t": "category"})
    for X in (
        ARRAY.tolist(),
        ARRAY.astype("float32"),
        frozen,
        pd.DataFrame(ARRAY),
        categorical,
    ):
        assert_allclose(result(estimator, X, Y.tolist()), expected, atol=1e-9)


@each(ALL)
@pytest.mark.parametrize("index", [RNG.permutation(N), np.arange(N) % 7])
def test_an_index_is_kept_and_never_aligned_on(estimator, index):
    X = pd.DataFrame(COLUMNS, index=index)
    fitted = make(estimator).fit(X, pd.Series(Y, index=index))
    assert_allclose(output(fitted, X), plain_result(estimator), atol=1e-9)
    if hasattr(fitted, "counterfactual"):
        assert_array_equal(fitted.counterfactual(X).index, index)
    with pytest.warns(DataWarning, match="index of `sample_weight` differs"):
        make(estimator).fit(X, Y, sample_weight=pd.Series(np.ones(N)))


@each(ALL)
def test_pickles_and_keeps_names_as_text(estimator, table):
    X = table({"<b>x</b>": A, "t": T, "$ paid_$": B, "c": C})
    fitted = make(estimator).fit(X, Y)
    assert_array_equal(output(pickle.loads(pickle.dumps(fitted)), X), output(fitted, X))
    assert "<b>x</b>" not in estimator_html_repr(
        fitted.set_params(treatment="<b>x</b>")
    )


@each(TRANSPORTS, without=["sequential"])
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_exogenous_columns_pass_through_whatever_they_hold(estimator):
    extra = {
        "when": pd.date_range("2020", periods=N),
        "note": [None, *"x" * (N - 1)],
        "tags": [[k] for k in range(N)],
        "gap": pd.array([None, *range(N - 1)], "Int64"),
    }
    X = pd.DataFrame({**COLUMNS, **extra})
    assert make(estimator).fit_transform(X).iloc[:, 3:].equals(X.iloc[:, 3:])


# The treatment


@each(ALL)
@pytest.mark.parametrize("labels", [["untreated", "treated"], [2, 1]])
def test_labels_without_an_evident_control(estimator, labels, table):
    X = table({**COLUMNS, "t": np.array(labels)[T].tolist()})
    with pytest.raises(
        ValueError, match=f"labels {labels[1]!r}(.0)? and {labels[0]!r}.*control="
    ):
        result(estimator, X)
    assert_allclose(
        result(estimator, X, control=labels[0]), plain_result(estimator), atol=1e-9
    )
    with pytest.raises(ValueError, match="control=0 is not a label"):
        result(estimator, X, control=0)


@each(ALL)
@pytest.mark.parametrize(
    ("labels", "listed"),
    [
        (["a"], r"'a' \(120 rows\).*shuffled folds or folds stratified"),
        (["Yes", "yes ", "No"], r"'No' \(40 rows\), 'Yes' \(40 rows\) and 'yes ' \(40"),
        ([0.0, 1.0, None], r"0.0 \(40 rows\), 1.0 \(40 rows\) and missing \(40 rows\)"),
        (["a", None], r"'a' \(60 rows\) and missing \(60 rows\)"),
    ],
)
def test_a_treatment_without_two_levels(estimator, labels, listed, table):
    with pytest.raises(ValueError, match=listed):
        result(estimator, table({**COLUMNS, "t": labels * (N // len(labels))}))


@each(ALL)
def test_the_two_forms_agree_and_do_not_mix(estimator, table):
    X = table({"a": A, "b": B, "c": C})
    vector = make(estimator, treatment=None, mediators=[0, 1])
    with pytest.raises(NotFittedError):
        output(vector, X, treatment=T)
    with pytest.raises(
        ValueError, match=r"is missing.*treatment='smoker'.*treatment=t"
    ):
        vector.fit(X, T)
    with pytest.raises(ValueError, match="given twice"):
        make(estimator).fit(table(COLUMNS), Y, treatment=T)
    with pytest.raises(ValueError, match="single value treatment='t'"):
        vector.fit(X, Y, treatment="t")
    expected = plain_result(estimator)
    vector.fit(X, Y, treatment=2 * T - 1)
    assert_allclose(output(vector, X, treatment=2 * T - 1), expected, atol=1e-9)
    assert_allclose(
        output(vector, X, treatment=-1)[T == 0], expected[T == 0], atol=1e-9
    )


@each(WITH_MEDIATORS)
def test_a_rows_group_is_never_guessed(estimator, table):
    X = table({"a": A, "b": B, "c": C})
    vector = make(estimator, treatment=None, mediators=[0, 1]).fit(X, Y, treatment=T)
    with pytest.raises(ValueError, match="treatment=0 if all rows are controls"):
        output(vector, X)
    with pytest.raises(
        ValueError, match="has 2 in 120 rows, but at fit it had only 0 and 1"
    ):
        output(vector, X, treatment=2)
    column = make(estimator).fit(table(COLUMNS), Y)
    for rows, groups in [
        (X, {}),
        (X, {"treatment": 0}),
        (table(COLUMNS), {"treatment": 0}),
    ]:
        with pytest.raises(ValueError, match=r"came from the column .*DataFrame\("):
            output(column, rows, **groups)


@each(WITH_MEDIATORS)
@pytest.mark.parametrize(
    ("roles", "message"),
    [
        (
            {"treatment": "T"},
            "'T', which is not a column of X. The columns are 'a', 't'",
        ),
        ({"treatment": 4}, "position 4, but X has 4"),
        ({"treatment": T}, "A vector goes to fit"),
        ({"mediators": ["a", "t"]}, "includes the treatment"),
        ({"mediators": ["a", 0]}, "each once"),
        ({"mediators": [True, False, True, False]}, "got a bool"),
    ],
)
def test_bad_roles(estimator, roles, message):
    with pytest.raises(ValueError, match=message):
        result(estimator, pd.DataFrame(COLUMNS), **roles)


# Bad values


@each(ALL)
@pytest.mark.parametrize(("bad", "fault"), [(None, "missing"), (np.inf, "infinite")])
@pytest.mark.slow
def test_gaps_in_a_mediator(estimator, bad, fault, table):
    X = table({**COLUMNS, "a": [bad, bad, *A[2:]]})
    with pytest.raises(ValueError, match=f"Column ('a'|0) is {fault}.* in 2 rows"):
        result(estimator, X)
    fitted = make(estimator).fit(table(COLUMNS), Y)
    with pytest.raises(ValueError, match=f"Column ('a'|0) is {fault}.* in 2 rows"):
        output(fitted, X)


@each(ALL)
def test_text_among_the_numbers_of_a_mediator(estimator):
    X = pd.DataFrame({**COLUMNS, "a": ["3,250", *A[1:]]})
    with pytest.raises(ValueError, match="'a' holds text in 1 row, such as '3,250'"):
        result(estimator, X)


@each(ALL)
def test_a_mediator_read_from_a_file_as_text(estimator, table):
    X = table({**COLUMNS, "a": [f"{3_000 + 9 * k:,}" for k in range(N)]})
    with pytest.raises(
        ValueError, match="('a'|0) (holds text in 120 rows|holds 120 labels)"
    ):
        result(estimator, X)


@each(ALL, without=[*TRANSPORTS, "audit"])
def test_gaps_in_y(estimator, table):
    with pytest.raises(ValueError, match=r"y is missing \(NaN\) in 3 rows"):
        result(estimator, table(COLUMNS), np.r_[[np.nan] * 3, Y[3:]])


@each(WITH_MEDIATORS, without=["sequential", "conditional", "cate", "audit"])
def test_categories_under_a_continuous_transport(estimator, table):
    with pytest.warns(
        DataWarning, match="looks categorical: ('b'|2).*SequentialTransport"
    ):
        result(estimator, table({**COLUMNS, "b": 1 * (B > 0)}))
    with pytest.raises(ValueError, match="('b'|2) holds text.*SequentialTransport"):
        result(estimator, table({**COLUMNS, "b": np.where(B > 0, "y", "n").tolist()}))


@each(WITH_MEDIATORS, without=["sequential", "conditional", "cate", "audit"])
@pytest.mark.parametrize("dtype", ["category", int])
def test_codes_under_a_continuous_transport(estimator, dtype):
    X = pd.DataFrame({**COLUMNS, "b": np.arange(N) % 4}).astype({"b": dtype})
    with pytest.warns(DataWarning, match="looks categorical: 'b'"):
        result(estimator, X)


@each(ALL)
def test_a_failed_refit_leaves_no_old_fit_behind(estimator, table):
    fitted = make(estimator).fit(table(COLUMNS), Y)
    with pytest.raises(ValueError, match="missing"):
        fitted.fit(table({**COLUMNS, "a": [None, *A[1:]]}), Y)
    with pytest.raises(NotFittedError):
        output(fitted, table(COLUMNS))


@each(WITH_MEDIATORS)
def test_columns_with_number_names_may_not_be_reordered(estimator):
    X = pd.DataFrame(ARRAY)
    with pytest.raises(ValueError, match="not that seen at fit"):
        output(make(estimator).fit(X, Y), X[[2, 1, 0, 3]])


# Weights


UNTUNED = {
    **ALL,
    "sequential": SequentialTransport(lam=1.0),
    "cate": MutatisMutandisCATE(Ridge(10), transport=GaussianTransport("std")),
    "audit": ModelAudit(first_column, ConditionalTransport([])),
    "conditional": ConditionalTransport([]),
    "matching": MatchingCATE(smoother=KernelRegressor(1.0)),
    "ipw": IPWCATE(smoother=KernelRegressor(1.0)),
}


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
@each(UNTUNED)
@pytest.mark.slow
def test_integer_weights_repeat_rows_and_zeros_drop_them(estimator, table):
    counts = np.arange(N) % 4
    rows = np.repeat(np.arange(N), counts)
    repeated = make(estimator).fit(
        table({k: v[rows] for k, v in COLUMNS.items()}), Y[rows]
    )
    X = table(COLUMNS)
    assert_allclose(
        result(estimator, X, sample_weight=counts), output(repeated, X), atol=1e-7
    )
    assert not np.allclose(result(estimator, X), output(repeated, X), atol=1e-3)
    if hasattr(repeated, "average_effect_"):
        weighted = make(estimator).fit(X, Y, sample_weight=counts)
        assert weighted.average_effect_ == pytest.approx(repeated.average_effect_)


@each(ALL)
def test_the_scale_of_survey_weights_changes_nothing(estimator):
    weight = np.random.default_rng(0).uniform(1, 2, N)
    small, large = (result(estimator, ARRAY, Y, k * weight) for k in (0.01, 1_000))
    assert_allclose(small, large, atol=1e-4)


@each(ALL)
@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (np.r_[-1, np.ones(N - 1)], "negative in 1 row"),
        (np.r_[np.nan, np.ones(N - 1)], "missing"),
        (np.ones(N - 1), r"shape \(120,\)"),
        (1 - T, r"treated group \(1(.0)?\) has 0 rows"),
    ],
)
def test_bad_weights(estimator, weight, message, table):
    with pytest.raises(ValueError, match=message):
        result(estimator, table(COLUMNS), sample_weight=weight)


# Degenerate data


@each(WITH_MEDIATORS)
@pytest.mark.parametrize("kind", ["constant", "collinear", "wide"])
@pytest.mark.filterwarnings("ignore:`mediators` is not set")
def test_degenerate_mediators_give_a_finite_map_and_a_warning(estimator, kind, table):
    columns = {
        "constant": {"a": A, "t": T, "b": np.full(N, 0.1)},
        "collinear": {"a": A, "t": T, "b": 2 * A},
        "wide": {
            "a": A[:6],
            "t": np.arange(6) % 2,
            **{k: B[6 * j :][:6] for j, k in enumerate("bcde")},
        },
    }[kind]
    with pytest.warns(DataWarning, match="constant|span only|too few rows") as caught:
        values = result(
            estimator, table(columns), Y[: len(columns["a"])], mediators=None
        )
    assert np.isfinite(values).all()
    assert any("constant" in str(w.message) or "span" in str(w.message) for w in caught)


@each(ALL)
def test_a_group_of_one_row(estimator, table):
    with pytest.raises(ValueError, match=r"treated group \(1(.0)?\) has 1 row"):
        result(estimator, table({**COLUMNS, "t": 1 * (np.arange(N) == 0)}))


@each(WITH_MEDIATORS, without=["cate", "audit"])
@pytest.mark.parametrize("none", [[], ()])
def test_a_map_needs_a_mediator(estimator, none):
    with pytest.raises(ValueError, match="at least one"):
        result(estimator, ARRAY, mediators=none)


# The conditional transports draw a tie's counterfactual; their effects average it.
@each(WITH_MEDIATORS, without=["sequential", "conditional"])
def test_heavy_ties_whole_shuffled_or_row_by_row(estimator, table):
    tied = np.where(np.arange(N) % 10, 0, A)
    roles = {"mediators": [0]}
    X = table({"a": tied, "t": T})
    fitted = make(estimator, **roles).fit(X, Y)
    whole, order = output(fitted, X), np.random.default_rng(0).permutation(N)
    assert_allclose(
        result(estimator, table({"a": tied[order], "t": T[order]}), Y[order], **roles),
        whole[order],
        atol=1e-6,
    )
    singly = [
        output(fitted, table({"a": tied[[k]], "t": T[[k]]}))[0] for k in range(21)
    ]
    assert_allclose(singly, whole[:21], atol=1e-9)
    if hasattr(fitted, "transform") and not isinstance(fitted, GreedyMatchingTransport):
        grid = table({"a": np.linspace(-4, 4, 200), "t": np.zeros(200, int)})
        assert (np.diff(output(fitted, grid)) >= -1e-12).all()


@each(TRANSPORTS)
def test_identical_groups_stay_where_they_are(estimator, table):
    a, b = (np.tile(np.where(np.arange(N) % 10, 0, v), 2) for v in (A, B))
    X = table({"a": a, "t": np.repeat([0, 1], N), "b": b})
    assert_allclose(
        np.asarray(make(estimator).fit_transform(X)), np.asarray(X), atol=1e-9
    )


@each(TRANSPORTS)
def test_the_three_methods_of_a_transport_fit_together(estimator):
    X = ARRAY + np.random.default_rng(0).normal(0, 1e-3, (N, 4)) * [
        1,
        0,
        1,
        0,
    ]  # No ties.
    fitted = make(estimator).fit(X)
    moved, flipped = fitted.transform(X), fitted.counterfactual(X)
    assert_array_equal(moved[T == 1], X[T == 1])
    assert_array_equal(moved[:, 1::2], X[:, 1::2])
    assert_allclose(moved[T == 0, ::2], flipped[T == 0, ::2])
    assert moved[T == 0, 0].mean() == pytest.approx(A[T == 1].mean(), abs=0.05)
    assert flipped[T == 1, 0].mean() == pytest.approx(A[T == 0].mean(), abs=0.05)
    error = np.abs(fitted.inverse_transform(moved) - X)
    if isinstance(fitted, ConditionalTransport):  # Its two ways rank the rows anew.
        assert error[T == 0, ::2].mean() < 0.1
    else:
        assert error.max() < 1e-9


@each(TRANSPORTS)
def test_every_transport_serves_in_an_effect(estimator):
    cate = make(MutatisMutandisCATE(LinearRegression(), transport=estimator))
    fitted = make(estimator).fit(ARRAY)
    assert_array_equal(
        cate.fit(ARRAY, Y).counterfactual(ARRAY), fitted.counterfactual(ARRAY)
    )
    assert not hasattr(estimator, "n_features_in_")
