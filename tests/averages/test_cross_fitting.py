"""A fold's predictions owe nothing to its own outcomes, and every fit must converge."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from benchmarks._designs import simulate
from otcate import ConditionalTransport, MutatisMutandisCATE, cross_fit
from otcate._additive import _newton
from otcate._input import read_rows
from otcate._study._nuisances import _FoldFit
from otcate._study._reading import read_study


@pytest.mark.parametrize("design", ["one normal mediator", "binary outcome"])
def test_the_default_models_do_not_see_the_rows_that_they_predict(design):
    X, y, mediators, _ = simulate(design, 800, 0)
    cate = MutatisMutandisCATE(treatment="t", mediators=mediators)
    study = read_study(cate, read_rows(X, y), 4, 1, None, 0)
    fit, (folds,) = _FoldFit(study), study.folds
    fit(study.sample.weight, np.arange(1))

    def predicted(fold):
        return fit(1.0 * (folds != fold), np.flatnonzero(folds == fold))["m", 1]

    before = predicted(0), predicted(1)
    learner, observed = fit.m[1]
    fit.m[1] = learner, np.where(folds == 0, 1 - observed, observed)
    assert_allclose(predicted(0), before[0], atol=1e-6)
    assert np.abs(predicted(1) - before[1]).mean() > 0.02


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
@pytest.mark.parametrize("where", ["folds", "laws", "checks"])
def test_a_default_regression_that_stops_early_warns(where, monkeypatch):
    X, y, mediators, _ = simulate("binary and count", 400, 0)
    roles = {"treatment": "t", "mediators": mediators}
    transport = ConditionalTransport(**roles).fit(X)
    calls = {
        "folds": lambda: cross_fit(MutatisMutandisCATE(**roles), X, y, n_repeats=1),
        "laws": lambda: transport.fit(X),
        "checks": lambda: transport.score(X),
    }
    monkeypatch.setattr(_newton, "MOST_STEPS", 1)
    monkeypatch.setattr("otcate._additive._penalized.MOST_STEPS", 1)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        calls[where]()
