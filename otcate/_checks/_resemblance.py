"""Whether moved rows resemble the group that they joined, given the exogenous columns.

A right map gives the moved controls the treated group's law at each value of those
columns, so `m1` has one mean over both, and likewise `m0`. A gap there is a bias of
the effect, whatever its cause: a confounder, an affine map of skewed data, or a tie
that should have split. It is judged against the effect's standard error.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from otcate._checks._table import Check
from otcate._laws._adjustment import Adjustment
from otcate._utils._messages import listing

_N_ERRORS = 2.25  # A bias of more standard errors is reported.
_MOST_CLASSES = 4


@dataclass
class Comparison:
    """The moved rows against the others, for the outcome model of each group.

    Attributes
    ----------
    adjustment : Adjustment
        Of the rows that are compared.
    shares_seen : ndarray of shape (2,)
        The share of each group's rows that those are.
    conditions : bool
        Whether the map uses the exogenous columns. If not, they add to its error.
    boost : bool
        Whether the regressions need trees, to keep up with the map's.
    mediated : ndarray of shape (n_rows,), or None
        After `bias`: each row's outcome in its own group, less its regression.
    """

    adjustment: Adjustment
    shares_seen: np.ndarray
    conditions: bool
    boost: bool = False
    mediated: np.ndarray | None = None

    def gap(self, values: np.ndarray, treated: int) -> tuple[float, np.ndarray]:
        """Return how far the rows moved to a group are off its own, and residuals.

        The group's own rows are weighted to resemble the moved ones, which corrects
        what the regression missed.
        """
        own, moved = (self.adjustment.sample.groups[k] for k in (treated, 1 - treated))
        residuals = self.adjustment.residuals(values, treated, boost=self.boost)
        alike = own.weight * self.adjustment.odds[own.rows]
        of_moved = np.average(residuals[moved.rows], 0, moved.weight)
        return float(of_moved - np.average(residuals[own.rows], 0, alike)), residuals

    def bias(
        self, outcomes: list[np.ndarray], noise: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return each group's gap times the share moved to it, and their sum's limit.

        `outcomes` holds every row's expected outcome as a control, then as treated, and
        `noise` its observed outcome less the expected one.
        """
        sample, odds = self.adjustment.sample, self.adjustment.odds
        biases, whole, unseen = np.zeros(2), 0.0, 0.0
        self.mediated = np.zeros(len(sample))
        for treated, own in enumerate(sample.groups):
            gap, residuals = self.gap(outcomes[treated], treated)
            biases[treated] = gap * (1 - own.weight.sum() / sample.weight.sum())
            weight = own.weight * (1 + odds[own.rows])
            squares, mediated = (weight / weight.sum()) ** 2, residuals[own.rows]
            self.mediated[own.rows] = mediated
            unseen += squares @ mediated**2 * (1 - self.shares_seen.min())
            if not self.conditions:
                mediated = outcomes[treated][own.rows]
                mediated = mediated - np.average(mediated, 0, weight)
            variance = mediated**2 + noise[own.rows] ** 2
            whole += squares @ variance * self.shares_seen[treated]
        rounding = 1e-7 * np.abs(outcomes).max()
        return biases, _N_ERRORS * np.sqrt(whole + 2 * unseen) + rounding


def check_resemblance(
    comparison: Comparison,
    outcomes: list[np.ndarray],
    noise: np.ndarray,
    blame: Callable[[int, int], int],
    advice: str,
) -> Iterator[Check]:
    """Check the map by the outcome; of many classes, by those that vary most.

    `blame` gives, for a group and a class, the position of the mediator most at fault.
    """
    sample = comparison.adjustment.sample
    control, treated, noise = (x.reshape(len(sample), -1) for x in (*outcomes, noise))
    found = [
        (*comparison.bias([control[:, k], treated[:, k]], noise[:, k]), k)
        for k in np.argsort(-control.var(axis=0) - treated.var(axis=0))[:_MOST_CLASSES]
    ]
    biases, limit, k = max(found, key=lambda one: np.abs(one[0]).sum() - one[1])
    group, bias = int(np.abs(biases).argmax()), np.abs(biases).sum()
    names = sample.roles.mediator_names
    if bias > limit and len(names) > 1:
        names = [sample.roles.names[blame(group, k)]]
    given = ", given the exogenous columns" if comparison.adjustment.columns else ""
    yield Check(
        "resemblance",
        listing(names, 3),
        bias,
        limit,
        f"The transport does not reproduce the {sample.roles.group_name(group)}"
        f"{given}, mainly in {names[0]!r}: the average effect may be off by about "
        f"{bias:.2g}. Sampling error explains at most {limit:.2g}.",
        advice,
    )
