"""The shortcuts for many rows, against plain linear algebra and plain refits."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from otcate import ConditionalTransport
from otcate._additive._design import DesignMatrix
from otcate._additive._fit import fit_additive, solve_additive
from otcate._additive._hessian import invert
from otcate._additive._losses import Squares
from otcate._additive._predictors import Predictors
from otcate._input import as_table
from otcate._utils._choices import Choices
from otcate._utils._levels import factorize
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
    assert_allclose(invert(root @ root.T, np.ones(size)), expected, atol=1e-10)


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
    assert_allclose(design.gram(weight), gram, atol=1e-8)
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
    model = solve_additive(predictors, y, choices, n_classes, "reml", None)
    choices.pop("start", None)
    options = {"weight": 1.0 * (rng.random(n) < 0.8), "n_classes": n_classes}
    plain = fit_additive(predictors, y, choices, lam="reml", pairs=None, **options)
    for fast, slow in zip(model.refit(y, options["weight"]), plain, strict=True):
        assert_allclose(fast.predict(columns), slow.predict(columns), atol=1e-3)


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
