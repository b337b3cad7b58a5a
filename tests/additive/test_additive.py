import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.optimize import minimize_scalar
from scipy.special import expit, softmax

from otcate._additive import _penalized, _splines
from otcate._additive._design import DesignMatrix
from otcate._additive._predictors import Predictors
from otcate._tuning._learner import AdditiveLearner

seeds = st.integers(0, 10_000)
SHAPES = {
    "normal": lambda z: z,
    "whole": lambda z: np.round(4 * z),
    "skewed": lambda z: np.exp(2 * z),
    "outlier": lambda z: np.where(z == z.max(), 1e6, z),
    "tied": lambda z: np.maximum(z, 1.2),
    "clusters": lambda z: z + 500 * (z > 0),
}
shapes = st.sampled_from(list(SHAPES))
sizes = st.sampled_from([150, 5000])
outcomes = st.sampled_from([None, 2, 3])


def fit_additive(columns, y, weight=None, factors=(), lam="auto", **options):
    """Fit one group. If that does not converge, its warning fails the test."""
    weight = np.ones(len(y)) if weight is None else weight
    predictors = Predictors(columns, weight, None, factors)
    return AdditiveLearner(predictors, lam=lam, pairs=(), **options).fit(y)[0]


def simulate(seed, n_rows, shape, n_classes):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(2, n_rows))
    y = np.sin(z[0]) + z[1] / 2 + rng.logistic(size=n_rows)
    if n_classes:
        y = np.digitize(y, [0, 1][: n_classes - 1])
    return rng, np.array([SHAPES[shape](z[0]), z[1]]), y


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def plain_splines(x):
    knots = x.min() + np.ptp(x) * np.arange(-3, 21) / 17
    differences = np.diff(np.eye(20), 2, axis=0)
    return BSpline(knots, np.eye(20), 3)(x), differences.T @ differences


@given(seeds, st.sampled_from([50, 5000]), st.sampled_from([0, 1, 9]))
def test_look_up_tables_multiply_as_the_matrix_does(seed, n_rows, decimals):
    rng = np.random.default_rng(seed)
    weight = rng.random(n_rows)
    columns = [*rng.normal(size=(2, n_rows)).round(decimals), np.ones(n_rows)]
    columns += [rng.permutation(np.arange(n_rows) % k) for k in (5, n_rows // 30 + 3)]
    predictors = Predictors(columns, weight, None, [3, 4])
    terms, codes = predictors.terms(None), [x.astype(int) for x in predictors.codes]
    design = DesignMatrix(terms, codes, n_rows)
    X = np.column_stack([np.ones(n_rows), *(term.matrix(codes) for term in terms)])
    assert design.n_levels == (169 if n_rows == 5000 else 0)
    coef = rng.normal(size=(2, X.shape[1]))
    gram = design.gram(weight)[:, : design.width]
    assert_allclose(gram, X.T * weight @ X[:, : design.width], atol=1e-9)
    assert_allclose(design.project(weight), weight @ X, atol=1e-9)
    assert_allclose(design.times(coef), coef @ X.T, atol=1e-9)


@given(seeds, sizes, shapes, outcomes)
def test_integer_weights_are_repeated_rows_in_any_order(seed, n_rows, shape, n_classes):
    rng, columns, y = simulate(seed, n_rows, shape, n_classes)
    weight = rng.integers(0, 4, n_rows)
    rows = rng.permutation(np.repeat(np.arange(n_rows), weight))
    options = {"n_classes": n_classes, "lam": 3.0}
    weighted = fit_additive(columns, y, 1.0 * weight, **options)
    repeated = fit_additive(columns[:, rows], y[rows], **options)
    assert_allclose(weighted.predict(columns), repeated.predict(columns), atol=1e-6)


@pytest.mark.slow
@given(seeds, sizes, shapes, outcomes)
def test_chosen_smoothing_ignores_units_and_order(seed, n_rows, shape, n_classes):
    rng, columns, y = simulate(seed, n_rows, shape, n_classes)
    weight, rows = rng.uniform(1, 3, n_rows), rng.permutation(n_rows)
    rescaled = columns * [[1e-3], [453.6]] + [[0.25], [-40]]
    fit = fit_additive(columns, y, weight, n_classes=n_classes)
    other = fit_additive(
        rescaled[:, rows], y[rows], 1e4 * weight[rows], n_classes=n_classes
    )
    held = fit_additive(columns, y, weight, n_classes=n_classes, lam=fit.lam)
    assert_allclose(other.predict(rescaled), fit.predict(columns), atol=1e-6)
    assert_allclose(held.predict(columns), fit.predict(columns), atol=1e-6)


@pytest.mark.parametrize("n_classes", [None, 2])
def test_bins_and_merged_rows_cost_little(monkeypatch, n_classes):
    _, columns, y = simulate(0, 20_000, "normal", n_classes)
    columns[1] = columns[1].round()
    binned = fit_additive(columns, y, n_classes=n_classes, lam=10.0).predict(columns)
    monkeypatch.setattr(_splines, "MOST_EXACT_VALUES", np.inf)
    exact = fit_additive(columns, y, n_classes=n_classes, lam=10.0).predict(columns)
    assert 0 < rmse(binned, exact) < 3e-3  # The standard error is ten times that.


@pytest.mark.parametrize("n_rows", [400, 6000])
def test_lam_is_a_quarter_of_the_reml_optimum(n_rows):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, n_rows).round(2)
    y = np.sin(3 * x) + rng.normal(size=n_rows) / 2
    X, penalty = plain_splines(x)

    def criterion(log_lam):
        matrix = X.T @ X + np.exp(log_lam) * penalty
        deviance = y @ y - y @ X @ np.linalg.solve(matrix, X.T @ y)
        determinant = np.linalg.slogdet(matrix)[1] - 18 * log_lam
        return (n_rows - 2) * np.log(deviance) + determinant

    best = np.exp(minimize_scalar(criterion, bounds=(-8, 8)).x)
    assert_allclose(fit_additive([x], y).lam, best / 4, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "truth", [lambda x: 0.15 * np.sin(2 * x), lambda x: 2 * expit(3 * x)]
)
def test_chosen_smoothing_leaves_little_bias(monkeypatch, truth):
    def bias_over_spread():
        rng, at = np.random.default_rng(0), np.linspace(-1.5, 1.5, 7)
        errors = [
            fit_additive([x], truth(x) + noise).predict([at]) - truth(at)
            for x, noise in rng.normal(size=(150, 2, 750))
        ]
        return np.abs(np.mean(errors, axis=0) / np.std(errors, axis=0)).max()

    # A bias of 0.4 standard errors takes a 95% interval to 93%.
    assert bias_over_spread() < 0.4
    monkeypatch.setattr(_penalized, "_UNDERSMOOTHING", 1.0)
    monkeypatch.setattr(_penalized, "_MOST_SHRINKAGE", 100.0)
    assert bias_over_spread() > 0.5


def test_unequal_weights_call_for_more_smoothing_not_less():
    rng = np.random.default_rng(0)
    x, weight = rng.uniform(-2, 2, 2000), rng.lognormal(size=2000)
    y = np.sin(3 * x) + rng.normal(size=2000)
    weighted = fit_additive([x], y, weight / weight.mean())
    assert weighted.lam > 1.5 * fit_additive([x], y).lam


@pytest.mark.parametrize("n_rows", [1500, 20_000])
@pytest.mark.parametrize(
    ("shape", "truth"),
    [
        ("outlier", lambda x: np.sin(2 * np.minimum(x, 5))),
        ("skewed", lambda x: np.sin(np.log1p(x))),
        ("clusters", np.cos),
    ],
)
def test_outliers_skew_and_gaps_do_not_swallow_the_knots(n_rows, shape, truth):
    rng = np.random.default_rng(0)
    x = SHAPES[shape](rng.normal(size=n_rows))
    fit = fit_additive([x], truth(x) + rng.normal(size=n_rows) / 10)
    assert rmse(fit.predict([x]), truth(x)) < 0.02


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("n_rows", [150, 5000])
def test_a_straight_line_is_exact_on_every_axis(shape, n_rows):
    x = SHAPES[shape](np.random.default_rng(0).normal(size=n_rows))
    at = np.append(x, [x.min() - 3, x.max() + 3, x.mean()])
    assert_allclose(fit_additive([x], 2 * x + 1).predict([at]), 2 * at + 1, 1e-6, 1e-6)


@pytest.mark.parametrize("shape", ["normal", "skewed"])
def test_curves_have_no_steps_and_leave_the_data_on_their_tangent(shape):
    _, (x, _), y = simulate(0, 20_000, shape, None)
    fit = fit_additive([x], y)
    at = np.linspace(0.5, 1.0, 2001)
    steps = np.diff(fit.predict([at]))
    assert steps.min() > steps.max() / 10
    for end, outwards in [(x.min(), -1), (x.max(), 1)]:
        at = end + outwards * np.array([-1e-6, 0, 1, 50])
        slopes = np.diff(fit.predict([at])) / np.diff(at)
        assert_allclose(slopes, slopes[0], rtol=1e-3)


def test_heavy_smoothing_leaves_multinomial_logistic_regression(logistic):
    _, columns, y = simulate(0, 1000, "normal", 3)
    peer = logistic(1e-12, solver="newton-cg", tol=1e-10).fit(columns.T, y)
    fit = fit_additive(columns, y, n_classes=3, lam=1e14)
    assert_allclose(fit.predict(columns), peer.predict_proba(columns.T), atol=1e-6)


def test_classes_are_recovered_whatever_their_order():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 20_000)
    truth = softmax(np.column_stack([np.sin(2 * x), x**2 / 2, -x, 0 * x]), axis=1)
    y = (rng.random((len(x), 1)) > truth.cumsum(axis=1)).sum(axis=1)
    chance = fit_additive([x], y, n_classes=4).predict([x])
    order = np.array([2, 0, 3, 1])
    assert rmse(chance, truth) < 0.012
    assert_allclose(
        fit_additive([x], order[y], n_classes=4).predict([x])[:, order], chance, 1e-6
    )


def test_no_columns_and_a_class_without_rows():
    y, weight = np.array([0, 0, 2]), np.array([1.0, 2.0, 1.0])
    assert_allclose(fit_additive([], 1.0 * y, weight).predict([], 2), [0.5, 0.5])
    chance = fit_additive([], y, weight, n_classes=3).predict([], 1)
    assert_allclose(chance, [[0.75, 0, 0.25]], atol=1e-6)


def test_levels_without_rows_get_the_average():
    codes, y = np.array([0, 0, 1, 3]), np.array([1.0, 3.0, 4.0, 12.0])
    fit = fit_additive([codes], y, factors=[0], lam=0.0)
    assert_allclose(fit.predict([np.array([0, 1, 2, 3, -1])]), [2, 4, 5, 12, 5])
