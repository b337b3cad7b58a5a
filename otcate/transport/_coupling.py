"""The optimal coupling of the two groups' rows."""

from collections.abc import Callable
from numbers import Real

import numpy as np

from otcate._input import Group
from otcate._ot._exact import solve_dense, solve_exact
from otcate._ot._multiscale import solve_multiscale
from otcate._ot._plans import (
    Cloud,
    Plan,
    check_marginals,
    couple_in_order,
    split_sources,
    whole_masses,
)
from otcate._ot._sinkhorn import solve_sinkhorn
from otcate._utils._levels import count_distinct_rows
from otcate._utils._memory import require_memory
from otcate._utils._messages import check_option, make_rng
from otcate._utils._types import ColumnKeys, Label, Seed
from otcate.transport._discrete import DiscreteTransport, SortedGroup
from otcate.transport._scale import Scale

# On a line, these costs are convex in the difference, so sorting is optimal.
_SORTABLE = ("sqeuclidean", "euclidean", "cityblock", "chebyshev", "minkowski")
_MOST_EXACT_ROWS, _MOST_EXACT_PAIRS = 100_000, 4e8  # For solver="auto".


class OTCouplingTransport(DiscreteTransport):
    """Couple the controls with the treated rows at the least total cost.

    A training row goes to its barycentre: the mean of the rows that it is coupled
    with. Rows with equal mediators share one. Any other row gets its neighbours'
    displacements, interpolated so that the map is continuous at the training rows.

    Parameters
    ----------
    scale : None, "std" or array-like of shape (n_mediators,), default=None
        The units of the cost, on which a map of several mediators depends: as
        given, the pooled within-group deviations, or one divisor per mediator.
    metric : str or callable, default="sqeuclidean"
        The cost of a pair of rows, as for `scipy.spatial.distance.cdist`. Any but
        the default needs a dense matrix, and is refused if that cannot fit.
    solver : {"auto", "exact", "multiscale", "sinkhorn"}, default="auto"
        - ``"exact"`` proves its plan optimal. Its memory is linear in the distinct
          rows, and its time about quadratic.
        - ``"multiscale"`` meets both marginals in ``n log n`` time, at a cost a
          little above the least; the excess grows with the number of mediators.
        - ``"sinkhorn"`` gives the dense entropic plan. It is blurred, so it draws
          rows toward the mean, even between identical groups.
        - ``"auto"`` is exact for one mediator, for another `metric`, and up to
          100,000 distinct rows in all if they form at most 4e8 pairs. Beyond that it
          is multiscale.
    random_state : int, Generator or RandomState, optional
        Draws the directions in which ``"multiscale"`` cuts. None stands for a
        fixed seed, so every solver is reproducible.
    regularization : float, default=0.05
        For ``"sinkhorn"``: the weight of the entropy, in standard deviations of the
        cost (net of its row and column means), and so free of units.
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
        The plan, of total mass 1, with each group in the order of `X`. To keep it
        sparse, tied rows divide their partners among them instead of each taking a
        share of all.
    solver_ : str
        The solver that ran.
    n_features_in_ : int
        The number of columns seen at `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if `X` had names of text.

    Examples
    --------
    >>> from otcate import OTCouplingTransport
    >>> control = [[0, 0], [4, 1], [1, 5]]
    >>> treated = [[5, 3], [1, 1], [7, 3], [2, 8]]
    >>> groups = [0, 0, 0, 1, 1, 1, 1]
    >>> transport = OTCouplingTransport().fit(control + treated, treatment=groups)
    >>> 12 * transport.coupling_.toarray()
    array([[1., 3., 0., 0.],
           [1., 0., 3., 0.],
           [1., 0., 0., 3.]])
    >>> transport.transform([[0, 0]], treatment=0)
    array([[2. , 1.5]])
    """

    def __init__(
        self,
        scale: Scale = None,
        metric: str | Callable = "sqeuclidean",
        solver: str = "auto",
        random_state: Seed = None,
        *,
        regularization: float = 0.05,
        treatment: str | int | None = None,
        control: Label = None,
        mediators: ColumnKeys = None,
    ) -> None:
        self.scale = scale
        self.metric = metric
        self.solver = solver
        self.random_state = random_state
        self.regularization = regularization
        self.treatment = treatment
        self.control = control
        self.mediators = mediators

    def _check_parameters(self) -> None:
        check_option("solver", self.solver, ["auto", "exact", "multiscale", "sinkhorn"])
        if self.solver == "multiscale" and self.metric != "sqeuclidean":
            raise ValueError(
                f"solver='multiscale' needs metric='sqeuclidean'; got {self.metric!r}. "
                "Other metrics work with solver='exact' or 'sinkhorn'."
            )
        strength = self.regularization
        if not (isinstance(strength, Real) and 0 < strength < np.inf):
            raise ValueError(
                f"`regularization` must be a positive number; got {strength!r}."
            )

    def _check_size(self, control: Group, treated: Group) -> None:
        self._check_parameters()
        n, m = (count_distinct_rows(group.mediators) for group in (control, treated))
        d = control.mediators.shape[1]
        solver = self._choose_solver(n, m, d)
        is_sorted = d == 1 and self.metric in _SORTABLE
        if solver == "sinkhorn" or not (is_sorted or self.metric == "sqeuclidean"):
            kind, n_bytes = "A dense", (100 if solver == "sinkhorn" else 64) * n * m
            remedy = "Use solver='auto' and metric='sqeuclidean', which need no matrix."
        elif solver == "exact" and not is_sorted:
            kind, n_bytes = "An exact", (2_500 + 300 * d) * (n + m)
            remedy = "Use solver='multiscale'."
        else:
            kind, n_bytes, remedy = "A", 180 * d * (n + m), "Use GaussianTransport."
        n_bytes += 100 * (len(control.rows) + len(treated.rows))  # Tied or not.
        require_memory(
            n_bytes, f"{kind} coupling of {n:,} by {m:,} distinct rows", remedy
        )

    def _couple(
        self, control: SortedGroup, treated: SortedGroup, divisors: np.ndarray
    ) -> Plan:
        row_masses = whole_masses(control.weight, treated.weight)
        source, target = (
            Cloud(group.points / divisors, np.bincount(group.point, mass))
            for group, mass in zip((control, treated), row_masses, strict=True)
        )
        self.solver_ = self._choose_solver(len(source.mass), *target.points.shape)
        plan = self._solve(source, target)
        check_marginals(plan, source, target)
        for mass in row_masses:  # From distinct points to rows, on each side in turn.
            plan = split_sources(plan, np.arange(len(mass)), mass).reversed()
        return plan

    def _choose_solver(self, n: int, m: int, d: int) -> str:
        if self.solver != "auto":
            return self.solver
        affordable = n + m <= _MOST_EXACT_ROWS and n * m <= _MOST_EXACT_PAIRS
        if affordable or d == 1 or self.metric != "sqeuclidean":
            return "exact"
        return "multiscale"

    def _solve(self, source: Cloud, target: Cloud) -> Plan:
        rng = make_rng(0 if self.random_state is None else self.random_state)
        if self.solver_ == "sinkhorn":
            return solve_sinkhorn(source, target, self.metric, self.regularization)
        identical = all(map(np.array_equal, source, target))
        if self.metric in _SORTABLE and (source.points.shape[1] == 1 or identical):
            return couple_in_order(source.mass, target.mass)
        if self.metric != "sqeuclidean":
            return solve_dense(source, target, self.metric)
        if self.solver_ == "exact":
            return solve_exact(source, target)
        return solve_multiscale(source, target, rng)
