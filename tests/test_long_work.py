"""Whatever may take long shows its progress, and runs its folds on Dask."""

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn.linear_model import Ridge

import otcate

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning"),
]

rng = np.random.default_rng(0)
w, a, b, noise, luck = rng.normal(size=(5, 600))
t = 1 * (w / 2 + luck > 0)
X = pd.DataFrame({"t": t, "a": a + t + w, "b": 1 * (b + t > 0.5), "w": w})
y = X.sum(axis=1) + noise
ROLES = {"treatment": "t", "mediators": ["a", "b"]}
CATE = otcate.MutatisMutandisCATE(**ROLES)
TIMES = otcate.censored(np.exp(y / 4), np.arange(600) % 4 > 0)

STUDIES = {
    "paths and a controlled effect": (
        (CATE, X, y),
        lambda s: s.average_effects(paths=["a", "b"], mediator_at={"b": 0}),
    ),
    "censored times": (
        (otcate.MutatisMutandisCATE(horizon=1.5, **ROLES), X, TIMES),
        lambda s: s.distribution_effects(at=[1, 1.5]),
    ),
    "imputation": (
        (CATE, X.assign(a=X["a"].where(X.index % 9 > 0)), y),
        lambda s: s.effect_curve("a"),
    ),
    "a dose": (
        (otcate.DoseCATE(shift=0.3, **ROLES), X.assign(t=w / 2 + luck), y),
        lambda s: s.dose_response(),
    ),
    "heterogeneity": ((CATE, X, y), lambda s: s.heterogeneity()),
    "sensitivity": ((CATE, X, y), lambda s: s.sensitivity()),
}


def fit(name, **options):
    if name == "imputation":
        options |= {"missing": "impute", "n_imputations": 2}
    return otcate.cross_fit(*STUDIES[name][0], cv=2, n_repeats=1, **options)


@pytest.mark.parametrize("name", STUDIES)
def test_a_question_shows_its_folds_and_runs_them_on_dask(name, capsys):
    distributed = pytest.importorskip("distributed")
    ask, study = STUDIES[name][1], fit(name)
    with otcate.show_progress():
        expected = ask(study).to_frame()
    assert "fit/s" in capsys.readouterr().err

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(processes=False, **options) as client:
        with parallel_config("dask"):
            study = fit(name, n_jobs=2)
            n_before = client.cluster.scheduler.n_tasks
            found = ask(study).to_frame()
        assert client.cluster.scheduler.n_tasks > n_before
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_a_repair_shows_its_stages(capsys):
    with otcate.show_progress():
        otcate.FairRegressor(Ridge(), **ROLES).fit(X, y).predict(X)
    shown = capsys.readouterr().err
    assert all(stage in shown for stage in ("the model", "the map", "the predictions"))
