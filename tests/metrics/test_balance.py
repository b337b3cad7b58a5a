import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import ks_2samp
from sklearn.linear_model import LinearRegression, LogisticRegression

from otcate import GaussianTransport, MutatisMutandisCATE
from otcate.exceptions import DataWarning
from otcate.metrics import balance, transport_scorer

RNG = np.random.default_rng(0)
T = np.arange(300) % 3 == 0
COLUMNS = {
    "t": T,
    "<b>m</b>": RNG.normal(size=300) + T * RNG.exponential(2, 300),
    "age": [None, *RNG.integers(20, 40, 299).tolist()],
    "region": RNG.choice(["n", "s"], 300).tolist(),
}
TRANSPORT = GaussianTransport(treatment="t", mediators=["<b>m</b>"])


def test_each_figure_against_numpy_and_scipy(frame):
    X = frame(COLUMNS)
    result = balance(TRANSPORT.fit(X), X)
    table = result.to_frame().set_index("column")
    assert list(table.index) == [
        "<b>m</b>",
        "age",
        "age=(missing)",
        "region=n",
        "region=s",
    ]
    control, treated = COLUMNS["<b>m</b>"][~T], COLUMNS["<b>m</b>"][T]
    moved = np.asarray(TRANSPORT.transform(X)["<b>m</b>"])[~T]
    variances = control.var(ddof=1), treated.var(ddof=1)
    expected = {
        "smd_before": (treated.mean() - control.mean()) / np.sqrt(np.mean(variances)),
        "smd_after": 0,
        "variance_ratio_before": variances[1] / variances[0],
        "variance_ratio_after": 1,
        "ks_before": ks_2samp(control, treated).statistic,
        "ks_after": ks_2samp(moved, treated).statistic,
        "control_outside": np.mean(
            (control < treated.min()) | (control > treated.max())
        ),
        "treated_outside": np.mean(
            (treated < control.min()) | (treated > control.max())
        ),
    }
    assert table.iloc[0, 1:].to_dict() == pytest.approx(expected)
    assert_allclose(result.smd_before[1:], result.smd_after[1:])
    assert "<b>m</b>" in repr(result)
    assert "&lt;b&gt;m&lt;/b&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()


def test_integer_weights_repeat_rows_and_the_fits_rows_keep_theirs():
    X, counts = pd.DataFrame(COLUMNS), RNG.integers(4, size=300)
    repeated = X.loc[X.index.repeat(counts)]
    expected = balance(TRANSPORT.fit(repeated), repeated).to_frame()
    TRANSPORT.fit(X, sample_weight=counts)
    found = balance(TRANSPORT, X, sample_weight=counts).to_frame()
    if not counts[0]:
        found = found[found["column"] != "age=(missing)"].reset_index(drop=True)
    pd.testing.assert_frame_equal(found, expected)
    assert_allclose(
        balance(TRANSPORT, X).ks_after,
        balance(TRANSPORT, X, sample_weight=counts).ks_after,
    )
    with pytest.warns(DataWarning, match="The fit had `sample_weight`"):
        balance(TRANSPORT, X[::-1])
    with pytest.raises(ValueError, match="fewer than 2 rows of the treated"):
        balance(TRANSPORT, X[~T], sample_weight=counts[~T])


def test_propensity_weights_apply():
    c, m = np.random.default_rng(1).normal(size=(2, 5_000))
    t = np.random.default_rng(2).random(5_000) < expit(c)
    X = np.c_[m + c + t, c, t]
    cate = MutatisMutandisCATE(
        LinearRegression(), treatment=2, mediators=[0], propensity=LogisticRegression()
    ).fit(X, m)
    assert_allclose(balance(cate, X).smd_after, 0, atol=0.08)
    assert transport_scorer(cate, X) > -1e-3 > cate.transport_.score(X)


def test_dates_identifiers_and_lists_give_few_rows():
    day = pd.date_range("2020", periods=300)
    extra = {"day": day, "id": [f"p{k}" for k in range(300)], "tags": [[1]] * 300}
    X = pd.DataFrame({**COLUMNS, **extra})
    table = balance(TRANSPORT.fit(X), X).to_frame().set_index("column")
    assert len(table) == 5 + 1 + 21 + 1
    days = np.arange(300)
    assert table["ks_before"]["day"] == pytest.approx(
        ks_2samp(days[T], days[~T]).statistic
    )


def test_values_that_differ_by_rounding_are_ties():
    x = np.exp(np.linspace(0, 1, 50))
    X = pd.DataFrame({"t": np.repeat([False, True], 50), "<b>m</b>": np.r_[x, 3 * x]})
    assert balance(TRANSPORT.fit(X), X).ks_after == [0]
