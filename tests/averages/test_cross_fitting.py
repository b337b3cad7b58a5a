"""A fold's predictions owe nothing to its own outcomes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks._designs import simulate
from otcate import MutatisMutandisCATE
from otcate.averages._folds import make_folds
from otcate.averages._nuisances import CrossFitter
from otcate.averages._study import read_study


@pytest.mark.parametrize("design", ["one normal mediator", "binary outcome"])
def test_the_default_models_do_not_see_the_rows_that_they_predict(design):
    X, y, mediators, _ = simulate(design, 800, 0)
    cate = MutatisMutandisCATE(treatment="t", mediators=mediators)
    rng = np.random.default_rng(0)
    study = read_study(cate, X, y, None, None, None, rng)
    fitter = CrossFitter(study, make_folds(study, 4, 1, rng))
    fitter.run(None)
    before = [fitter(0, fold)["m", 1] for fold in (0, 1)]

    is_changed = (fitter.folds[0] == 0)[:, None]
    study.observed = np.where(is_changed, 1 - study.observed, study.observed)
    own, other = (fitter(0, fold)["m", 1] for fold in (0, 1))
    assert_allclose(own, before[0], atol=1e-6)
    assert np.abs(other - before[1]).mean() > 0.02
