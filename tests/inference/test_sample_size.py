"""A smaller resample is tuned as a study of its size would be."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, PredefinedSplit

from otcate import KernelRegressor, MutatisMutandisCATE, sample_size_curve
from otcate.exceptions import RefitWarning

pytestmark = pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")


def study(n, seed):
    m, noise = np.random.default_rng(seed).normal(size=(2, n))
    return np.c_[m, np.arange(n) % 2], np.sin(2 * m) + noise / 2


def bandwidth(fitted, _=None):
    return np.log(fitted.control_estimator_.bandwidth_).item()


@pytest.mark.slow
@pytest.mark.parametrize("clusters", [None, np.arange(3_000) // 4])
def test_the_smoothing_is_that_of_new_studies(clusters):
    cate = MutatisMutandisCATE(KernelRegressor(), treatment=1)
    curve = sample_size_curve(
        cate,
        *study(3_000, 0),
        sizes=[200, 3_000],
        statistic=bandwidth,
        clusters=clusters,
        n_resamples=12,
        random_state=0,
    )
    new = np.mean([bandwidth(cate.fit(*study(200, seed))) for seed in range(12)])
    assert curve.mean[0] == pytest.approx(new, abs=0.25)
    assert new > curve.estimate + 0.4
    assert_allclose(curve.distribution[:, 1], curve.estimate)


def test_tuning_that_needs_all_rows_is_held_with_a_warning():
    folds = PredefinedSplit(np.arange(100) % 2)
    search = GridSearchCV(Ridge(), {"alpha": [1, 10]}, cv=folds)
    cate = MutatisMutandisCATE(search, treatment=1)
    with pytest.warns(RefitWarning, match="that of the full sample is held"):
        curve = sample_size_curve(cate, *study(200, 0), sizes=[80], n_resamples=2)
    assert curve.n_failed == 0
