"""A huge code in some rows does not spoil the plan among the others."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from otcate._ot._exact import solve_dense, solve_exact
from otcate._ot._multiscale import solve_multiscale
from otcate._ot._plans import Cloud, check_marginals, whole_masses

SOLVERS = [
    (solve_exact, "sqeuclidean", 1e-9),
    (lambda *clouds: solve_dense(*clouds, "euclidean"), "euclidean", 1e-9),
    (lambda *c: solve_multiscale(*c, np.random.default_rng(0)), "sqeuclidean", 0.02),
]


@pytest.mark.parametrize(("solve", "metric", "excess"), SOLVERS)
@pytest.mark.parametrize("code", [999_999_999, -1e14])
@pytest.mark.parametrize(("n", "n_coded"), [(100, 1), (100, 60), (400, 10)])
def test_ordinary_rows_are_coupled_as_if_alone(solve, metric, excess, code, n, n_coded):
    control, treated = np.random.default_rng(0).normal(size=(2, n, 2))
    cost = cdist(control, treated, metric)
    cost[:n_coded] = cost[:, :n_coded] = 0
    alone = cost[n_coded:, n_coded:]
    control[:n_coded, 0] = treated[:n_coded, 0] = code
    masses = whole_masses(np.ones(n), np.ones(n))
    clouds = Cloud(control, masses[0]), Cloud(treated, masses[1])
    plan = solve(*clouds)
    check_marginals(plan, *clouds)
    spent = cost[plan.source, plan.target] @ plan.mass / masses[0][0]
    assert spent == pytest.approx(alone[linear_sum_assignment(alone)].sum(), rel=excess)
