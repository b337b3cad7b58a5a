"""The coverage for censored times: ``python -m benchmarks censoring``."""

import warnings
from contextlib import nullcontext
from functools import cache
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from benchmarks.distributions import judge, parts, percents
from otcate import MutatisMutandisCATE, censored, cross_fit
from otcate._survival._baseline import CENSORED, COMPETING, EVENT
from otcate._survival._hazards import Hazard
from otcate._survival._stand_ins import FollowUpLearner

DATA_SETS = {500: 200, 5_000: 200}
HORIZON = 5
TIMES = HORIZON * np.arange(1, 21) / 20
RANKS = [0.05, 0.1, 0.2]


class Design(NamedTuple):
    """The share that is censored before the horizon, and what else is special."""

    censored: float
    rate: float = 0.07
    in_years: bool = False
    by_calendar: bool = False
    blind: tuple[int, ...] = ()
    is_naive: bool = False


DESIGNS = {
    "20% censored": Design(0.2),
    "60% censored": Design(0.6),
    "40% censored, in whole years": Design(0.4, in_years=True),
    "30% censored, by the year of entry": Design(0.3, by_calendar=True),
    "40% censored, a risk of 4%": Design(0.4, rate=0.005),
    "60%, wrong hazard of censoring": Design(0.6, blind=(CENSORED,)),
    "60%, wrong hazards of the events": Design(0.6, blind=(EVENT, COMPETING)),
    "60%, one Kaplan-Meier curve for all": Design(0.6, is_naive=True),
}


def simulate(design: Design, n_rows: int, seed, pace: float):
    """Return X, the times and codes that are seen, and those under each regime."""
    rng = np.random.default_rng(seed)
    age, drift = rng.normal(size=(2, n_rows))
    year, clocks = rng.uniform(size=n_rows), rng.exponential(size=(3, n_rows))
    t = rng.random(n_rows) < expit(0.6 * age)

    def mediator(t):
        return 0.6 * t + 0.3 * age + drift

    def course(t, b):
        x = mediator(b)
        rate = design.rate * np.exp(0.3 * t + 0.45 * x + 0.6 * np.tanh(age))
        own = (clocks[0] / rate) ** (1 / (1.1 + 0.1 * t))
        other = clocks[1] / (0.03 * np.exp(0.4 * age - 0.2 * x))
        return np.minimum(own, other), np.where(own < other, 1, 2)

    courses = [course(0, 0), course(1, 1), course(1, 0)]
    end = clocks[2] / pace / np.exp(0.4 * t + 0.3 * mediator(t) + 0.3 * np.tanh(age))
    if design.by_calendar:  # The study closes, and late entrants are followed least.
        end = np.minimum(3 * end, 10 - 7 * year + rng.uniform(size=n_rows))
    if design.in_years:
        courses, end = [(np.ceil(time), code) for time, code in courses], np.ceil(end)
    time, code = (
        np.where(t, one, zero) for zero, one in zip(*courses[:2], strict=True)
    )
    X = pd.DataFrame({"t": 1 * t, "x": mediator(t), "age": age, "year": year})
    return X, np.minimum(time, end), np.where(time <= end, code, 0), courses


@cache
def pace_of(design: Design) -> float:
    """Return the rate of censoring that gives the design's share."""

    def excess(pace: float) -> float:
        _, time, code, _ = simulate(design, 50_000, 0, pace)
        return np.mean((code == 0) & (time < HORIZON)) - design.censored

    return brentq(excess, 1e-3, 10, rtol=1e-3)


@cache
def truth(design: Design) -> tuple[np.ndarray, ...]:
    """Return the tables of the risks, the restricted means and the quantiles."""
    courses = simulate(design, 2_000_000, 0, 1)[3]
    laws = [np.sort(np.where(code == 1, time, np.inf)) for time, code in courses]
    risks = parts(*(y.searchsorted(TIMES, "right") / len(y) for y in laws))
    means = parts(*(y.clip(max=HORIZON).mean() for y in laws))
    ranks = (np.array(RANKS) * 2_000_000).astype(int)
    return risks, means, parts(*(y[ranks].clip(max=1e9) for y in laws))


def blinded(ways: tuple[int, ...]):
    """Give these ways to leave one hazard for all rows of a group."""
    fit = FollowUpLearner.fit

    def blind_fit(self, weight):
        follow_up = fit(self, weight)
        for way in ways:
            follow_up.hazards[way] = Hazard([], np.expm1(self.learners[way].hazards))
        return follow_up

    return patch.object(FollowUpLearner, "fit", blind_fit) if ways else nullcontext()


def weighted_by_one_curve(time: np.ndarray, code: np.ndarray) -> np.ndarray:
    """Return the events by the horizon, over the Kaplan-Meier curve of censoring."""
    order, followed = time.argsort(), np.empty(len(time))
    followed[order] = np.cumprod(1 - (code[order] == 0) / np.arange(len(time), 0, -1))
    return (code == 1) * (time <= HORIZON) / followed.clip(1e-9)


def covers(table, true: np.ndarray) -> np.ndarray:
    return (table.low[:3] <= true[:3]) & (true[:3] <= table.high[:3])


def one_data_set(name: str, n_rows: int, seed: int) -> dict[str, np.ndarray]:
    design, lacking = DESIGNS[name], np.full(3, np.nan)
    X, time, code, _ = simulate(design, n_rows, [n_rows, seed], pace_of(design))
    risks, means, quantiles = truth(design)
    found = dict.fromkeys(["mean", "curve", "band", "quantiles"], lacking)
    cate = MutatisMutandisCATE(treatment="t", mediators=["x"])
    with warnings.catch_warnings(record=True) as caught, blinded(design.blind):
        warnings.simplefilter("always")
        y = weighted_by_one_curve(time, code)
        if not design.is_naive:
            y = censored(time, code)
            cate.set_params(horizon=HORIZON, pos_label=1)
        study = cross_fit(cate, X, y, n_repeats=1)
        table = study.average_effects()
        found["warns"] = np.array([bool(caught)])
        if not (design.is_naive or design.blind):
            curve, band = judge(study.distribution_effects(), risks)
            found |= {"curve": curve[:3], "band": band[:3]}
            if risks[3, -1] > 0.3:
                result = study.distribution_effects(quantiles=RANKS)
                found["quantiles"] = judge(result, quantiles)[0][:3]
            study = cross_fit(
                cate.set_params(summary="restricted_mean"), X, y, n_repeats=1
            )
            found["mean"] = covers(study.average_effects(), means)
    found["risk"] = covers(table, risks[:, -1])
    return found | {"error": table.estimate[[0, 1, 2, 4, 5]] - risks[:, -1]}


def table() -> str:
    rows, keys = [], ["risk", "mean", "curve", "band", "quantiles", "warns"]
    for n_rows, count in DATA_SETS.items():
        for name in DESIGNS:
            found = run_all(one_data_set, [(name, n_rows, k) for k in range(count)])
            errors = np.array([f["error"] for f in found])
            bias = np.abs(errors.mean(axis=0) / errors.std(axis=0)).max()
            means = (np.mean([f[key] for f in found], axis=0) for key in keys)
            texts = ("" if np.isnan(own).all() else percents(own) for own in means)
            rows.append([name, f"{n_rows:,}", f"{bias:.2f}", *texts])
    header = ["design", "rows", "bias", "risk", "restricted mean", "curve of risk"]
    header += ["its band", "quantiles", "warns"]
    counts = " and ".join(f"{count} of {n:,} rows" for n, count in DATA_SETS.items())
    return (
        f"{markdown(header, rows)}\n\nThe percent of 95% intervals and bands that hold "
        "the truth, for `effect` / `direct` / `indirect`; and the percent of tables "
        "with any warning. The bias is the largest among those three and the two "
        "risks, in units of the estimates' spread. There is a competing event, and "
        "censoring depends on the treatment, a confounder and the mediator. A wrong "
        "hazard ignores the last two. The last line of each size is the negative "
        f"control. Each design has these data sets: {counts}. The folds are drawn once."
    )
