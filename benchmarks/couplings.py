"""How far the multiscale coupling's cost lies above the least, by dimension.

Run it with ``python -m benchmarks couplings``.
"""

import time

import numpy as np

from benchmarks._docs import markdown
from benchmarks._measure import duration
from otcate import OTCouplingTransport

N_CONTROLS, N_TREATED = 25_000, 20_000
DIMENSIONS = (2, 5, 20)


def skewed(n_controls, n_treated, d, seed=0):
    """Gamma controls, and treated rows that lie along a parabola."""
    rng = np.random.default_rng(seed)
    control = rng.gamma(2.0, 1.0, (n_controls, d))
    treated = rng.normal(size=(n_treated, d)) + 1
    treated[:, 1:] += 0.5 * treated[:, :1] ** 2
    return control, treated


def clustered(n_controls, n_treated, d, seed=0):
    """Three clusters of controls, and four others of treated rows."""
    rng = np.random.default_rng(seed)
    centres = 3 * rng.normal(size=(7, d))
    control = centres[rng.integers(3, size=n_controls)]
    control += 0.7 * rng.normal(size=control.shape)
    treated = centres[3 + rng.integers(4, size=n_treated)]
    treated += 0.5 * rng.normal(size=treated.shape)
    return control, treated


def alike(n_controls, n_treated, d, seed=0):
    """Two samples of one Gaussian: the least cost is noise, and hardest to reach."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n_controls, d)), rng.normal(size=(n_treated, d))


def coupling_cost(transport, control, treated):
    """Return the mean squared distance that a fitted coupling spans."""
    plan = transport.coupling_.tocoo()
    return plan.data @ np.square(control[plan.row] - treated[plan.col]).sum(axis=1)


def solve(control, treated, solver):
    """Return the cost of a solver's coupling, and the seconds that `fit` takes."""
    X = np.vstack([control, treated])
    treatment = np.arange(len(X)) >= len(control)
    start = time.perf_counter()
    transport = OTCouplingTransport(solver=solver).fit(X, treatment=treatment)
    seconds = time.perf_counter() - start
    return coupling_cost(transport, control, treated), seconds


def table():
    kinds, rows = (skewed, clustered, alike), []
    for d in DIMENSIONS:
        samples = [make(N_CONTROLS, N_TREATED, d) for make in kinds]
        exact, multiscale = (
            np.array([solve(*groups, solver) for groups in samples])
            for solver in ("exact", "multiscale")
        )
        excess = [f"{e:.2%}" for e in multiscale[:, 0] / exact[:, 0] - 1]
        times = [duration(runs[:, 1].mean()) for runs in (exact, multiscale)]
        rows.append([str(d), *excess, *times])
    header = ["mediators", *(make.__name__ for make in kinds), "exact", "multiscale"]
    return (
        f"{markdown(header, rows)}\n\n{N_CONTROLS:,} controls and {N_TREATED:,} "
        'treated rows; times are means over the three kinds of data. "Alike" is two '
        "samples of one Gaussian, where the least cost is only noise."
    )
