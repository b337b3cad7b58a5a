"""The cost of quantiles and of censoring: ``python -m benchmarks beyond_the_mean``."""

import tracemalloc
import warnings
from collections.abc import Callable

import numpy as np

from benchmarks._designs import simulate, survey
from benchmarks._docs import markdown
from benchmarks.questions import seconds
from otcate import MutatisMutandisCATE, average_effects, censored, cross_fit

N_ROWS = 200_000


def peak(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def line(name: str, X, y, mediators: list[str]) -> list[str]:
    rng, risk = np.random.default_rng(0), np.exp((y - y.mean()) / y.std() / 2)
    event, other, end = rng.exponential([8 / risk, 30 + 0 * risk, 8 / risk**0.5])
    time = np.min([event, other, end], axis=0)
    times = censored(time, np.argmin([end, event, other], axis=0))
    cate = MutatisMutandisCATE(treatment="t", mediators=mediators)
    timed = MutatisMutandisCATE(
        treatment="t", mediators=mediators, horizon=5, pos_label=1
    )
    pairs = [
        (
            lambda: average_effects(cate, X, y),
            lambda: cross_fit(cate, X, y).distribution_effects(),
        ),
        (
            lambda: average_effects(cate, X, event < np.minimum(other, 5)),
            lambda: average_effects(timed, X, times),
        ),
    ]
    cells = [name]
    for plain, further in pairs:
        base, memory = seconds(plain), peak(further) / peak(plain)
        cells.append(f"{seconds(further) / base:.1f}x ({memory:.1f}x)")
    return cells


def table() -> str:
    warnings.simplefilter("ignore")
    X, y, mediators, _ = simulate("one normal mediator", N_ROWS, 0)
    rows = [line("three confounders, one mediator", X, y, mediators)]
    rows.append(
        line("three confounders, no mediator", X.drop(columns=mediators), y, [])
    )
    X, y, _ = survey(N_ROWS, 0)
    rows.append(line("ten confounders, two mediators", X, y, ["first", "second"]))
    header = ["data", "19 quantiles", "censored times"]
    return (
        f"{markdown(header, rows)}\n\nEach has {N_ROWS:,} rows, and includes its fit. "
        "The ratio to a table of averages, which for censored times has a binary "
        "outcome: of the least time in three runs, and in brackets of the peak memory. "
        "The censored times are all distinct, and have a competing event."
    )
