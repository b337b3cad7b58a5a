"""Sparse transport plans between two clouds of weighted points.

Masses are whole numbers held as floats. Their sums are exact, so plans can be cut
and joined without leaving crumbs, and no result depends on the order of a sum.
"""

from typing import NamedTuple, Self

import numpy as np

from otcate._utils._levels import is_whole

_MOST_UNITS = 2.0**44  # The total mass; floats hold whole numbers up to 2**53.


class Cloud(NamedTuple):
    """Points of shape (n, n_mediators), and the positive mass of each."""

    points: np.ndarray
    mass: np.ndarray

    def standardized(self) -> Self:
        """Centre the cloud and give it a total variance of 1.

        Neither changes which plan has the least squared Euclidean cost.
        """
        share = self.mass / self.mass.sum()
        centred = self.points - share @ self.points
        spread = np.sqrt(share @ squared_norms(centred))
        return self._replace(points=np.ascontiguousarray(centred / (spread or 1)))


class Plan(NamedTuple):
    """A coupling in which ``mass[k]`` goes from ``source[k]`` to ``target[k]``."""

    source: np.ndarray
    target: np.ndarray
    mass: np.ndarray

    def reversed(self) -> "Plan":
        """Return the same coupling, from the targets to the sources."""
        return Plan(self.target, self.source, self.mass)

    def take(self, pairs: np.ndarray) -> "Plan":
        """Return the pairs at these positions."""
        return Plan(self.source[pairs], self.target[pairs], self.mass[pairs])

    def marginals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the sources and targets in use, and the mass that each moves."""
        sources, i = np.unique(self.source, return_inverse=True)
        targets, j = np.unique(self.target, return_inverse=True)
        return sources, targets, np.bincount(i, self.mass), np.bincount(j, self.mass)


def join(plans: list[Plan]) -> Plan:
    """Return the pairs of several plans as one."""
    return Plan(*map(np.concatenate, zip(*plans, strict=True)))


def squared_norms(vectors: np.ndarray) -> np.ndarray:
    """Return the squared length along the last axis."""
    return np.einsum("...k,...k->...", vectors, vectors)


def squared_distances(source: Cloud, target: Cloud, plan: Plan) -> np.ndarray:
    """Return the squared distance that each pair of the plan spans."""
    return squared_norms(
        source.points.take(plan.source, 0) - target.points.take(plan.target, 0)
    )


def whole_masses(*weights: np.ndarray) -> list[np.ndarray]:
    """Turn two groups' weights into positive whole numbers with one total.

    Whole weights keep their ratios exactly. Otherwise each row's share of its
    group is rounded, by about 1e-13.
    """
    totals = [np.sort(weight).sum() for weight in weights]
    if all(map(is_whole, weights)) and totals[0] <= _MOST_UNITS / totals[1]:
        finer = 2.0 ** np.floor(np.log2(_MOST_UNITS / totals[0] / totals[1]))
        return [weights[0] * totals[1] * finer, weights[1] * totals[0] * finer]
    masses = []
    for weight, total in zip(weights, totals, strict=True):
        mass = 1 + np.floor(weight / total * (_MOST_UNITS - len(weight)))
        mass[: int(_MOST_UNITS - mass.sum())] += 1
        masses.append(mass)
    return masses


def couple_in_order(source_mass: np.ndarray, target_mass: np.ndarray) -> Plan:
    """Couple two lists of positive whole masses with one total, first to first."""
    source_end, target_end = np.cumsum(source_mass), np.cumsum(target_mass)
    last = target_end.searchsorted(source_end)  # Each source's last target.
    n_pairs = np.diff(last, prepend=-1)
    # A source also takes what the one before it has left of a target.
    n_pairs[1:] += (target_end[last] > source_end)[:-1]
    stop = np.cumsum(n_pairs)
    target = np.arange(stop[-1]) + np.repeat(last + 1 - stop, n_pairs)
    ends = target_end[target]
    ends[stop - 1] = source_end
    source = np.repeat(np.arange(len(last)), n_pairs)
    return Plan(source, target, np.diff(ends, prepend=0))


def split_sources(plan: Plan, rows: np.ndarray, mass: np.ndarray) -> Plan:
    """Share each source's pairs among its rows, adding at most one pair per row.

    `rows` lists the rows of source 0, then those of source 1 and so on, and `mass`
    gives their masses.
    """
    if len(rows) == plan.source.max() + 1:
        return plan._replace(source=rows[plan.source])
    plan = plan.take(np.argsort(plan.source, kind="stable"))
    row, pair, shared = couple_in_order(mass, plan.mass)
    return Plan(rows[row], plan.target[pair], shared)


def barycentres(plan: Plan, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sources that the plan moves, and the mean destination of each."""
    sent = np.bincount(plan.source, plan.mass)
    share = plan.mass / sent[plan.source]
    means = [np.bincount(plan.source, share * c[plan.target]) for c in targets.T]
    moved = np.flatnonzero(sent)
    return moved, np.column_stack(means).take(moved, 0)


def check_marginals(plan: Plan, source: Cloud, target: Cloud) -> None:
    """Raise unless every point sends, or receives, exactly its own mass."""
    for ends, cloud in [(plan.source, source), (plan.target, target)]:
        moved = np.bincount(ends, np.abs(plan.mass), len(cloud.mass))
        if not np.array_equal(moved, cloud.mass):
            error = np.abs(moved - cloud.mass).sum() / cloud.mass.sum()
            raise RuntimeError(
                f"The solver's plan misplaces {error:.2g} of a group's mass, so it "
                "is no coupling. Try another `solver`, or scale='std'."
            )
