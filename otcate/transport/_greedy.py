"""The classical 1:1 nearest-neighbour matching."""

import numpy as np

from otcate._input import Group
from otcate._ot._greedy import match_greedily
from otcate._ot._plans import Plan
from otcate._utils._levels import is_whole
from otcate._utils._memory import require_memory
from otcate._utils._messages import make_rng
from otcate._utils._types import ColumnKeys, Label, Seed
from otcate.transport._discrete import DiscreteTransport, SortedGroup
from otcate.transport._scale import Scale


class GreedyMatchingTransport(DiscreteTransport):
    """Let the controls, in random order, each take the nearest treated row left.

    This makes ``min(n_controls, n_treated)`` pairs. A matched row goes to its
    partner, and matched rows with equal mediators to the mean of theirs. Any other
    row gets the displacements of its matched neighbours, interpolated.

    With more treated rows than controls, the controls keep to the treated rows
    that resemble them, so they do not take on the treated group's distribution.
    `OTCouplingTransport` uses all rows, and does not depend on a random order.

    Parameters
    ----------
    scale : None, "std" or array-like of shape (n_mediators,), default=None
        The units of the Euclidean distance: as given, the pooled within-group
        deviations, or one divisor per mediator.
    random_state : int, Generator or RandomState, optional
        Draws the order of the controls, and the choice among equally near rows.
    treatment : str or int, optional
        The name or position of the treatment column. Without it, pass a vector as
        ``fit(X, treatment=t)``.
    control : label, optional
        The control group. Needed unless the labels are numbers ``a <= 0 <= b``.
    mediators : list of str or int, optional
        The columns to move; by default all but the treatment.

    Attributes
    ----------
    coupling_ : scipy.sparse.csr_array of shape (n_controls, n_treated)
        The pairs, of total mass 1, with each group in the order of `X`. The row or
        column of an unmatched row is empty.
    n_features_in_ : int
        The number of columns seen at `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if `X` had names of text.

    Notes
    -----
    The search is exact, so its time grows as about ``n^1.5`` with a few mediators, and
    as ``n^2`` with many.

    Whole weights are repeated rows: each copy has its own turn, so the time grows
    with their sum. If any weight is fractional, each control has one turn, in which
    it takes its own weight from the nearest treated rows that have some left.

    Examples
    --------
    >>> from otcate import GreedyMatchingTransport
    >>> X = [[0], [10], [1], [5], [12]]
    >>> transport = GreedyMatchingTransport().fit(X, treatment=[0, 0, 1, 1, 1])
    >>> transport.coupling_.toarray()
    array([[0.5, 0. , 0. ],
           [0. , 0. , 0.5]])
    """

    def __init__(
        self,
        scale: Scale = None,
        random_state: Seed = None,
        *,
        treatment: str | int | None = None,
        control: Label = None,
        mediators: ColumnKeys = None,
    ) -> None:
        self.scale = scale
        self.random_state = random_state
        self.treatment = treatment
        self.control = control
        self.mediators = mediators

    def _weights_equal_repeats(self) -> bool:
        """Copies take their turns in another random order."""
        return False

    def _check_size(self, control: Group, treated: Group) -> None:
        n_rows = len(control.rows) + len(treated.rows)
        whole = is_whole(control.weight) and is_whole(treated.weight)
        n_copies = control.size + treated.size if whole else n_rows
        remedy = "Use GaussianTransport."
        if n_copies > n_rows:
            remedy = "Use OTCouplingTransport, or scale the weights down."
        n_bytes = (250 + 30 * control.mediators.shape[1]) * n_copies
        require_memory(n_bytes, f"Matching {n_copies:,.0f} rows", remedy)

    def _couple(
        self, control: SortedGroup, treated: SortedGroup, divisors: np.ndarray
    ) -> Plan:
        rng = make_rng(self.random_state)
        whole = is_whole(control.weight) and is_whole(treated.weight)
        turns, demand = _shuffled_copies(control.weight, whole, rng)
        offers, supply = _shuffled_copies(treated.weight, whole, rng)
        # Tied treated rows stay shuffled, so that the order of X picks none of them.
        order = np.argsort(treated.point[offers], kind="stable")
        offers, supply = offers[order], supply[order]
        turn, offer, mass = match_greedily(
            control.points / divisors,
            control.point[turns],
            demand,
            treated.points / divisors,
            treated.point[offers],
            supply,
            priority=rng.permutation(len(treated.points)),
        )
        return Plan(turns[turn], offers[offer], mass)


def _shuffled_copies(
    weight: np.ndarray, whole: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the mass of each copy, in random order."""
    rows = np.arange(len(weight))
    rows = rng.permutation(rows.repeat(weight.astype(np.intp)) if whole else rows)
    return rows, np.ones(len(rows)) if whole else weight[rows]
