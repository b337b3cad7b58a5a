"""The score along a mediator, against a numerical derivative and a closed form."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import ot
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from otcate import MutatisMutandisCATE
from otcate._input import read_rows
from otcate._study._fitter import CrossFitter
from otcate._study._nuisances import Nuisances
from otcate._study._reading import read_study
from otcate._study._scores import Contrast, Regime
from otcate.curves._basis import Basis
from otcate.curves._column import read_axis
from otcate.curves._entries import Entries
from otcate.curves._laws import fit_models
from otcate.curves._mediator import MediatorScores
from otcate.curves._projection import project_effects

# A whole population: a confounder, the group, two mediators, and two outcomes for each.
SHAPE = 2, 2, 5, 2, 2
W, T, M, OTHER, _ = np.array(list(product(*map(range, SHAPE)))).T
rng = np.random.default_rng(0)
MASS, Y = rng.uniform(1, 3, SHAPE), rng.normal(5, 2, SHAPE)
MASS[:, 1] *= np.linspace(0.5, 1.5, 5)[:, None, None]
MASS[1, 1] *= 1.7
MASS /= MASS.sum()
VALUES = np.arange(5.0)

EVERY = [Regime(a, b) for a in (0, 1) for b in (0, 1)]


def spline_on(*knots):
    return Basis(np.zeros(0), (VALUES, np.ones(5)), 1_000, 2, np.array(knots, float))


def laws_of(mass):
    """Return P(m | w, t); m_t(w, m, other); and its mean over `other` in each group."""
    law = mass.sum(axis=(3, 4)) / mass.sum(axis=(2, 3, 4))[..., None]
    m = (mass * Y).sum(axis=4) / mass.sum(axis=4)
    other = mass.sum(axis=4) / mass.sum(axis=(3, 4))[..., None]
    return law, m, np.einsum("wamo,wbmo->abwm", m, other)


def true_coefficients(mass, basis, target, direct_at):
    """Project the curves of a population, whose ranks POT couples."""
    law, _, means = laws_of(mass)
    share = mass[:, {"all": slice(2), "treated": [1]}[target]].sum(axis=(1, 2, 3, 4))
    plans = np.array([ot.emd_1d(VALUES, VALUES, *own) for own in law])
    moved = np.einsum("w,wij,awj->ai", share, plans, means[:, 1])
    still = np.einsum("w,wi,awi->ai", share, law[:, 0], means[:, 0])
    direct = still[1] - still[0] if direct_at == "control" else moved[1] - moved[0]
    B = basis.at(VALUES)
    gram = (B * (share @ law[:, 0])) @ B.T
    return np.linalg.solve(gram, B @ np.transpose([moved[1] - still[0], direct])).T


@dataclass
class TrueModels:
    rows: np.ndarray

    def take(self, part):
        return TrueModels(self.rows[part])

    def below(self, values, group):
        law = laws_of(MASS)[0][W[self.rows], group]
        return ((values[..., None] >= VALUES) * law).sum(axis=-1)

    def means(self, values, regime):
        return laws_of(MASS)[2][regime][W[self.rows]].T[None]


def true_scores(basis, target):
    X = pd.DataFrame({"t": T, "m": M, "other": OTHER, "w": W})
    cate = MutatisMutandisCATE(treatment="t", mediators=["m", "other"])
    study = read_study(cate, read_rows(X, Y.ravel(), None, MASS.ravel()), 2, 1, None, 0)
    law, m, means = laws_of(MASS)
    p, r = MASS.sum(axis=(2, 3, 4)), MASS.sum(axis=4)
    nuisances = Nuisances(
        (p / p.sum(axis=1, keepdims=True))[W].T,
        r[W, :, M, OTHER].T,
        m[W, :, M, OTHER].T[:, None],
        np.einsum("abwm,wbm->abw", means, law)[:, :, None, W],
        models=[],
    )
    contrast, axis = Contrast(study, 1, nuisances, target), read_axis(study, "m")
    return MediatorScores(
        contrast,
        basis,
        axis,
        Entries.of(contrast, EVERY, [TrueModels(np.arange(len(X)))]),
    )


@pytest.mark.parametrize(
    ("knots", "target", "direct_at"),
    [((0, 2, 4), "all", "control"), ((0, 1, 2, 3, 4), "treated", "treated")],
)
def test_each_rows_influence_is_the_numerical_derivative(knots, target, direct_at):
    scores = true_scores(basis := spline_on(*knots), target)
    scores.stands_for = np.zeros(MASS.size)  # A population needs no jackknife.
    (found,) = project_effects(scores, direct_at).coef
    exact = true_coefficients(MASS, basis, target, direct_at)
    steps = 1e-7 * np.eye(MASS.size).reshape(-1, *SHAPE)
    nudged = [true_coefficients(MASS + s, basis, target, direct_at) for s in steps]
    derivatives = (np.array(nudged) - exact).transpose(1, 2, 0) / 1e-7
    for name, value, slopes in zip(found, exact, derivatives, strict=True):
        assert_allclose(found[name].values, value, atol=1e-9)
        influence = found[name].influence / MASS.ravel()
        assert_allclose(influence, slopes, rtol=1e-3, atol=1e-3)


def test_the_slope_and_its_error_are_those_of_gaussian_theory():
    # The map is x -> 1 + 1.5 x, so the effect's slope is 2 * 1.5 - 1. Its variance has
    # a part from the outcome's noise, and one from the two deviations in the map.
    rng, n_rows, share = np.random.default_rng(0), 20_000, 0.3
    t, (z, noise) = rng.random(n_rows) < share, rng.normal(size=(2, n_rows))
    m = np.where(t, 1 + 1.5 * z, z)
    rows = read_rows(np.column_stack([t, m]), (1 + t) * m + noise)
    study = read_study(MutatisMutandisCATE(treatment=0), rows, 2, 1, None, 0)
    (contrast,), axis = CrossFitter(study).contrasts("all"), read_axis(study, 1)
    line = replace(spline_on(-5, 5), size=share * n_rows, n_stretches=20)
    scores = MediatorScores(
        contrast, line, axis, Entries.of(contrast, EVERY, fit_models(axis, contrast))
    )
    coef = project_effects(scores, "control").coef[0]["effect"]
    (slope,) = coef.combined(np.array([[-0.1, 0.1]])).each()
    of_noise, of_map = np.array([1, 3**2 / 2]) / (n_rows * share * (1 - share))
    assert slope.error == pytest.approx((of_noise + of_map) ** 0.5, rel=0.05)
    assert slope.value == pytest.approx(2, abs=3 * slope.error)
