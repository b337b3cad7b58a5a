import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from otcate.models._kernel import KernelRegressor
from otcate.models._refitting import hold_tuning


def wave(X):
    return np.sin(2 * X[:, 0]) + X[:, -1] / 2


def sample(n_rows, n_columns, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, n_columns))
    return X, wave(X) + rng.normal(size=n_rows)


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def expected_failures(estimator):
    reason = "An automatic bandwidth reads weights as survey weights, not as repeats."
    check = "check_sample_weight_equivalence_on_dense_data"
    return {check: reason} if estimator.bandwidth == "auto" else {}


@parametrize_with_checks(
    [KernelRegressor(), KernelRegressor(1.0)], expected_failed_checks=expected_failures
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_feature_names():
    check_dataframe_column_names_consistency("KernelRegressor", KernelRegressor())


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", [[0.05], [0.5], [0.2, 0.6], [0.5, 1, 2]])
@pytest.mark.filterwarnings("ignore::FutureWarning")  # statsmodels, of its unused seed
def test_equals_statsmodels(bandwidth):
    module = pytest.importorskip("statsmodels.nonparametric.kernel_regression")
    X, y = sample(5000, len(bandwidth))
    peer = module.KernelReg(y, X, "c" * len(bandwidth), "lc", bw=bandwidth)
    predicted = KernelRegressor(bandwidth).fit(X, y).predict(X)
    assert_allclose(predicted[:60], peer.fit(X[:60])[0], atol=1e-5)


@pytest.mark.parametrize(
    ("column", "bandwidth"), [("birth_weight", 50), ("weight_gain", 2)]
)
def test_matches_r_on_births(births, reference, column, bandwidth):
    at, expected = reference("effect_gaussian_kernel", column)
    (x0, m0), (x1, m1) = (
        (
            x := rows[[column]].to_numpy(),
            KernelRegressor(bandwidth).fit(x, rows.cesarean),
        )
        for _, rows in births.groupby("smoker")
    )
    moved = x1.mean() + x1.std(ddof=1) / x0.std(ddof=1) * (at - x0.mean())
    assert_allclose(m1.predict(moved) - m0.predict(at), expected, atol=1e-8)


@pytest.mark.parametrize("n_columns", [1, 2])
def test_a_prediction_does_not_depend_on_its_batch(n_columns):
    X, y = sample(10_000, n_columns)
    model = KernelRegressor().fit(X, y)
    alone = [model.predict(2 * row[None])[0] for row in X[:50]]
    assert_allclose(model.predict(2 * X)[:50], alone, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("n_columns", [1, 2])
def test_the_automatic_bandwidth_is_near_the_best(n_columns):
    X, y = sample(5000, n_columns)
    at = X[:500]
    errors = [
        rmse(KernelRegressor(bandwidth).fit(X, y).predict(at), wave(at))
        for bandwidth in ["auto", 0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.5]
    ]
    assert errors[0] < 1.2 * min(errors[1:])


def test_cross_validation_follows_the_signal():
    rng = np.random.default_rng(0)
    X = rng.random((3000, 2))
    y = np.sin(60 * X[:, 0]) + rng.normal(scale=0.3, size=3000)
    wiggly, idle = KernelRegressor().fit(X, y).bandwidth_
    assert wiggly < 0.01
    assert idle > 0.3


def test_inverse_probability_noise_is_not_chased():
    at, errors = np.linspace(-1, 1, 9)[:, None], []
    for rng in np.random.default_rng(0).spawn(20):
        x, noise = rng.normal(size=(2, 2000))
        p = expit(1.5 * x)
        y = np.where(rng.random(2000) < p, (3 + noise) / p, -(2 + noise) / (1 - p))
        errors.append(rmse(KernelRegressor().fit(x[:, None], y).predict(at), 1))
    assert np.mean(errors) < 0.2
    assert np.max(errors) < 0.5


@pytest.mark.parametrize("n_columns", [1, 2, 3])
def test_units_order_and_the_scale_of_weights_do_not_matter(n_columns):
    X, y = sample(600, n_columns)
    rng = np.random.default_rng(1)
    weight, order = rng.lognormal(size=600), rng.permutation(600)
    units = np.array([1e4, 1e-5, 3])[:n_columns]
    model = KernelRegressor().fit(X, y, weight)
    other = KernelRegressor().fit(
        (X[order] + 50) * units, 1e3 * y[order] + 1e6, 1e3 * weight[order]
    )
    assert_allclose(other.bandwidth_, model.bandwidth_ * units)
    assert_allclose(other.predict((X + 50) * units), 1e3 * model.predict(X) + 1e6)


def test_zero_weights_are_dropped_rows():
    X, y = sample(400, 2)
    kept = X[:, 0] < 0.5
    weighted = KernelRegressor().fit(X, y, kept)
    assert_allclose(
        weighted.predict(X), KernelRegressor().fit(X[kept], y[kept]).predict(X)
    )


@pytest.mark.parametrize("max_cells", [None, 50])
def test_integer_weights_are_repeated_rows(max_cells):
    X, y = sample(300, 3)
    rng = np.random.default_rng(1)
    counts = rng.integers(4, size=300)
    repeats = rng.permutation(np.repeat(np.arange(300), counts))
    model = KernelRegressor(0.5, max_cells=max_cells)
    assert model._weights_equal_repeats()
    assert not KernelRegressor()._weights_equal_repeats()
    expected = clone(model).fit(X[repeats], y[repeats]).predict(X)
    assert_allclose(model.fit(X, y, counts).predict(X), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("n_columns", "max_cells"), [(1, None), (4, 2048)])
def test_tuned_parameters_and_pickles_reproduce_the_fit(n_columns, max_cells):
    X, y = sample(3000, n_columns)
    model = KernelRegressor().fit(X, y)
    assert len(model._centres) == pytest.approx(max_cells or 3000, rel=0.2)
    held = hold_tuning(model).fit(X, y)
    assert_array_equal(clone(held).fit(X[:99], y[:99]).bandwidth_, model.bandwidth_)
    for copy in (held, pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.predict(X[:99]), model.predict(X[:99]))


@pytest.mark.slow
def test_pooling_many_columns_costs_little_accuracy():
    X, y = sample(20_000, 6)
    at = X[:300]
    pooled = KernelRegressor().fit(X, y)
    exact = KernelRegressor(pooled.bandwidth_).fit(X, y)
    assert len(exact._centres) == len(X)
    assert 0 < rmse(pooled.predict(at), exact.predict(at)) < 0.08  # as documented
    assert rmse(pooled.predict(at), wave(at)) < 0.15


@pytest.mark.parametrize("x", [[1, 1, 1, 1, 2], [3, 3, 3, 3, 3], [1] * 99 + [2], [7]])
def test_ties_give_a_positive_bandwidth(x):
    model = KernelRegressor().fit(np.c_[x], np.arange(len(x)))
    assert 0 < model.bandwidth_[0] < np.inf
    assert np.isfinite(model.predict([[1], [1.5], [1e300]])).all()


def test_well_filled_levels_keep_their_own_means():
    rng = np.random.default_rng(0)
    x = rng.integers(4, size=4000)
    model = KernelRegressor().fit(np.c_[x], x % 2 + rng.normal(size=4000))
    assert_allclose(model.predict(np.c_[0:4]), [0, 1, 0, 1], atol=0.1)


def test_a_far_query_gets_the_nearest_outcome():
    model = KernelRegressor(0.01).fit([[0], [1], [2]], [5, 6, 7])
    assert_allclose(model.predict([[-1e6], [0.9], [1e6]]), [5, 6, 7])


def test_frames_give_the_numbers_of_arrays(frame):
    X, y = sample(100, 2)
    table = frame({"a": X[:, 0], "b": X[:, 1]})
    expected = KernelRegressor().fit(X, y > 0).predict(X)
    assert_allclose(KernelRegressor().fit(table, y > 0).predict(table), expected)


@pytest.mark.parametrize("bandwidth", [0, -1, np.nan, np.inf, "scott", None, [1, 2, 3]])
def test_a_bad_bandwidth_is_refused(bandwidth):
    with pytest.raises(ValueError, match="one for each of the 2 column"):
        KernelRegressor(bandwidth).fit(*sample(9, 2))


def test_a_bad_max_cells_is_refused():
    with pytest.raises(ValueError, match="`max_cells` must be an integer"):
        KernelRegressor(max_cells=0).fit(*sample(9, 2))


def test_a_failed_refit_leaves_the_model_unfitted():
    x1, x2 = np.random.default_rng(0).normal(size=(2, 400))
    y = np.arange(400) % 2
    fitted = KernelRegressor().fit(pd.DataFrame({"x1": x1, "x2": x2}), y)
    other = pd.DataFrame({"x1": x1, "q": x2})
    with pytest.raises(ValueError, match="'q'"):
        fitted.fit(other.assign(q=np.nan), y)
    with pytest.raises(NotFittedError):
        fitted.predict(other)


@pytest.mark.slow
def test_the_dummies_of_a_large_factor_share_a_bandwidth():
    rng = np.random.default_rng(0)
    level, x, means = np.arange(2_000) % 40, rng.normal(size=2_000), rng.normal(size=40)
    X, truth = np.column_stack([x, np.eye(40)[level]]), means[level]
    model = KernelRegressor().fit(X, truth + rng.normal(size=2_000))
    assert_allclose(model.bandwidth_[1:], model.bandwidth_[1])
    # A level's own mean errs by 50 ** -0.5, which is 0.14.
    assert np.std(model.predict(X) - truth) < 0.2
