import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression

from otcate.datasets import make_births, make_gaussian_sem

MEDIATORS = ["birth_weight", "weight_gain"]


@pytest.fixture(scope="module")
def simulated():
    return make_births(1_000_000, random_state=0)


def both_worlds(bunch, treatment):
    """Every row as a control, and every row as treated."""
    is_treated = bunch.data[treatment] == 1
    return (
        bunch.data.mask(is_treated, bunch.counterfactual, axis=0),
        bunch.data.where(is_treated, bunch.counterfactual, axis=0),
    )


@pytest.mark.parametrize("r", [0.4, -0.7])
def test_sem_follows_the_appendix(r):
    sem = make_gaussian_sem(100_000, r=r, random_state=0)
    control, treated = both_worlds(sem, "treatment")
    assert_allclose(np.cov(control[["x1", "x2"]].T), [[1, r], [r, 1]], atol=0.02)
    assert_allclose(treated, control * [1.2, 0.8, 1, 0] + [2, 0, 0, 1], atol=1e-12)

    model = LinearRegression().fit(sem.data, sem.target)
    assert_allclose([model.intercept_, *model.coef_], [2, 1, -1, 1, 1], atol=0.03)
    assert_allclose(sem.effect, (treated - control) @ [1, -1, 1, 1])
    assert_allclose(sem.direct, 1)
    assert_allclose(sem.direct + sem.indirect, sem.effect)
    line = np.polyfit(control["x1"], sem.effect, 1)
    assert_allclose(line, [0.2 * (1 + r), 3], atol=0.005)


@pytest.mark.parametrize(
    ("smoker", "means", "covariance"),
    [
        (0, [3292.174, 30.40885], [[340992.0, 1454.058], [1454.058, 218.9568]]),
        (1, [3102.590, 30.55169], [[354119.7, 2209.039], [2209.039, 297.6208]]),
    ],
)
def test_births_have_the_published_moments(simulated, smoker, means, covariance):
    world = both_worlds(simulated, "smoker")[smoker][MEDIATORS]
    assert_allclose(world.mean(), means, rtol=0.002)
    assert_allclose(world.var(), np.diag(covariance), rtol=0.005)
    assert_allclose(world.cov(), covariance, rtol=0.02)
    assert all(dtype.kind == "i" for dtype in world.dtypes)
    assert world["birth_weight"].between(227, 8165).all()
    assert world["weight_gain"].between(0, 98).all()


@pytest.mark.parametrize(
    ("column", "share", "grams", "pounds"),
    [
        ("smoker", 0.0846, -190, 0.14),
        ("black", 0.1186, -140, -1.3),
        ("girl", 0.4882, -115, -0.8),
        ("cesarean", 0.343, -68, 1.14),
    ],
)
def test_births_have_the_documented_gaps(simulated, column, share, grams, pounds):
    assert simulated.frame[column].mean() == pytest.approx(share, abs=0.002)
    gap = simulated.frame.groupby(column)[MEDIATORS].mean().diff().loc[1]
    assert gap["birth_weight"] == pytest.approx(grams, abs=7)
    assert gap["weight_gain"] == pytest.approx(pounds, abs=0.2)


@pytest.mark.slow
def test_births_truth_is_what_a_model_of_the_outcome_finds(simulated):
    def features(rows):
        kg = rows["birth_weight"] / 1000 - 3.2
        bend = np.hypot(kg - 0.3, 0.5)
        smoker = rows["smoker"]
        return np.c_[kg, bend, rows["weight_gain"] / 15, smoker, smoker * kg]

    model = LogisticRegression(solver="newton-cholesky")
    model.fit(features(simulated.data), simulated.target)
    control, treated = (rows[:5000] for rows in both_worlds(simulated, "smoker"))
    base, flipped, moved = (
        model.predict_proba(features(rows))[:, 1]
        for rows in (control, control.assign(smoker=1), treated)
    )
    assert_allclose(simulated.direct[:5000], flipped - base, atol=0.015)
    assert_allclose(simulated.indirect[:5000], moved - flipped, atol=0.005)
    assert_allclose(simulated.effect, simulated.direct + simulated.indirect)


def test_births_frame_holds_data_and_target(simulated):
    assert list(simulated.frame) == [*MEDIATORS, "black", "smoker", "girl", "cesarean"]
    assert simulated.frame[[*MEDIATORS, "smoker"]].equals(simulated.data)
    assert simulated.frame["cesarean"].equals(simulated.target)


@pytest.mark.parametrize("make", [make_births, make_gaussian_sem])
class TestEverySimulator:
    def test_the_seed_decides(self, make):
        first, again, other = (make(50, random_state=seed) for seed in (0, 0, 1))
        pd.testing.assert_frame_equal(first.data, again.data)
        assert not first.data.equals(other.data)
        assert first.DESCR.startswith("Simulated")

    @pytest.mark.parametrize("n_samples", [0, 1e3, "10"])
    def test_a_bad_size_is_refused(self, make, n_samples):
        with pytest.raises(ValueError, match="`n_samples` must be an integer"):
            make(n_samples)

    def test_missing_pandas_is_named(self, make, monkeypatch):
        monkeypatch.setitem(sys.modules, "pandas", None)
        with pytest.raises(ImportError, match="pip install pandas"):
            make()


def test_r_must_be_a_correlation():
    with pytest.raises(ValueError, match=r"from -1 to 1; got 1\.5"):
        make_gaussian_sem(r=1.5)
