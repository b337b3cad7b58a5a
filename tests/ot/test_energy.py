import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

from otcate._ot import _energy
from otcate._ot._energy import energy_distance


def by_definition(x, a, y, b):
    a, b = a / a.sum(), b / b.sum()
    return 2 * a @ cdist(x, y) @ b - a @ cdist(x, x) @ a - b @ cdist(y, y) @ b


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_small_samples_with_ties_and_weights_are_exact(seed, width):
    rng = np.random.default_rng(seed)
    x, y = rng.integers(4, size=(30, width)) * 1.0, rng.integers(5, size=(17, width))
    a, b = rng.random(30), rng.random(17)
    found = energy_distance(x, a, y, b)
    assert found == pytest.approx(by_definition(x, a, y, b))
    if width == 1:
        assert found == pytest.approx(
            stats.energy_distance(x[:, 0], y[:, 0], a, b) ** 2
        )


@pytest.mark.parametrize(("width", "tolerance"), [(2, 0.005), (5, 0.05), (20, 0.05)])
def test_projections_approach_the_definition(monkeypatch, width, tolerance):
    monkeypatch.setattr(_energy, "_MOST_EXACT_ROWS", 0)
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(600, width)), rng.normal(size=(400, width))
    y[:, 0] = rng.exponential(size=400)
    data = x, rng.random(600), y, rng.random(400)
    assert energy_distance(*data) == pytest.approx(by_definition(*data), rel=tolerance)
