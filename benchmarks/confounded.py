"""The averages' bias on confounded designs: ``python -m benchmarks confounded``.

Targets: an error within 3%, and a bias within 0.33 of the spread.
"""

import warnings

import numpy as np

from benchmarks._designs import DESIGNS, PARTS, simulate, truth
from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import MutatisMutandisCATE

LARGE, SMALL = 50_000, 500
N_LARGE, N_SMALL = 4, 200


def averages(name: str, n_rows: int, seed: int) -> list[float]:
    """Return the three averages, and the number of warnings."""
    X, y, mediators, _ = simulate(name, n_rows, seed)
    cate = MutatisMutandisCATE(treatment="t", mediators=mediators)
    with warnings.catch_warnings(record=True, action="always") as caught:
        parts = cate.fit(X, y).decompose(X)
    return [*(parts[part].mean() for part in PARTS), len(caught)]


def errors(name: str, n_rows: int, count: int) -> np.ndarray:
    tasks = [(name, n_rows, seed) for seed in range(count)]
    return np.array(run_all(averages, tasks)) - [*truth(name)[:3], 0]


def three(values: np.ndarray, style: str) -> str:
    return " / ".join(format(value, style) for value in values[:3])


def table() -> str:
    rows = []
    for name in DESIGNS:
        large, small = errors(name, LARGE, N_LARGE), errors(name, SMALL, N_SMALL)
        percent = 100 / truth(name)[0]
        rows.append(
            [
                name,
                three(percent * large.mean(axis=0), "+z.1f"),
                f"{np.count_nonzero(large[:, 3])} of {N_LARGE}",
                three(small[:, :3].mean(axis=0) / small[:, :3].std(axis=0), "+z.2f"),
            ]
        )
        print(*rows[-1], sep=" | ", flush=True)
    header = ["design", f"error at {LARGE:,} rows, %", "warned"]
    header += [f"bias / spread at {SMALL} rows"]
    return (
        f"{markdown(header, rows)}\n\nEach cell is `effect` / `direct` / `indirect`. "
        f"Errors are in percent of the true effect, as the mean of {N_LARGE} samples. "
        f"The bias is over {N_SMALL} samples, which measure "
        f"it to {N_SMALL**-0.5:.2f} of the spread."
    )
