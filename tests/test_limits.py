"""Each limit on size refuses with the size and a remedy, or says what it gives up."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

from otcate import (
    IPWCATE,
    ConditionalTransport,
    GAMClassifier,
    GAMRegressor,
    KernelRegressor,
    MutatisMutandisCATE,
    SequentialTransport,
    average_effects,
)
from otcate._additive._hessian import inverse_root
from otcate._utils import _memory
from otcate.exceptions import ConfoundingWarning, DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")

N = 12_000
rng = np.random.default_rng(0)
t = np.arange(N) % 2
x, y = t + rng.normal(size=(2, N))
X = pd.DataFrame({"t": t, "x": x})
ROLES = {"treatment": "t", "mediators": ["x"]}


def labels(n_levels):
    return np.char.add("k", (np.arange(N) // 2 % n_levels).astype(str))


def noise(*shape):
    return np.random.default_rng(1).normal(size=shape)


def with_groups(matrix):
    return np.column_stack([t[: len(matrix)], matrix])


CROSSED = X.assign(a=labels(2_600), b=labels(2_700))
DEFAULT = MutatisMutandisCATE(**ROLES)
REFUSALS = {
    r"5,\d{3} coefficients and can have 5,000.*two groups.*merge": lambda: DEFAULT.fit(
        CROSSED, y
    ),
    r"coefficients and can have 5,000.*Drop": lambda: average_effects(
        DEFAULT, CROSSED.assign(c=labels(2_800)), y
    ),
    r"least 5,001 coefficients": lambda: GAMRegressor().fit(noise(3, 5_001), y[:3]),
    r"least 5,002 coefficients": lambda: MutatisMutandisCATE(treatment=0).fit(
        with_groups(noise(8, 2_501)), y[:8]
    ),
    r"'a' has 6,000 levels, too many.*Drop": lambda: GAMRegressor().fit(
        X.assign(a=labels(6_000)), y
    ),
    r"gets 503 columns": lambda: IPWCATE(treatment=0).fit(
        with_groups(noise(8, 503)), y[:8]
    ),
    r"least 9,000 coefficients": lambda: GAMRegressor(9_000).fit(X, y),
    r"can have 5,000.*Drop": lambda: ConditionalTransport(["a", "b"], **ROLES).fit(
        CROSSED
    ),
    r"201 classes.*200\. Merge": lambda: GAMClassifier().fit(X[["t"]], labels(201)),
    r"'x' and 'a' in .* too many levels: 31.*Merge": lambda: GAMRegressor(
        interactions=[("a", "x")]
    ).fit(X.assign(a=labels(31), x=labels(32)), y),
    r"'x' holds 2,002 labels.*2,000\. Convert": lambda: DEFAULT.fit(
        X.assign(x=labels(2_002)), y
    ),
    r"'x' holds 2,001 labels.*2,000\. Convert": lambda: DEFAULT.fit(
        X.assign(x=pd.Categorical(labels(2_001), ordered=True)), y
    ),
    r"201 mediators have 20,100 edges.*sparser": lambda: SequentialTransport(
        treatment=0
    ).fit(with_groups(noise(20, 201))),
    r"501 columns.*500\. Give it fewer": lambda: KernelRegressor().fit(
        noise(9, 501), y[:9]
    ),
    r"'a' has 101 levels.*100\. Merge": lambda: IPWCATE(
        features=["a"], treatment="t"
    ).fit(X.assign(a=labels(101)), y),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal_gives_the_size_and_a_remedy(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


def test_what_cannot_fit_in_memory_is_refused(monkeypatch):
    ordered = X.assign(x=pd.Categorical(labels(100), ordered=True))
    transport = ConditionalTransport(**ROLES).fit(ordered[:400])
    monkeypatch.setattr(_memory, "_headrooms", lambda: [3e7])
    with pytest.raises(MemoryError, match=r"6,000 rows among 100 labels.*fewer rows"):
        transport.counterfactual(ordered)
    with pytest.raises(MemoryError, match=r"additive model with .* GB.*merge rare"):
        GAMClassifier().fit(X.assign(a=labels(2_000)), labels(7))
    with pytest.raises(MemoryError, match=r"map of 1,000 mediators.*Name fewer"):
        ConditionalTransport(treatment=0).fit(with_groups(noise(8, 1_000)))
    with pytest.raises(MemoryError, match=r"1,000 splines.*Lower `n_splines`"):
        GAMRegressor(1_000).fit(X, y)
    with pytest.raises(MemoryError, match=r"logistic regression on 2,001 .*Drop"):
        IPWCATE(smoother=DummyRegressor(), treatment=0).fit(
            with_groups(noise(20, 2_001)), y[:20]
        )


def test_products_of_columns_that_cannot_fit_in_memory_are_refused(monkeypatch):
    x = noise(60_000, 12)
    pairs = x.sum(axis=1) ** 2 - (x**2).sum(axis=1)
    model = GAMRegressor(lam="reml", interactions="auto")
    monkeypatch.setattr(_memory, "_headrooms", lambda: [4e7])
    with pytest.raises(MemoryError, match=r"products of columns on .* GB.*a sample"):
        model.fit(x, pairs)
    monkeypatch.setattr(_memory, "_headrooms", lambda: [4e8])
    assert len(model.fit(x, pairs).interactions_) >= 66


def test_the_default_propensity_of_thousands_of_levels_is_their_shares():
    site = np.arange(N) // 2 % 2_000
    treated = (t == 1) | ((site % 2 == 1) & (np.arange(N) < 4_000))
    data = pd.DataFrame({"a": site.astype(str), "t": treated})
    cate = IPWCATE(smoother=DummyRegressor(), treatment="t").fit(data, y)
    means = pd.Series(y).groupby([treated, site]).mean()
    assert cate.average_effect_ == pytest.approx(
        (means[True] - means[False]).mean(), abs=1e-5
    )


def test_the_default_map_says_that_it_ignores_too_many_columns():
    cate = MutatisMutandisCATE(DummyRegressor(), **ROLES)
    with pytest.warns(ConfoundingWarning, match="ignores the exogenous.*given="):
        cate.fit(CROSSED, y)
    moved = cate.counterfactual(CROSSED[t == 0])["x"]
    assert_allclose(np.sort(moved), np.sort(x[t == 1]))


def test_many_dummies_move_each_on_its_own():
    dummies = noise(600, 61) > 0.5 - t[:600, None]
    data = with_groups(dummies)
    with pytest.warns(DataWarning, match="61 mediators .* each moves on its own"):
        moved = ConditionalTransport(treatment=0).fit(data).transform(data[::2])[:, 1:]
    assert set(moved.ravel()) == {0, 1}
    assert moved.mean() == pytest.approx(dummies[1::2].mean(), abs=0.02)
    assert (moved >= dummies[::2]).all()


@pytest.mark.slow
def test_of_many_numeric_columns_those_that_bend_get_a_spline():
    columns = noise(1_000, 251)
    truth = columns.sum(axis=1) + columns[:, 7] ** 2
    gam, lines = (
        model.fit(columns, truth + y[:1_000]).predict(columns) - truth
        for model in (GAMRegressor(lam="reml", interactions="auto"), LinearRegression())
    )
    assert gam.std() < 0.8 < 1.1 < lines.std()


def test_many_narrow_columns_and_classes_match_a_logistic_regression(logistic):
    dummies = 1.0 * (noise(5_000, 30) > 0)
    classes = np.digitize(dummies[:, :3].sum(axis=1) + y[:5_000], [1, 2, 3])
    exact = logistic(1e-10, solver="newton-cholesky", tol=1e-10)
    found, expected = (
        model.fit(dummies, classes).predict_proba(dummies)
        for model in (GAMClassifier(), exact)
    )
    assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("n_rows", [900, 300])
def test_a_large_inverse_is_that_of_numpy(n_rows):
    gram = np.corrcoef(noise(400, n_rows))
    expected = np.linalg.pinv(gram, 1e-10, hermitian=True)
    root, used = inverse_root(gram, np.zeros(400))
    assert_allclose(root.T @ root, expected, atol=1e-7)
    assert used.sum() == pytest.approx(np.linalg.matrix_rank(gram, 1e-8))
