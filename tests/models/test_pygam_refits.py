"""A raw pygam model among the parameters does not undo what a refit holds."""

import numpy as np
from pygam import LinearGAM, l, s
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from otcate import MutatisMutandisCATE, OneVsControl
from otcate.datasets import make_gaussian_sem
from otcate.models._refitting import hold_tuning

SEM = make_gaussian_sem(300, random_state=0)
X, y = SEM.data.to_numpy(), SEM.target.to_numpy()


def gam():
    return LinearGAM(s(0, n_splines=5) + l(1) + l(2))


def cate(*models):
    return MutatisMutandisCATE(*models, treatment=3, mediators=[0, 1])


def test_a_clone_repeats_the_tuning_of_the_full_fit():
    search = GridSearchCV(Ridge(), {"alpha": [0.01, 1e4]}, cv=2)
    held = hold_tuning(cate(gam(), search).fit(X, y))
    copy = clone(held)
    # On noise, a new search would choose the other value, and the map other curves.
    noise = np.random.default_rng(0).normal(size=len(y))
    expected = held.fit(X[:200], noise[:200]).predict(X)
    np.testing.assert_array_equal(copy.fit(X[:200], noise[:200]).predict(X), expected)


def test_a_nested_estimator_keeps_its_tuning_and_its_terms():
    held = hold_tuning(cate(make_pipeline(StandardScaler(), gam()), gam()).fit(X, y))
    inner = clone(OneVsControl(held)).estimator
    assert inner._held is held._held
    assert len(inner.estimator[-1].terms) == len(inner.treated_estimator.terms) == 3
    assert inner.treated_estimator is not held.treated_estimator
