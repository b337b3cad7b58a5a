"""What a study leaves unexplained, which is all that a hidden cause can work with."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from otcate._input import Sample
from otcate._study._estimate import Estimate
from otcate.averages._analysis import Analysis, Block


class Unexplained(NamedTuple):
    """The unexplained parts of one block of a table.

    Attributes
    ----------
    noise : Estimate
        The outcome's variance given the treatment and the confounders.
    weight : Estimate
        The mean square of the weights that balance the groups.
    rest : Estimate or None
        The outcome's variance given the mediators too.
    covariance : ndarray or None
        That of the mediators, given the treatment and the confounders.
    shift : Estimate or None
        The treatment's effect on the mediators, in their residual deviations.
    """

    noise: Estimate
    weight: Estimate
    rest: Estimate | None = None
    covariance: np.ndarray | None = None
    shift: Estimate | None = None


def _mediator_columns(sample: Sample) -> np.ndarray:
    """Return the mediators as rows of numbers; unordered labels become dummies."""
    columns = []
    for j, x in zip(sample.roles.mediators, sample.mediators.T, strict=True):
        n_labels = len(sample.roles.levels.get(j, ()))
        is_unordered = n_labels > 2 and not sample.table.categories(j)
        columns += [1.0 * (x == k) for k in range(1, n_labels)] if is_unordered else [x]
    return np.reshape(columns, (len(columns), len(sample)))


def find_unexplained(analysis: Analysis, block: Block) -> Unexplained:
    """Measure one block."""
    contrast, sample = analysis.contrasts[block.level], analysis.study.sample
    fitted, y = contrast.nuisances, analysis.study.observed[block.output]
    weight = analysis.weight(block.subgroup)
    member = np.equal.outer([0, contrast.level], sample.level)

    def mean(values: np.ndarray, among: np.ndarray | float = 1.0) -> Estimate:
        return Estimate.of_mean(values, weight * among, analysis.study.sampling)

    # A hidden cause has no part in the noise that censoring adds.
    censoring = analysis.study.censoring
    excess = censoring.stand_ins.excess if censoring else 0
    errors = y - fitted.n[[0, 1], [0, 1], block.output]
    noise = mean((member * (errors**2 + excess)).sum(axis=0))

    # This form of the mean square is not biased by small errors of the propensity.
    factors = np.array([contrast.balancing(a) for a in (0, 1)])
    own = (factors**2 * member).sum(axis=0)
    squares = mean(2 * contrast.counted * factors.sum(axis=0) - own)
    squares = squares if squares.value > 0 else mean(own)
    squares /= mean(contrast.counted) ** 2
    in_a_trial = sum(weight.sum() / weight.sum(where=rows) for rows in member)
    squares = replace(squares, value=max(squares.value, in_a_trial))
    if not sample.roles.mediators:
        return Unexplained(noise, squares)

    mediators = _mediator_columns(sample)
    means = analysis.fitter.means("mediators", mediators)[block.level]

    def effect_on(values: np.ndarray, means: np.ndarray) -> Estimate:
        scores = [contrast.score_of(values[None], means[a, None], a) for a in (0, 1)]
        return scores[1].estimate(weight) - scores[0].estimate(weight)

    # The split uses the outcome model of one group, and so inherits that one's bias.
    a = analysis.regimes[2].outcome
    rest = mean((y - fitted.m[a, block.output]) ** 2 + excess, member[a])
    share, residuals = weight * member[a], mediators - means[a]
    covariance = (residuals * share) @ residuals.T / share.sum()
    direction = np.ones(1)
    if len(mediators) > 1:  # The combination that the treatment shifts most.
        shifts = [effect_on(x, means[:, k]).value for k, x in enumerate(mediators)]
        direction = _pseudo_inverse(covariance) @ shifts
    variance = mean((direction @ residuals) ** 2, member[a])
    shift = effect_on(direction @ mediators, direction @ means) * variance**-0.5
    return Unexplained(noise, squares, rest, covariance, shift)


def _pseudo_inverse(covariance: np.ndarray) -> np.ndarray:
    """Invert a covariance matrix where it can be, whatever the units."""
    deviation = np.sqrt(covariance.diagonal())
    units = np.outer(deviation, deviation)
    units[units == 0] = 1
    return np.linalg.pinv(covariance / units, 1e-8, hermitian=True) / units


def strength(without: Unexplained, full: Unexplained) -> tuple[float, float, float]:
    """Return `outcome_r2`, `treatment_r2` and the size of `rho` of omitted columns."""
    outcome = np.clip(without.noise.value / (full.noise.value or np.inf) - 1, 0, 1)
    treatment = np.clip(full.weight.value / without.weight.value - 1, 0, 1)
    if full.rest is None or without.rest is None or without.covariance is None:
        return outcome, treatment, np.nan
    # The correlation that a common cause brings is the product of its two own.
    gained = without.covariance - full.covariance
    explained = _pseudo_inverse(without.covariance) @ gained
    of_mediators = np.linalg.eigvals(explained).real.max()
    of_outcome = 1 - full.rest.value / without.rest.value if without.rest.value else 0
    return outcome, treatment, np.sqrt(np.clip([of_mediators, of_outcome], 0, 1).prod())
