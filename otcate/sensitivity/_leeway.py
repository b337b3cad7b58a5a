"""What a study leaves unexplained, which is all that a hidden cause has to work with.

Estimates are vectors, as in `otcate.averages`: a value, then each unit's influence.
"""

from typing import NamedTuple

import numpy as np

from otcate._input import Sample
from otcate.averages._analysis import Analysis, Block
from otcate.averages._scores import Term


class Leeway(NamedTuple):
    """The unexplained parts of one block of a table.

    Attributes
    ----------
    noise : estimate
        The outcome's variance given the treatment and the confounders.
    weight : estimate
        The mean square of the weights that balance the groups.
    rest : estimate or None
        The outcome's variance given the mediators too.
    covariance : ndarray or None
        That of the mediators, given the treatment and the confounders.
    shift : estimate or None
        The treatment's effect on the mediators, in their residual deviations.
    """

    noise: np.ndarray
    weight: np.ndarray
    rest: np.ndarray | None = None
    covariance: np.ndarray | None = None
    shift: np.ndarray | None = None


def multiply(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the product of two estimates."""
    influence = first[0] * second[1:] + second[0] * first[1:]
    return np.append(first[0] * second[0], influence)


def power(estimate: np.ndarray, exponent: float) -> np.ndarray:
    """Return a power of an estimate; 0 if it is not positive."""
    if estimate[0] <= 0:
        return 0 * estimate
    return estimate[0] ** exponent * np.append(1, exponent * estimate[1:] / estimate[0])


def mediator_columns(sample: Sample) -> np.ndarray:
    """Return the mediators as rows of numbers; unordered labels become dummies."""
    columns = []
    for j, x in zip(sample.roles.mediators, sample.mediators.T, strict=True):
        n_labels = len(sample.roles.levels.get(j, ()))
        is_unordered = n_labels > 2 and not sample.table.categories(j)
        columns += [1.0 * (x == k) for k in range(1, n_labels)] if is_unordered else [x]
    return np.reshape(columns, (len(columns), len(sample)))


def find_leeway(analysis: Analysis, block: Block, mediators: np.ndarray) -> Leeway:
    """Measure one block; `mediators` are the `extra` variables of the cross-fit."""
    scores, y = analysis.scores[block.level], analysis.study.observed[:, block.output]
    fitted, every = scores.nuisances, np.ones(len(y))
    member = [1.0 * (analysis.study.level == k) for k in (0, scores.level)]

    def mean(values: np.ndarray, among: np.ndarray = every) -> np.ndarray:
        return analysis.estimate([Term(among, values[None])], block.subgroup)

    errors = (member[a] * (y - fitted.n[a, a, block.output]) ** 2 for a in (0, 1))
    noise = mean(sum(errors, 0 * y))

    # This form of the mean square is not biased by small errors of the propensity.
    factors = np.array([scores.balancing(a) for a in (0, 1)])
    own = (factors**2 * member).sum(axis=0)
    squares = mean(2 * scores.counted * factors.sum(axis=0) - own)
    squares = squares if squares[0] > 0 else mean(own)
    weight = multiply(squares, power(mean(scores.counted), -2))
    weight[0] = max(weight[0], sum(1 / mean(rows)[0] for rows in member))  # A trial's.
    if analysis.crossed is None:
        return Leeway(noise, weight)

    def effect_on(values: np.ndarray, means: np.ndarray) -> np.ndarray:
        terms = (scores.terms_of(values[None], means[a, None], a) for a in (1, 0))
        return np.subtract(*(analysis.estimate(t, block.subgroup) for t in terms))

    # The split uses the outcome model of one group, and so inherits that one's bias.
    a = analysis.crossed[0]
    rest = mean((y - fitted.m[a, block.output]) ** 2, member[a])
    share = analysis.weight(block.subgroup) * member[a]
    residuals = mediators - fitted.extra[a]
    covariance = (residuals * share) @ residuals.T / share.sum()
    direction = np.ones(1)
    if len(mediators) > 1:  # The combination that the treatment shifts most.
        pairs = zip(mediators, fitted.extra.swapaxes(0, 1), strict=True)
        shifts = [effect_on(*pair)[0] for pair in pairs]
        direction = pseudo_inverse(covariance) @ shifts
    shift = multiply(
        effect_on(direction @ mediators, direction @ fitted.extra),
        power(mean((direction @ residuals) ** 2, member[a]), -0.5),
    )
    return Leeway(noise, weight, rest, covariance, shift)


def pseudo_inverse(covariance: np.ndarray) -> np.ndarray:
    """Invert a covariance matrix where it can be, whatever the units."""
    deviation = np.sqrt(covariance.diagonal())
    units = np.outer(deviation, deviation) + (np.outer(deviation, deviation) == 0)
    return np.linalg.pinv(covariance / units, 1e-8, hermitian=True) / units


def strength(without: Leeway, full: Leeway) -> tuple[float, float, float]:
    """Return `outcome_r2`, `treatment_r2` and the size of `rho` of omitted columns."""
    outcome = np.clip(without.noise[0] / (full.noise[0] or np.inf) - 1, 0, 1)
    treatment = np.clip(full.weight[0] / without.weight[0] - 1, 0, 1)
    if full.rest is None or without.rest is None or without.covariance is None:
        return outcome, treatment, np.nan
    # The correlation that a common cause brings is the product of its two own.
    explained = pseudo_inverse(without.covariance) @ (
        without.covariance - full.covariance
    )
    of_mediators = np.linalg.eigvals(explained).real.max()
    of_outcome = 1 - full.rest[0] / without.rest[0] if without.rest[0] else 0
    return outcome, treatment, np.sqrt(np.clip([of_mediators, of_outcome], 0, 1).prod())
