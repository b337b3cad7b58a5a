"""The other questions of an imputed study: ``python -m benchmarks pooled``."""

import warnings

import numpy as np
import pandas as pd

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from benchmarks.missing import N_IMPUTATIONS, hide
from otcate import MutatisMutandisCATE, cross_fit

N_DATA_SETS = 150
TRUTH = {"effect": 0.7, "direct": 0.4, "indirect": 0.3}  # Everywhere.


def coverage(result) -> tuple[float, float]:
    """Return the share of the intervals that hold the truth, and that of the bands."""
    frame = result.to_frame()
    frame = frame[frame.statistic.isin(TRUTH)]
    truth = frame.statistic.map(TRUTH)
    in_band = truth.between(frame.band_low, frame.band_high).groupby(frame.statistic)
    return truth.between(frame.low, frame.high).mean(), in_band.all().mean()


def one_data_set(seed: int) -> dict[str, tuple[float, float, float]]:
    rng = np.random.default_rng([4, seed])
    age, w, noise, error = rng.normal(size=(4, 1_000))
    t = 1 * (rng.logistic(size=1_000) < 0.4 * age + 0.4 * w)
    m = 0.6 * t + 0.3 * age + 0.3 * w + noise
    y = 0.4 * t + 0.5 * m + 0.5 * w + 0.3 * age + error
    whole = pd.DataFrame({"t": t, "age": age, "w": w, "m": m, "y": y})
    data = hide(whole, 0.3, [5, seed])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        study = cross_fit(
            MutatisMutandisCATE(treatment="t", mediators=["m"]),
            data.drop(columns="y"),
            data.y,
            missing="impute",
            n_imputations=N_IMPUTATIONS,
            random_state=seed,
        )
        curves = {
            "confounder": study.effect_curve("w"),
            "mediator": study.effect_curve("m"),
        }
        quantiles = study.distribution_effects(quantiles=[0.1, 0.3, 0.5, 0.7, 0.9])
        ranking, table = study.heterogeneity(), study.average_effects(by="w")
    found = {
        f"the curve along the {name}": (*coverage(curve), curve.flat_p_value < 0.05)
        for name, curve in curves.items()
    }
    found["five quantiles"] = (*coverage(quantiles), np.nan)
    covers = (ranking.low[2:] < TRUTH["effect"]) & (TRUTH["effect"] < ranking.high[2:])
    found["`heterogeneity`"] = covers.mean(), np.nan, ranking.flat_p_value < 0.05
    truth = pd.Series(table.statistic).map(TRUTH).to_numpy()
    covers = ((table.low < truth) & (truth < table.high))[~np.isnan(truth)]
    names = "subgroup", "subgroup_direct", "subgroup_indirect"
    alarms = np.mean([getattr(table, f"{name}_p_value") < 0.05 for name in names])
    return found | {"the quartiles of the confounder": (covers.mean(), np.nan, alarms)}


def table() -> str:
    found, rows = run_all(one_data_set, [(k,) for k in range(N_DATA_SETS)]), []
    for name in found[0]:
        means = np.mean([own[name] for own in found], axis=0)
        rows.append([name, *("" if np.isnan(x) else f"{100 * x:.0f}" for x in means)])
    return (
        f"{markdown(['question', 'intervals', 'bands', 'false alarms'], rows)}\n\n"
        "The percent of 95% intervals and bands that hold the truth, and of tests at "
        "5% that reject a constant effect, as a mean over the three effects. The "
        f"effects are constant, in {N_DATA_SETS} data sets of 1,000 rows with normal "
        "columns. Values are missing and imputed as in the table above."
    )
