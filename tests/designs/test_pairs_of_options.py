"""Every two options of a study: both count and the result is right, or both are named.

One simulated population has a true value for each pair, from its potential outcomes.
"""

import inspect
import re
import warnings
from functools import cache
from itertools import combinations
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.linear_model import LinearRegression, LogisticRegression

from otcate import (
    CrossFit,
    DoseCATE,
    MutatisMutandisCATE,
    OneVsControl,
    censored,
    cross_fit,
)

N_PEOPLE, SHIFT, HORIZON, CUT = 4_000, 0.5, 4.5, 4.0


class Option(NamedTuple):
    """Options of one `kind` exclude each other. The `words` name it in a message."""

    kind: str
    words: str
    arguments: dict | None = None


OF_FITS = {
    "levels": Option("treatment", "groups"),
    "dose": Option("treatment", "dose|DoseCATE"),
    "event": Option("outcome", "classes|labels"),
    "classes": Option("outcome", "classes|labels"),
    "risk": Option("outcome", "censored|horizon"),
    "restricted mean": Option("outcome", "censored|horizon|restricted"),
    "weights": Option("weights", "sample_weight"),
    "counts": Option("weights", "weight_type|frequency"),
    "clusters": Option("clusters", "clusters"),
    "strata": Option("strata", "strata"),
    "imputation": Option("missing", "impute|missing"),
    "trial": Option("propensity", "propensity"),
    "own model": Option("estimator", "estimator"),
}
PATHS = {"paths": ["a", "b"]}
OF_QUESTIONS = {
    "treated": Option("target", "target", {"target": "treated"}),
    "overlap": Option("target", "target", {"target": "overlap"}),
    "by": Option("by", "by", {"by": "g"}),
    "ratio": Option("scale", "scale", {"scale": "ratio"}),
    "odds ratio": Option("scale", "odds", {"scale": "odds_ratio"}),
    "direct_at": Option("direct_at", "direct_at", {"direct_at": "treated"}),
    "level": Option("level", "confidence_level", {"confidence_level": 0.8}),
    "paths": Option("paths", "paths", PATHS),
    "mediator_at": Option("paths", "paths", PATHS | {"mediator_at": {"b": 1}}),
}
QUESTIONS = {
    "sensitivity": Option("question", "[sS]ensitivity", {}),
    "effect_curve w": Option("question", "curve", {"along": "w", "at": [0.5]}),
    "effect_curve a": Option("question", "curve", {"along": "a", "at": [0.5]}),
    "heterogeneity": Option("question", "heterogeneity", {}),
    "distribution_effects": Option("question", "distrib|quantile", {"quantiles": 0.3}),
    "distribution_effects at": Option("question", "distrib|quantile", {"at": CUT}),
    "dose_response": Option("question", "dose_response", {"at": [0.5]}),
    "scores": Option("question", "scores", {"statistic": "direct"}),
}
OPTIONS = OF_FITS | OF_QUESTIONS | QUESTIONS


def people(n_people, fit):
    rng = np.random.default_rng(0)
    w, for_a, error, for_dose = rng.normal(size=(4, n_people))
    g, chance = rng.integers(2, size=n_people), expit(w.clip(-2, 2) / 2)
    # Each level has this chance against the control, as a known chance must.
    n_levels, odds = 1 + ("levels" in fit), chance / (1 - chance)
    shares = np.array([np.ones(n_people), *[odds] * n_levels]) / (1 + n_levels * odds)
    t = (rng.random(n_people) > shares.cumsum(axis=0)).sum(axis=0)
    t = w / 2 + for_dose if "dose" in fit else t
    for_b = rng.logistic(size=n_people)
    return SimpleNamespace(**locals())


def mediators(v, to_a, to_b):
    a = 0.8 * to_a + v.w / 2 + v.for_a
    return a, 1 * (to_b + a / 2 + v.for_b > 0.5)


def latent(v, t, a, b):
    direct = t * (0.2 + 0.5 * v.g + 0.4 * v.w + 0.5 * b)
    return (6 + direct + 0.6 * a + 0.6 * b + v.w / 2 + v.error).clip(0.01) / 1.75


def as_number(y, fit):
    if "restricted mean" in fit:
        return y.clip(max=HORIZON)
    if "risk" in fit:
        return y <= HORIZON
    return y > CUT if {"event", "classes"} & fit else y


def data(fit):
    """Return `X`, `y`, and each option's arguments for the estimator and the fit."""
    v, rng = people(N_PEOPLE, fit), np.random.default_rng(1)
    a, b = mediators(v, v.t, v.t)
    rows = pd.DataFrame({"t": v.t, "a": a, "b": b, "w": v.w, "g": v.g})
    rows = rows.assign(y=latent(v, v.t, a, b), end=rng.uniform(2, 12, N_PEOPLE))
    rows = rows.assign(chance=v.chance, weight=1, stratum=v.error > 0)
    if {"weights", "counts"} & fit:  # Without the weights, the effect is far too low.
        rows["weight"] = np.where((v.t > 0) & (v.error > 0), 2, 1)
        rows = rows[rng.random(N_PEOPLE) * rows["weight"] < 1]
    if "imputation" in fit:
        is_missing = rng.random(len(rows)) < 0.3 * expit(2 * rows["w"])
        rows = rows.assign(a=rows["a"].mask(is_missing))
    if "clusters" in fit:
        rows = pd.concat([rows, rows.iloc[::2]])
    y = rows["y"].to_numpy()
    if {"risk", "restricted mean"} & fit:
        y = censored(np.minimum(y, rows["end"]), y <= rows["end"])
    elif "classes" in fit:
        y = np.array(["bad", "fair", "good"])[np.digitize(y, [3.3, CUT])]
    elif "event" in fit:
        y = 1 * (y > CUT)
    has_labels = {"event", "classes"} & fit
    of_estimator = {
        "risk": {"horizon": HORIZON},
        "restricted mean": {"horizon": HORIZON, "summary": "restricted_mean"},
        "trial": {"propensity": "chance"},
        "own model": {
            "estimator": LogisticRegression() if has_labels else LinearRegression()
        },
    }
    of_fit = {
        "weights": {"sample_weight": rows["weight"]},
        "counts": {"sample_weight": rows["weight"], "weight_type": "frequency"},
        "clusters": {"clusters": rows.index.to_numpy()},
        "strata": {"strata": rows["stratum"]},
        "imputation": {"missing": "impute", "n_imputations": 3},
    }
    columns = ["t", "a", "b", "w", "g", *["chance"] * ("trial" in fit)]
    return rows[columns], y, of_estimator, of_fit


def joined(arguments, names):
    return {k: v for name in names for k, v in arguments.get(name, {}).items()}


@cache
def study(fit, withheld):
    X, y, of_estimator, of_fit = data(fit)
    given = joined(of_estimator, fit - {withheld})
    roles = {"treatment": "t", "mediators": ["a", "b"], **given}
    if "dose" in fit:
        estimator = DoseCATE(shift=SHIFT, **roles)
    else:
        estimator = MutatisMutandisCATE(control=0, **roles)
    estimator = OneVsControl(estimator) if "levels" in fit else estimator
    options = {"cv": 3} | joined(of_fit, fit - {withheld})
    options |= {} if "missing" in options else {"n_repeats": 1}
    return cross_fit(estimator, X, y, **options)


def method_of(pair):
    return next((k.split()[0] for k in pair if k in QUESTIONS), "average_effects")


def answer(pair, withheld=None):
    """Return the result as a frame. What is `withheld` still shapes the data."""
    fit = frozenset(pair & OF_FITS.keys())
    asked = {k: option.arguments or {} for k, option in OPTIONS.items()}
    with warnings.catch_warnings(action="ignore"):
        fitted = study(fit, withheld if withheld in fit else None)
        result = getattr(fitted, method_of(pair))(**joined(asked, pair - {withheld}))
    if "scores" in pair:
        return pd.DataFrame(result.reshape(len(result), -1))
    frame = result.to_frame()
    frame.attrs["printed"] = str(result)
    return frame


def truth(pair):
    """Return the true values of the last level, class and subgroup."""
    v = people(300_000, pair)
    low, high = (v.t, v.t + SHIFT) if "dose" in pair else (0, v.n_levels)
    weight = np.ones(len(v.t)) * (v.g if "by" in pair else 1)
    if "treated" in pair:
        weight *= v.t == high
    if "overlap" in pair:
        weight /= (1 / v.shares).sum(axis=0)
    for along, x in ("w", v.w), ("a", mediators(v, low, low)[0]):
        if f"effect_curve {along}" in pair:
            weight *= np.abs(x - 0.5) < 0.1

    def mean(t, to_a, to_b, held=None):
        a, b = mediators(v, to_a, to_b)
        y = latent(v, t, a, held or b)
        if "distribution_effects" in pair:
            return np.quantile(y, 0.3, method="inverted_cdf", weights=weight)
        y = y <= CUT if "distribution_effects at" in pair else as_number(y, pair)
        scale = logit if "odds ratio" in pair else np.log if "ratio" in pair else float
        return scale(np.average(y, weights=weight))

    if "dose_response" in pair:
        return {"outcome": mean(0.5, 0.5, 0.5)}
    control, treated = mean(low, low, low), mean(high, high, high)
    true = {"effect": treated - control, "direct": mean(high, low, low) - control}
    true["path"] = mean(high, low, high) - mean(high, low, low)
    if "direct_at" in pair:
        true["direct"] = treated - mean(low, high, high)
        true["path"] = mean(low, high, high) - mean(low, high, low)
    true["indirect"] = true["effect"] - true["direct"]
    true["controlled_direct"] = mean(high, high, high, 1) - mean(low, low, low, 1)
    is_ratio = {"ratio", "odds ratio"} & pair
    return {name: np.exp(x) if is_ratio else x for name, x in true.items()}


def check_result(pair, found):
    true = truth(pair)
    if "event" in pair and method_of(pair) == "distribution_effects":
        # Of 0 and 1, both quantiles at 0.3 are 0, and all rows lie below the cut.
        assert found.query("statistic == 'effect'")["estimate"].item() == 0
    elif "scores" in pair:
        weight = data(pair)[3]["weights"]["sample_weight"]
        table = answer(pair - {"scores"}).query("statistic == 'direct'")
        mean = np.average(found.iloc[:, -1], weights=weight)
        assert mean == pytest.approx(table["estimate"].iloc[-1])
    elif "sensitivity" in pair:
        table = answer(pair - {"sensitivity"}).query("statistic == 'effect'")
        assert found["effect"].tolist() == pytest.approx(table["estimate"].tolist())
    elif "heterogeneity" in pair:  # The groups are equally large.
        groups = found.query("statistic == 'effect'")[-4:]
        error = np.linalg.norm(groups["standard_error"]) / 4
        assert abs(groups["estimate"].mean() - true["effect"]) < 4 * error
    else:
        lines = found[found["statistic"].isin(true)].groupby("statistic").tail(1)
        assert len(lines)
        for line in lines.itertuples():
            assert abs(line.estimate - true[line.statistic]) < 4 * line.standard_error
            assert line.standard_error < 0.25 * max(abs(line.estimate), 1)


def is_offered(pair):
    """Whether the question has these arguments. If not, Python itself names both."""
    has = inspect.signature(getattr(CrossFit, method_of(pair))).parameters
    return all(k in has for name in pair for k in OPTIONS[name].arguments or {})


def all_pairs():
    for first, second in combinations(OPTIONS, 2):
        pair = frozenset([first, second])
        if OPTIONS[first].kind != OPTIONS[second].kind and is_offered(pair):
            # Odds need a chance, and a dose-response curve needs a dose.
            if "odds ratio" in pair and not {"outcome"} & {OPTIONS[first].kind}:
                pair |= {"event"}
            if "dose_response" in pair and OPTIONS[first].kind != "treatment":
                pair |= {"dose"}
            yield pytest.param(pair, id=f"{first} with {second}")


NOT_FOR_A_DOSE = ["risk", "restricted mean", "trial", "treated", "overlap", "paths"]
NOT_FOR_A_DOSE += ["mediator_at", "sensitivity", "effect_curve a"]
OF_DISTRIBUTIONS = ["distribution_effects", "distribution_effects at"]
REFUSED = [("dose", name) for name in NOT_FOR_A_DOSE + OF_DISTRIBUTIONS]
REFUSED += [("classes", name) for name in OF_DISTRIBUTIONS]
REFUSED += [("levels", "dose_response"), ("restricted mean", "odds ratio")]


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.parametrize("pair", list(all_pairs()))
def test_two_options_both_count_or_are_refused_by_name(pair):
    if refused := next((names for names in REFUSED if {*names} <= pair), None):
        with pytest.raises((ValueError, TypeError)) as error:
            answer(pair)
        for name in refused:
            assert re.search(OPTIONS[name].words, str(error.value))
        return
    found = answer(pair)
    check_result(pair, found)
    with_arguments = {*OF_QUESTIONS, *data(pair)[2], *data(pair)[3]}
    if "scores" in pair:  # Strata change only the errors, which scores do not have.
        with_arguments.remove("strata")
    for name in pair & with_arguments:
        try:
            without = answer(pair, withheld=name)
        except (ValueError, TypeError):  # The data need it.
            continue
        is_told = "default model" in found.attrs.get("printed", "")
        assert not found.equals(without) or (name == "own model" and is_told)
