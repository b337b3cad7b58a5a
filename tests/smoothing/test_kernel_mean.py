import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

from otcate._smoothing import _kernel_mean
from otcate._smoothing._cells import Cells

SHAPES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "uniform": lambda rng, size: rng.random(size),
    "heavy tails": lambda rng, size: rng.standard_cauchy(size),
    "ties": lambda rng, size: rng.integers(5, size=size) / 2,
    "clusters": lambda rng, size: rng.random(size) + 6 * rng.integers(2, size=size),
}


def plain_mean(rows, queries):
    squared = ((queries[:, None] - rows.centres) ** 2).sum(axis=2)
    return softmax(np.log(rows.weight) - squared / 2, axis=1) @ rows.outcome


@pytest.mark.slow
@given(
    seed=st.integers(0, 10_000),
    shape=st.sampled_from(list(SHAPES)),
    n_columns=st.integers(1, 2),
    bandwidth=st.sampled_from([1e-6, 0.01, 0.1, 0.3, 1, 30]),
    shift=st.sampled_from([0, 0.5, 3, 1000]),
    weight_spread=st.sampled_from([0, 1, 8]),
)
def test_boxes_and_lattices_equal_the_plain_formula(
    seed, shape, n_columns, bandwidth, shift, weight_spread
):
    rng = np.random.default_rng(seed)
    points, queries = SHAPES[shape](rng, (2, 2500, n_columns)) / bandwidth
    queries += shift / max(bandwidth, 0.01)
    rows = Cells(points, rng.lognormal(0, weight_spread, 2500), rng.random(2500))
    mean = _kernel_mean.kernel_mean(rows, queries)
    checked = np.r_[:100, queries[:, 0].argsort()[[0, 1, -2, -1]]]
    assert np.isfinite(mean).all()
    assert_allclose(mean[checked], plain_mean(rows, queries[checked]), atol=1e-5)


@pytest.mark.parametrize("n_columns", [1, 2])
def test_a_lattice_declines_where_it_would_be_inexact(n_columns):
    rng = np.random.default_rng(0)
    rows = Cells(rng.random((2, n_columns)) * 3, np.array([1, 1e-3]), np.arange(2.0))
    queries = rng.uniform(-10, 13, (3000, n_columns))
    mean = _kernel_mean._lattice_mean(rows, queries)
    served = ~np.isnan(mean)
    assert 100 < served.sum() < 2000
    assert_allclose(mean[served], plain_mean(rows, queries[served]), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("n_columns", [1, 2])
@pytest.mark.parametrize("shift", [0, 8])
def test_few_pairs_are_visited_even_far_from_the_rows(monkeypatch, n_columns, shift):
    direct_mean, pairs = _kernel_mean.direct_mean, []

    def counted(rows, queries):
        pairs.append(len(rows.weight) * len(queries))
        return direct_mean(rows, queries)

    monkeypatch.setattr(_kernel_mean, "direct_mean", counted)
    rng, n = np.random.default_rng(0), 40_000
    rows = Cells(rng.uniform(0, 8, (n, n_columns)), np.ones(n), rng.random(n))
    queries = rows.centres + shift
    mean = _kernel_mean.kernel_mean(rows, queries)
    assert sum(pairs) < 0.01 * n**2
    assert_allclose(mean[:30], plain_mean(rows, queries[:30]), atol=1e-5)
