"""The shortcuts for many rows, against plain linear algebra and plain refits."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from otcate import ConditionalTransport, MutatisMutandisCATE, bootstrap
from otcate._additive._design import DesignMatrix, Gram
from otcate._additive._fitted import Product
from otcate._additive._hessian import inverse_root
from otcate._additive._losses import Squares
from otcate._additive._predictors import Predictors
from otcate._additive._splines import cubic_basis, discretize
from otcate._input import as_table
from otcate._ot._univariate import interpolate
from otcate._tuning._learner import AdditiveLearner
from otcate._utils._choices import Choices
from otcate._utils._far import far_values
from otcate._utils._levels import factorize
from otcate._utils._rows import as_slice, flagged_rows
from otcate.inference._intervals import percentiles

SEEDS = st.integers(0, 2**16)


def columns_of(rng, n, n_numbers=2):
    codes = [rng.integers(size, size=n) for size in (2, 5, 70)]
    return [*codes, *rng.gamma(2, size=(n_numbers, n))]


@settings(max_examples=10)
@given(SEEDS, st.integers(1, 200))
def test_the_inverse_by_halves(seed, size):
    root = np.random.default_rng(seed).normal(size=(size, 2 * size))
    expected = np.linalg.inv(root @ root.T + np.eye(size))
    found, used = inverse_root(root @ root.T, np.ones(size))
    assert_allclose(found.T @ found, expected, atol=1e-10)
    assert_allclose(used, (expected @ root @ root.T).diagonal(), atol=1e-10)


@settings(max_examples=4)
@given(SEEDS, st.sampled_from([2, 30]), st.sampled_from([0.2, 1]))
def test_joined_tables_are_the_design_matrix(seed, n_numbers, share):
    rng, n = np.random.default_rng(seed), 5_000
    predictors = Predictors(columns_of(rng, n, n_numbers), np.ones(n), None, [1, 2])
    terms = sorted(predictors.terms(4), key=lambda t: t.parts.count("many levels"))
    codes = [x.astype(np.intp) for x in predictors.codes]
    plain = np.hstack([np.ones((n, 1)), *(term.matrix(codes) for term in terms)])
    design, y = DesignMatrix(terms, codes, n), rng.normal(size=n)
    weight = rng.random(n) * (rng.random(n) < share)
    gram = (plain.T * weight) @ plain[:, : design.width]
    assert_allclose(design.gram(weight)[:, : design.width], gram, atol=1e-8)
    loss = Squares(design, weight, y, 0.0)
    for coef in rng.normal(size=(2, 1, plain.shape[1])):  # The second takes no pass.
        value, descent = loss.evaluate(coef)
        residual = y - plain @ coef[0]
        assert value == pytest.approx(weight @ residual**2 / 2)
        assert_allclose(descent, (weight * residual) @ plain, atol=1e-6)


@settings(max_examples=4)
@given(SEEDS, st.sampled_from([None, 2]))
def test_a_fold_is_a_fit_with_its_weights(seed, n_classes):
    rng, n = np.random.default_rng(seed), 12_000
    columns, choices = columns_of(rng, n), Choices()
    y = np.sin(columns[3]) + columns[0] * columns[4] / 3 + rng.normal(size=n)
    y = y > 1 if n_classes else y
    predictors = Predictors(columns, np.ones(n), rng.random(n) < 0.5, [1, 2])
    tuned, weight = AdditiveLearner(predictors, choices, n_classes), rng.random(n) < 0.8
    tuned.fit(y)
    choices.pop("start", None)
    plain = AdditiveLearner(predictors, choices, n_classes).fit(y, 1.0 * weight)
    for fast, slow in zip(tuned.fit(y, 1.0 * weight), plain, strict=True):
        assert_allclose(fast.predict(columns), slow.predict(columns), atol=1e-3)


@settings(max_examples=6)
@given(SEEDS, st.sampled_from([2, 3]), st.sampled_from([400, 6_000]))
def test_steps_on_one_hessian_end_where_newton_does(seed, n_classes, n):
    rng = np.random.default_rng(seed)
    columns, choices = columns_of(rng, n), Choices()
    y = np.sin(columns[3]) + columns[0] * columns[4] / 3 + rng.normal(size=n)
    y = np.digitize(y, [1, 3][: n_classes - 1])  # A third class is rare.
    predictors = Predictors(columns, np.ones(n), rng.random(n) < 0.3, [1, 2])

    def fit(weight=None):
        return AdditiveLearner(predictors, choices, n_classes, pairs=()).fit(y, weight)

    full, counts = fit(), rng.poisson(size=n) + 1e-9
    fast = fit(weight=counts)
    del choices["start"]
    for a, b, c in zip(fast, fit(weight=counts), full, strict=True):
        near, exact, centre = (one.predict(columns) for one in (a, b, c))
        assert np.abs(near - exact).max() < 0.05 * np.std(exact - centre)


def test_a_map_that_starts_from_a_pilot_finds_the_mean_and_the_spread():
    rng, n = np.random.default_rng(0), 160_000
    (w, noise), t = rng.normal(size=(2, n)), rng.random(n) < 0.4
    m0, m1 = w + noise, 1 + np.sin(w) + noise * np.exp(np.tanh(w) / 2)
    X = np.column_stack([np.where(t, m1, m0), w, t])
    moved = ConditionalTransport(treatment=2, mediators=[0]).fit(X).transform(X[:9_000])
    assert np.abs(moved[:, 0] - m1[:9_000]).mean() < 0.02


@settings(max_examples=6)
@given(SEEDS, st.sampled_from(["category", "string", object]))
def test_the_labels_of_many_rows(seed, dtype):
    values = np.random.default_rng(seed).choice(["b", "a", "c", None], 6_000)
    table = as_table(pd.DataFrame({"x": pd.Series(values, dtype=dtype)}))
    for fast, slow in zip(table.factorize(0), factorize(values), strict=True):
        assert_array_equal(fast, slow)


@settings(max_examples=4)
@given(SEEDS, st.booleans())
def test_percentiles_by_blocks(seed, has_failures):
    distribution = np.random.default_rng(seed).normal(size=(20, 3, 400))
    distribution[:has_failures] = np.nan
    expected = np.quantile(distribution[has_failures:], [0.1, 0.9], 0, method="weibull")
    assert_allclose(percentiles(distribution, 0.8), expected)


@pytest.mark.slow
@settings(max_examples=6)
@given(SEEDS, st.sampled_from([None, 3]))
def test_predicting_on_grids_equals_predicting_few_rows(seed, n_classes):
    rng, n = np.random.default_rng(seed), 6_000
    columns = [
        *columns_of(rng, n, 2),
        rng.integers(-9, 9, n),
        rng.integers(900, size=n),
    ]
    columns = [1.0 * x for x in columns]
    y = columns[1] * columns[5] / 20 + columns[3] * columns[5] / 9 + rng.normal(size=n)
    y = y if n_classes is None else np.digitize(y, [-1, 1])
    pairs = [(1, 5), (3, 5), (3, 4), (5, 6), (0, 3)]
    predictors = Predictors(columns, np.ones(n), None, [1])
    (fit,) = AdditiveLearner(predictors, Choices(), n_classes, 9.0, pairs).fit(y)
    columns[1][:9], columns[5][9:20] = -1, 30  # An unseen level, and far values.
    few = fit.predict([x[:50] for x in columns])
    assert_allclose(fit.predict(columns)[:50], few, atol=1e-10)


@settings(max_examples=6)
@given(SEEDS, st.sampled_from([1_000, 6_000]), st.sampled_from([0.01, 0.4, 0.9]))
def test_a_gram_follows_its_weights(seed, n, share):
    rng = np.random.default_rng(seed)
    predictors = Predictors(columns_of(rng, n), np.ones(n), None, [1, 2])
    terms = sorted(predictors.terms(4), key=lambda t: t.parts.count("many levels"))
    design = DesignMatrix(terms, [x.astype(np.intp) for x in predictors.codes], n)
    gram, weight = Gram(design), rng.random(n)
    for _ in range(3):
        weight = np.where(rng.random(n) < share, rng.integers(3, size=n), weight)
        assert_allclose(gram.at(weight), design.gram(weight), atol=1e-8)


@given(SEEDS, st.sampled_from([3, 200, 5_000]), st.sampled_from([0, 1, 3]))
def test_interpolation_by_cells_is_numpys(seed, n_knots, skew):
    rng = np.random.default_rng(seed)
    knots = np.sort(np.sinh(skew * rng.normal(size=n_knots)) + rng.random(n_knots))
    knots = np.unique(knots - knots[seed % 2]).repeat(1 + seed % 3)  # 0, and ties.
    images = np.sort(rng.normal(size=len(knots)))
    x = rng.choice(knots, (4, 5_000)) + rng.normal(size=5_000) * [[0], [0.01], [1], [9]]
    x[0, :2] = -1e300, np.inf
    for outside in (), (-7, 7):
        expected = np.interp(x, knots, images, *outside)
        assert_allclose(interpolate(x, knots, images, outside), expected, 0, 1e-12)


@settings(max_examples=12)
@given(SEEDS, st.sampled_from([None, 3]), st.sampled_from([0, 1, 2]))
def test_a_sweep_is_the_prediction_at_each_value(seed, n_classes, n_products):
    rng, n = np.random.default_rng(seed), 1_500
    small, large = rng.integers(3, size=n), rng.integers(60, size=n)
    u, w, last = rng.normal(size=(3, n))
    y = (u + small + np.cos(large)) * last + np.sin(w) * last + u * w * (1 + last)
    columns, last[0] = [small, large, u, w, last], 1e4
    products = [Product((2, 3)), Product((0, 4)), Product((2, 3, 4))]
    pairs = [(0, 2), (1, 4), (3, 4), *products[: n_products**2]]
    learner = AdditiveLearner(
        Predictors(columns, np.ones(n), None, [0, 1]), n_classes=n_classes, pairs=pairs
    )
    (fit,) = learner.fit(np.digitize(y, [-1, 1]) if n_classes else y)
    rows, values = [x[:9] for x in columns[:-1]], np.array([-9.0, -1.0, 0.5, 50.0])
    each = [fit.predict([*rows, np.full(9, v)]).reshape(9, -1) for v in values]
    assert_allclose(fit.sweep(rows, 9, values), np.transpose(each, (2, 0, 1)), 0, 1e-9)


@given(st.lists(st.booleans(), min_size=1, max_size=6))
def test_flagged_rows_are_those_that_numpy_finds(flags):
    flags = np.array(flags)
    expected, found = as_slice(np.flatnonzero(flags)), flagged_rows(flags)
    assert type(found) is type(expected)
    assert_array_equal(np.arange(len(flags))[found], np.flatnonzero(flags))


@given(SEEDS, st.sampled_from([1, 0.5]))
def test_whole_numbers_are_interpolated_and_binned_as_any_others(seed, step):
    rng = np.random.default_rng(seed)
    x, knots = step * rng.integers(-5, 2_500, 12_000), np.sort(rng.normal(900, 900, 50))
    assert_allclose(interpolate(x, knots, knots**2), np.interp(x, knots, knots**2))
    whole, shifted = (discretize(x + k, None, cubic_basis())[1:] for k in (0, 0.25))
    assert_array_equal(whole[2], shifted[2])
    assert_allclose(whole[1], shifted[1])


@given(SEEDS, st.sampled_from([9, 99, -9, 400, 3]))
def test_far_values_among_many_copies(seed, code):
    x = np.random.default_rng(seed).poisson(2, 60_000).clip(max=4) * 1.0
    x[:30] = code
    assert len(far_values(x)) == len(far_values(x[:400])) == 30 * (code != 3)


def test_refits_that_hold_the_first_round_vary_as_whole_fits_do(monkeypatch):
    rng, n = np.random.default_rng(0), 4_000
    (w, noise), t = rng.normal(size=(2, n)), np.arange(n) % 2
    X = np.column_stack([w + t + np.exp(0.4 * w * t) * noise, w, t])
    transport, found = ConditionalTransport(treatment=2, mediators=[0]), []
    for least in (0, n):
        monkeypatch.setattr("otcate._laws._noise.FOR_A_SHAPE", least)
        options = {"at": [[2, 1, 0]], "n_resamples": 12, "random_state": 0}
        result = bootstrap(transport, X, statistic=moved_mediator, **options)
        found.append(result.distribution)
    assert 0 < np.std(found[0] - found[1]) < 0.25 * np.std(found[1])


def moved_mediator(fitted, at):
    return fitted.transform(at)[:, 0]


def moved_with(constants, X, **roles):
    """Fit and apply the default map, with some of the library's constants changed."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in constants.items():
            patch.setattr(f"otcate._laws.{name}", value)
        return ConditionalTransport(**roles).fit(X).transform(X)


def whole_numbers(seed, n=6_000):
    rng = np.random.default_rng(seed)
    t, (a, b) = rng.random(n) < 0.4, rng.normal(size=(2, n))
    return np.column_stack([(30 * a + 9 * t).round(), (20 * (b + t * a)).round(), t])


@settings(max_examples=4)
@given(SEEDS)
def test_equal_rows_count_as_one_with_their_weight(seed):
    X, exact = whole_numbers(seed), {"_smooth._STEPS_PER_SCORE": 2**36}
    merged = moved_with(exact | {"_smooth.FOR_A_SHAPE": 1}, X, treatment=2)
    assert_allclose(merged, moved_with(exact, X, treatment=2), atol=1e-6)


@settings(max_examples=4)
@given(SEEDS)
def test_rounded_scores_move_rows_as_exact_ones_do(seed):
    X = whole_numbers(seed)
    rounded = moved_with({"_smooth.FOR_A_SHAPE": 1_000}, X, treatment=2)
    assert 0 < np.abs(rounded - moved_with({}, X, treatment=2)).mean() < 0.02


@settings(max_examples=3)
@given(SEEDS)
def test_a_pilot_gives_the_map_of_all_rows(seed):
    rng, n = np.random.default_rng(seed), 13_000
    (w, noise), t = rng.normal(size=(2, n)), rng.random(n) < 0.4
    m = np.where(t, 1 + np.sin(w) + noise * np.exp(np.tanh(w) / 2), w + noise)
    X, roles = np.column_stack([m, w, t]), {"treatment": 2, "mediators": [0]}
    piloted = moved_with({"_parents.FOR_A_PILOT": 4_000}, X, **roles)
    assert 0 < np.abs(piloted - moved_with({}, X, **roles))[~t, 0].mean() < 0.02


@settings(max_examples=4)
@given(SEEDS, st.sampled_from([None, 2]))
@pytest.mark.slow
def test_pairs_found_on_some_rows_are_those_of_all(seed, n_classes):
    rng, n = np.random.default_rng(seed), 12_000
    columns = list(rng.normal(size=(4, n)))
    y = columns[0] * columns[2] - columns[1] * columns[3] + rng.logistic(size=n)
    predictors = Predictors(columns, np.ones(n), rng.random(n) < 0.5)
    for n_rows in (3_000, n):
        choices = Choices()
        learner = AdditiveLearner(predictors, choices, n_classes, search=(n_rows, 2))
        learner.fit(y > 0 if n_classes else y)
        assert sorted(choices["pairs"]) == [(0, 2), (1, 3)]


@settings(max_examples=2)
@given(SEEDS)
def test_refits_on_held_knots_vary_as_those_on_their_own_do(seed):
    rng, n = np.random.default_rng(seed), 4_000
    w, t = rng.lognormal(size=n), np.arange(n) % 2
    X, y = np.column_stack([w, t]), np.log(w) * (1 + t) + rng.normal(size=n)
    cate, found = MutatisMutandisCATE(treatment=1, mediators=[]), []
    for least in (0, n):
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The long tail may hold a far value.
            patch.setattr("otcate.models._gam_base.FOR_A_SHAPE", least)
            options = {"at": [[1.5, 0]], "n_resamples": 12, "random_state": 0}
            found.append(bootstrap(cate, X, y, **options).distribution)
    assert 0 < np.std(found[0] - found[1]) < 0.35 * np.std(found[1])
