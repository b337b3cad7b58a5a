"""The rows of a weighted fit get their weights back, however many levels it has."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from otcate import MutatisMutandisCATE, OneVsControl
from otcate.exceptions import DataWarning
from otcate.plot import MediationDisplay


def test_the_bars_of_several_levels_use_the_weights_of_the_fit():
    rng = np.random.default_rng(0)
    t, age = np.arange(900) % 3, np.repeat(rng.uniform(size=300), 3)
    X, y = np.column_stack([t, age]), 6 * t * age + rng.normal(size=900)
    weight = np.where(age > 0.5, 5.0, 1.0)
    cate = MutatisMutandisCATE(LinearRegression(), treatment=0, mediators=[])
    fitted = OneVsControl(cate).fit(X, y, sample_weight=weight)

    values = MediationDisplay.from_estimator(fitted, X).values
    drawn = [value for key, value in values.items() if key.endswith("effect")]
    assert_allclose(drawn, np.average(fitted.predict(X), axis=0, weights=weight))
    with pytest.warns(DataWarning, match="these are other rows"):
        MediationDisplay.from_estimator(fitted, X[:300])
    plt.close("all")
