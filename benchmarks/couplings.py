"""How far the multiscale coupling's cost lies above the least, by dimension.

Run it with ``python -m benchmarks.couplings``. It prints a Markdown table.
"""

import time

import numpy as np

from otcate import OTCouplingTransport

N_CONTROLS, N_TREATED = 25_000, 20_000
DIMENSIONS = (1, 2, 5, 20)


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


def measure(control, treated, solver):
    """Return the cost of a solver's coupling, and the seconds that `fit` takes."""
    X = np.vstack([control, treated])
    treatment = np.arange(len(X)) >= len(control)
    start = time.perf_counter()
    transport = OTCouplingTransport(solver=solver).fit(X, treatment=treatment)
    seconds = time.perf_counter() - start
    plan = transport.coupling_.tocoo()
    return plan.data @ np.square(control[plan.row] - treated[plan.col]).sum(1), seconds


def main():
    print(f"{N_CONTROLS:,} controls and {N_TREATED:,} treated rows.\n")
    print("| mediators | data | least cost | excess | exact | multiscale |")
    print("|---:|---|---:|---:|---:|---:|")
    for d in DIMENSIONS:
        for make in (skewed, clustered, alike):
            groups = make(N_CONTROLS, N_TREATED, d)
            least, exact_seconds = measure(*groups, "exact")
            cost, seconds = measure(*groups, "multiscale")
            print(
                f"| {d} | {make.__name__} | {least:.3g} | {cost / least - 1:.3%} "
                f"| {exact_seconds:.2f} s | {seconds:.2f} s |",
                flush=True,
            )


if __name__ == "__main__":
    main()
