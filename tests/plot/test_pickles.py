"""A Display can be pickled as it is drawn, with its figure."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from otcate import MutatisMutandisCATE, cross_fit
from otcate.plot import MediationDisplay, SensitivityDisplay


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fits():
    rng = np.random.default_rng(0)
    t, (e, noise) = np.arange(400) % 2, rng.normal(size=(2, 400))
    X, y = np.column_stack([t, t / 2 + e]), 1.5 * t + e + noise
    cate = MutatisMutandisCATE(LinearRegression(), treatment=0).fit(X, y)
    return cate, X, cross_fit(cate, X, y, cv=2, n_repeats=1, random_state=0)


def pixels(display):
    display.figure_.canvas.draw()
    return np.array(display.figure_.canvas.buffer_rgba())


@pytest.mark.parametrize("kind", ["bars", "forest", "sensitivity"])
def test_a_drawn_display_survives_a_pickle(fits, kind):
    cate, X, study = fits
    if kind == "bars":
        display = MediationDisplay.from_estimator(cate, X)
    elif kind == "forest":
        display = MediationDisplay.from_result(study.average_effects())
    else:
        display = SensitivityDisplay.from_result(study.sensitivity())
    opened = pickle.loads(pickle.dumps(display))
    opened.figure_.draw_without_rendering()
    assert np.array_equal(pixels(opened.plot()), pixels(display))
