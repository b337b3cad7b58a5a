"""A further question against the fit: ``python -m benchmarks questions``."""

import time
import warnings
from collections.abc import Callable
from functools import partial

from benchmarks._designs import simulate, survey
from benchmarks._docs import markdown
from otcate import MutatisMutandisCATE, cross_fit
from otcate.datasets import make_births


def seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def line(name: str, X, y, treatment: str, mediators: list[str], by: str | None) -> list:
    cate = MutatisMutandisCATE(treatment=treatment, mediators=mediators)
    fit = partial(cross_fit, cate, X, y)
    whole, study = seconds(fit), fit()
    study.sensitivity()
    questions = [
        partial(study.average_effects, target="treated"),
        by and partial(study.average_effects, by=by),
        study.scores,
        partial(study.sensitivity, target="treated"),
    ]
    shares = [f"{seconds(ask) / whole:.1%}" if ask else "" for ask in questions]
    return [name, *shares]


def table() -> str:
    warnings.simplefilter("ignore")
    X, y, mediators, _ = simulate("one normal mediator", 2_000, 0)
    rows = [line("2,000 rows, three confounders", X, y, "t", mediators, "age")]
    X, y, _, _ = simulate("one normal mediator", 100_000, 0)
    X = X.drop(columns=mediators)
    rows.append(line("100,000 such rows, no mediator", X, y, "t", [], "age"))
    X, y, _ = survey(200_000, 0)
    pair = ["first", "second"]
    by = X.columns.drop(["t", *pair])[0]
    rows.append(line("200,000 rows, ten confounders", X, y, "t", pair, by))
    births = make_births(3_381_298, random_state=0)
    data, pair = (births.data, births.target), ["birth_weight", "weight_gain"]
    rows.append(line("3,381,298 births, no confounder", *data, "smoker", pair, None))
    header = ["data", "a table", "by subgroup", "scores", "sensitivity"]
    return markdown(header, rows)
