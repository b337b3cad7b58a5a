"""The error per row on public suites: ``python -m benchmarks suites``."""

import warnings
from importlib.metadata import distribution

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import MutatisMutandisCATE

N_SAMPLES, N_ROWS, N_COLUMNS = 50, 1_000, 6
N_TENTHS = 5  # ACIC's error depends much on which rows are held out.
PUBLISHED = {"A": 0.21, "B": 0.25, "C": 0.12, "D": 0.45}


def error(X: pd.DataFrame, y: np.ndarray, new: pd.DataFrame, true: np.ndarray) -> float:
    """Return the root mean squared error of the default effects at new rows."""
    with warnings.catch_warnings(action="ignore"):
        cate = MutatisMutandisCATE(treatment="t", mediators=[]).fit(X, y)
        return float(np.sqrt(np.mean((cate.predict(new) - true) ** 2)))


def acic(instance: int, tenth: int) -> float:
    """Fit nine tenths of one instance of ACIC 2016, as causallib ships it."""
    folder = distribution("causallib").locate_file("causallib/datasets/data")
    X = pd.read_csv(f"{folder}/acic_challenge_2016/x.csv")
    rows = pd.read_csv(f"{folder}/acic_challenge_2016/zymu_{instance}.csv")
    X["t"], y = rows.z, np.where(rows.z, rows.y1, rows.y0)
    order = np.random.default_rng(instance).permutation(len(X))
    new = order // (len(X) // 10) == tenth
    return error(X[~new], y[~new], X[new], (rows.mu1 - rows.mu0)[new])


def simulate(setup: str, n: int, rng: np.random.Generator) -> tuple:
    """Return X, y and the true effects of a setup of Nie and Wager (2021)."""
    x = rng.random((N_COLUMNS, n)) if setup == "A" else rng.normal(size=(N_COLUMNS, n))
    if setup == "A":
        wave = np.sin(np.pi * x[0] * x[1])
        base = wave + 2 * (x[2] - 0.5) ** 2 + x[3] + x[4] / 2
        chance, effect = wave.clip(0.1, 0.9), (x[0] + x[1]) / 2
    elif setup == "B":
        base = np.maximum(x[0] + x[1], x[2]).clip(0) + (x[3] + x[4]).clip(0)
        chance, effect = 0.5, x[0] + np.logaddexp(0, x[1])
    elif setup == "C":
        base = 2 * np.logaddexp(0, x[0] + x[1] + x[2])
        chance, effect = expit(-x[1] - x[2]), np.ones(n)
    else:
        first, second = (x[0] + x[1] + x[2]).clip(0), (x[3] + x[4]).clip(0)
        base, effect = (first + second) / 2, first - second
        chance = 1 / (1 + np.exp(-x[0]) + np.exp(-x[1]))
    t = 1 * (rng.random(n) < chance)
    y = base + (t - 0.5) * effect + rng.normal(size=n)
    return pd.DataFrame(x.T).add_prefix("x").assign(t=t), y, effect


def nie_wager(setup: str, seed: int) -> float:
    """Fit one sample, and predict at another."""
    rng = np.random.default_rng(seed)
    (X, y, _), (new, _, true) = (simulate(setup, N_ROWS, rng) for _ in range(2))
    return error(X, y, new, true)


def table() -> str:
    tasks = [(k, tenth) for tenth in range(N_TENTHS) for k in range(1, 11)]
    tenths = np.reshape(run_all(acic, tasks), (N_TENTHS, -1)).mean(axis=1)
    found = {"ACIC 2016": (tenths, 0.47)}
    for setup, best in PUBLISHED.items():
        errors = run_all(nie_wager, [(setup, seed) for seed in range(N_SAMPLES)])
        found[f"Nie and Wager, {setup}"] = errors, best
    rows = [
        [name, f"{np.mean(x):.3f} ± {np.std(x) / (len(x) - 1) ** 0.5:.3f}", f"{best}"]
        for name, (x, best) in found.items()
    ]
    return (
        f"{markdown(['suite', 'otcate', 'best published'], rows)}\n\nThe root mean "
        "squared error of the rows' effects (root PEHE), with its standard error. "
        "ACIC is the mean of the ten instances in causallib, each with a tenth held "
        f"out. That is done for {N_TENTHS} different tenths, which give "
        f"{', '.join(f'{x:.2f}' for x in sorted(tenths))}. "
        "Its published figure is from arXiv:2506.07918. Each setup of Nie and "
        f"Wager (2021) is the mean of {N_SAMPLES} samples of {N_ROWS:,} rows and "
        f"{N_COLUMNS} columns, with noise of deviation 1."
    )
