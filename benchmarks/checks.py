"""The checks of `fit`, measured as a classifier: ``python -m benchmarks checks``.

Each case is one estimator on one design. It is *sound* if it is right in principle. It
is *biased* at a size if its mean error there is over three times its spread.

Targets: warn of under 5% of the sound fits and over 90% of the biased ones, in under
25% of a fit's time.
"""

import time
import warnings
from unittest import mock

import numpy as np

from benchmarks._designs import DESIGNS, simulate, truth
from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import (
    GaussianTransport,
    MutatisMutandisCATE,
    QuantileTransport,
    SequentialTransport,
)

SAMPLES = {200: 40, 2_000: 25, 100_000: 5}
MAPS = {
    "default": lambda mediators: None,
    "quantile": lambda mediators: QuantileTransport(),
    "Gaussian": lambda mediators: GaussianTransport("std"),
    "partial graph": lambda m: SequentialTransport(
        {m[0]: ["age", "income", "region"], m[1]: []}
    ),
}
# The design, the map, and the strength of confounding.
SOUND = [(name, "default", 1.0) for name in DESIGNS if name != "six mediators"]
SOUND += [("one normal mediator", "quantile", 0.0), ("interactions", "Gaussian", 0.0)]
UNSOUND = [
    ("one normal mediator", "quantile", 2.5),
    ("one normal mediator", "quantile", 1.0),
    ("one normal mediator", "quantile", 0.1),
    ("skewed and bounded", "Gaussian", 1.0),
    ("skewed and bounded", "partial graph", 1.0),
    ("zero-inflated", "quantile", 0.0),
    ("zero-inflated", "Gaussian", 0.0),
    ("binary outcome", "Gaussian", 1.0),
]


def one_fit(
    name: str, transport: str, confounding: float, n_rows: int, seed: int
) -> list:
    """Return the error of the mean effect, and the names of the checks that failed."""
    X, y, mediators, _ = simulate(name, n_rows, seed, confounding=confounding)
    cate = MutatisMutandisCATE(
        transport=MAPS[transport](mediators), treatment="t", mediators=mediators
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        effect = cate.fit(X, y).predict(X).mean()
    table = cate.diagnostics_
    return [effect - truth(name)[0], bool(caught), set(table.check[~table.passed])]


def share_of_time() -> str:
    """Time a default fit with its checks, and without."""
    X, y, mediators, _ = simulate("skewed and bounded", 1_000_000, 0)
    cate, seconds = MutatisMutandisCATE(treatment="t", mediators=mediators), []
    report = cate._report

    def timed(*checks):
        start = time.perf_counter()
        report(*checks)
        seconds.append(time.perf_counter() - start)

    with mock.patch.object(cate, "_report", timed):
        start = time.perf_counter()
        cate.fit(X, y)
    whole = time.perf_counter() - start
    return f"On 1,000,000 rows the checks take {seconds[0] / whole:.0%} of a fit."


def table() -> str:
    rows = []
    for n_rows, count in SAMPLES.items():
        sound, biased = [], []
        for case in SOUND + UNSOUND:
            runs = run_all(one_fit, [(*case, n_rows, seed) for seed in range(count)])
            errors, warned, failed = zip(*runs, strict=True)
            ratio = abs(np.mean(errors)) / np.std(errors, ddof=1)
            print(n_rows, case, f"{ratio:.1f}", np.mean(warned), set().union(*failed))
            if case in SOUND:
                sound += warned
            elif ratio > 3:
                biased += warned
        cells = (
            f"{np.mean(x):.1%} of {len(x)}" if x else "no such map"
            for x in (sound, biased)
        )
        rows.append([f"{n_rows:,}", *cells])
    header = ["rows", "sound fits that warn", "biased fits that warn"]
    return f"{markdown(header, rows)}\n\n{share_of_time()}"
