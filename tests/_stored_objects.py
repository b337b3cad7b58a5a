"""One of every kind of object that users can store, and of every part inside it.

A fitted spline takes 8 kB, and a release's pickles must fit in 2 MB. So an object has
few numeric columns, and the default models only where they are its point.
"""

import gzip
import lzma
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import sklearn
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import otcate
from otcate import GaussianTransport, SequentialTransport, plot
from otcate import MutatisMutandisCATE as CATE
from otcate.metrics import balance, effect_scorer, outcome_scorer, transport_scorer

NUMBERS = ["skewed", "spend", "product", "age", "size", "t"]
FEW = ["skewed", "site", "t"]
ONE = {"treatment": "t", "mediators": ["skewed"]}
TWO = {"treatment": "t", "mediators": ["skewed", "product"]}


def read(path):
    """Return a release's file: the version of scikit-learn, and the entries."""
    with {".gz": gzip, ".xz": lzma}[path.suffix].open(path) as file:
        return pickle.load(file)


def write(path, entries):
    """Write a release's file, which must not exist yet."""
    with lzma.open(path, "x") as file:
        pickle.dump((sklearn.__version__, entries), file)


def data(seed=0, n=600):
    """Return columns of every kind, from a stream that NumPy keeps stable."""
    rng = np.random.RandomState(seed)
    t = np.arange(n) % 2
    age, size, e1, e2, e3, e4, noise = rng.standard_normal((7, n))
    grade = np.array(["low", "mid", "high"])[np.digitize(age + t + e4, [0, 1])]
    X = pd.DataFrame(
        {
            "skewed": np.exp(1.5 * e1 + 0.3 * t),
            "spend": (e2 + 0.5 * t + 0.3 * age > 0) * np.exp(0.3 * age + 0.4 * e3),
            "product": 2 * age * size + t + np.exp(0.5 * age) * e3,
            "age": age,
            "size": size,
            "far": np.where(np.arange(n) < 2, 9999, e4 + 40 * (e2 > 0)),
            "holes": np.where(e1 > 1, np.nan, e2),
            "site": rng.choice(["north", "south", "west"], n),
            "job": np.array(["clerk", "nurse", "smith"])[np.digitize(e2 + t, [0, 1])],
            "grade": pd.Categorical(grade, ["low", "mid", "high"], ordered=True),
            "owner": e1 + t > 0.5,
            "t": t,
            "dose": t * (1 + np.arange(n) // 2 % 2),
            "trade": [f"trade {k}" for k in np.arange(n) // 2 % 35],
            "logged": 1.5 * e1 + 0.3 * t,
            "double": 2 * np.exp(1.5 * e1 + 0.3 * t) + 1,
            "chance": 0.4 + 0.2 * (age > 0),
        }
    )
    parts = np.exp([e1 + t, e2, e3])
    X[["food", "rent", "rest"]] = (parts / parts.sum(axis=0)).T
    return X, np.log1p(X["skewed"]) + np.sqrt(X["spend"]) + age + t + noise


def three_classes(y):
    return np.array(["a", "b", "c"])[np.digitize(y, [1, 3])]


def transports():
    """Return ``{name: (object, the columns that it was fitted on)}``."""
    X, _ = data()
    graph = {
        "skewed": [],
        "spend": ["site"],
        "product": ["holes"],
        "job": ["site"],
        "grade": ["job"],
        "owner": ["far"],
    }
    coupling = otcate.OTCouplingTransport

    def conditional(*names):
        transport = otcate.ConditionalTransport(treatment="t", mediators=[*names])
        return transport, [*names, "site", "t"]

    shares = {"food": [], "rent": ["food"], "rest": ["food", "rent"]}
    recipes = {
        "step": (otcate.QuantileTransport("step", **TWO), NUMBERS),
        "scaled": (GaussianTransport([2, 1], **TWO), NUMBERS),
        "multiscale": (coupling("std", solver="multiscale", **TWO), NUMBERS),
        "cityblock": (coupling(metric="cityblock", **TWO), NUMBERS),
        "greedy": (otcate.GreedyMatchingTransport(random_state=0, **TWO), NUMBERS),
        "sequential": (
            SequentialTransport(graph, 0, treatment="t"),
            [*graph, "site", "holes", "far", "t"],
        ),
        "sequential, fixed": (SequentialTransport(lam=5.0, **ONE), FEW),
        "sequential, shares": (
            SequentialTransport(shares, treatment="t"),
            [*shares, "t"],
        ),
        "conditional": conditional("skewed", "product", "job", "grade"),
        "conditional, clusters": conditional("far"),
        "conditional, formulas": conditional("skewed", "logged", "double"),
        "conditional, many labels": conditional("trade"),
        "conditional, shares": conditional(*shares),
        "dose map": (
            otcate.DoseTransport(treatment="age", mediators=["spend"]),
            ["age", "spend"],
        ),
    }
    return {k: (v.fit(X[columns]), columns) for k, (v, columns) in recipes.items()}


def models():
    X, y = data()
    mixed, pair = ["far", "site", "grade", "owner"], ["age", "size"]
    three = ["owner", "t", "site", "size"]
    rule = 4 * ((X["age"] > 0.3) & (X["size"] > -0.3)) + y / 9
    product = 4 * X["owner"] * X["t"] * X["size"] + y / 3
    boosted = otcate.GAMRegressor(lam="reml", boost="auto")
    recipes = {
        "gam": (otcate.GAMRegressor(), mixed, y),
        "gam, labels": (otcate.GAMClassifier(), FEW, three_classes(y)),
        "gam, trees": (boosted, pair, rule),
        "gam, three": (clone(boosted).set_params(interactions="auto"), three, product),
        "kernel, pooled": (otcate.KernelRegressor(1.0, max_cells=50), NUMBERS, y),
    }
    return {k: (v.fit(X[c], target), c) for k, (v, c, target) in recipes.items()}


def effects():
    import statsmodels.api as sm
    from pygam import LogisticGAM

    X, y = data()
    labels, gaussian = three_classes(y), GaussianTransport()
    ols = sm.OLS(y[:50], sm.add_constant(X[NUMBERS][:50])).fit()
    logit = LogisticRegression().fit(X[NUMBERS], labels)
    coupling, greedy = otcate.OTCouplingTransport(), otcate.GreedyMatchingTransport
    search = GridSearchCV(
        make_pipeline(
            StandardScaler().set_output(transform="pandas"),
            CATE(otcate.GAMRegressor(), **ONE),
        ),
        {"mutatismutandiscate__estimator__n_splines": [5, 6]},
        scoring=outcome_scorer("r2"),
        cv=2,
    )
    two_models = CATE(LinearRegression(), otcate.KernelRegressor(), coupling, **TWO)
    doses = CATE(treatment="dose", control=0, mediators=["owner"])
    repair = {"treatment": ["t"], "mediators": ["job"]}
    bare, factors = ["skewed", "t"], ["owner", "site", "t"]
    recipes = {
        "cate, default": (CATE(**ONE), FEW, y),
        "cate, labels": (CATE(treatment="t", mediators=["owner"]), factors, labels),
        "cate, one class in a group": (CATE(**ONE), bare, (y > 2) & (X["t"] == 1)),
        "cate, censored": (CATE(horizon=2, pos_label=1, **ONE), FEW, times(y)),
        "cate, two models": (two_models, NUMBERS, y),
        "cate, passthrough": (CATE(transport="passthrough", treatment="t"), factors, y),
        "cate, pygam": (CATE(LogisticGAM(n_splines=5), **ONE), bare, y > 2),
        "cate, sequential": (
            CATE(transport=SequentialTransport({"owner": ["site"]}), treatment="t"),
            factors,
            y,
        ),
        "search": (search, bare, y),
        "audit, statsmodels": (otcate.ModelAudit(ols, gaussian, **TWO), NUMBERS, y),
        "audit, classes": (otcate.ModelAudit(logit, gaussian, **TWO), NUMBERS, y),
        "matching, greedy": (otcate.MatchingCATE(greedy("std", 0), **TWO), NUMBERS, y),
        "ipw, factors": (
            otcate.IPWCATE(features="age", treatment="t"),
            ["age", "far", *factors],
            y,
        ),
        "levels": (otcate.OneVsControl(doses), ["owner", "site", "dose"], y),
        "dose": (
            otcate.DoseCATE(treatment="age", mediators=["skewed"]),
            ["age", "skewed"],
            y,
        ),
        "repair": (otcate.FairRegressor(LinearRegression(), **ONE), bare, y),
        "repair, labels": (
            otcate.FairClassifier(otcate.GAMClassifier(), **repair),
            ["job", "site", "t"],
            labels,
        ),
    }
    stored = {k: (v.fit(X[c], target), c) for k, (v, c, target) in recipes.items()}
    weighted = CATE(None, None, gaussian, propensity=otcate.GAMClassifier(), **ONE)
    weighted.fit(X[FEW], y, sample_weight=np.linspace(0.5, 2, len(X)))
    polars = CATE(**ONE).fit(pl.from_pandas(X[FEW]), y.to_numpy())
    refits = []
    otcate.bootstrap(
        CATE(**ONE),
        X[FEW],
        y,
        statistic=lambda fitted, _: refits.append(fitted) or 0.0,
        n_resamples=4,
        random_state=0,
    )
    return stored | {
        "cate, weights": (weighted, FEW),
        "cate, polars": (polars, FEW),
        "a refit": (refits[-1], FEW),
        "unfitted": (CATE(otcate.GAMRegressor(8), None, coupling, **TWO), NUMBERS),
    }


def times(y):
    return otcate.censored(np.exp(y / 3), np.arange(len(y)) % 3)


def studies():
    """Return studies by name. The first three hold their further regressions too."""
    X, y = data(n=300)
    few, unit = {"cv": 2, "n_repeats": 1}, np.arange(len(y)) // 5
    asked = otcate.cross_fit(CATE(**ONE), X[FEW], y, **few)
    asked.sensitivity(benchmarks="site")
    asked.effect_curve("skewed")
    asked.heterogeneity()
    asked.distribution_effects(quantiles=0.5)

    chain = CATE(treatment="t", mediators=["skewed", "owner"])
    paths = otcate.cross_fit(chain, X[[*FEW, "owner"]], y, **few)
    paths.average_effects(paths=chain.mediators, mediator_at={"owner": True})
    dose = otcate.DoseCATE(treatment="age", mediators=["skewed"])
    dose = otcate.cross_fit(dose, X[["age", "skewed", "site"]], y, **few)
    dose.dose_response()

    numbers = X[["skewed", "chance", "t"]]
    gaps = X[FEW].assign(skewed=X["skewed"].mask(unit % 6 == 0))
    levels = otcate.OneVsControl(CATE(**ONE | {"treatment": "dose", "control": 0}))
    survey = {"clusters": unit, "strata": unit // 10, "sample_weight": 1 + unit % 3}
    counts = {"sample_weight": 1 + unit % 2, "weight_type": "frequency"}
    imputed = {"missing": "impute", "n_imputations": 2}
    recipes = {
        "censored": (CATE(horizon=2, pos_label=1, **ONE), X[FEW], times(y), {}),
        "survey": (CATE(LinearRegression(), **ONE), numbers, y, survey),
        "counts": (CATE(**ONE), pl.from_pandas(X[FEW]), y.to_numpy() > 2, counts),
        "trial": (CATE(propensity="chance", **ONE), X[[*FEW, "chance"]], y, {}),
        "array": (CATE(treatment=2, mediators=[0]), numbers.to_numpy(), y, {}),
        "levels": (levels, X[["skewed", "site", "dose"]], y, {}),
        "imputed": (CATE(**ONE), gaps, y, imputed),
    }
    return {"study": asked, "study, paths": paths, "study, dose": dose} | {
        f"study, {name}": otcate.cross_fit(*given, **options, **few)
        for name, (*given, options) in recipes.items()
    }


def results(stored, study):
    """Return the results, scorers and Displays of those estimators and studies."""
    X, y = data()
    X, labels, cate = X[FEW], three_classes(y), CATE(**ONE)
    few, parts = {"n_resamples": 4, "random_state": 0}, ["effect", "mediator_effects"]
    confounding = study["study"].sensitivity(benchmarks="site")
    found = {
        "averages": otcate.bootstrap(cate, X, labels, statistic=parts, **few),
        "points": otcate.bootstrap(cate, X, y, at=X[:3], **few),
        "curve": otcate.sample_size_curve(cate, X, y, sizes=[300, 600], **few),
        "balance": balance(stored["cate, default"][0], X),
        "diagnostics": stored["cate, default"][0].diagnostics_,
        "map": otcate.map_sensitivity(stored["cate, default"][0], X[:20]),
        "table": otcate.average_effects(cate, X, labels, by="site", n_repeats=1),
        "table of levels": study["study, levels"].average_effects(),
        "table of paths": study["study, paths"].average_effects(
            paths=["skewed", "owner"], mediator_at={"owner": True}
        ),
        "table, pooled": study["study, imputed"].average_effects(),
        "confounding": confounding,
        "bounds": confounding.effect_bounds(0.1, 0.1),
        "effect curve": study["study"].effect_curve("skewed"),
        "dose response": study["study, dose"].dose_response(),
        "heterogeneity": study["study"].heterogeneity(),
        "quantiles": study["study"].distribution_effects(quantiles=[0.3, 0.6]),
        "effect scorer": effect_scorer,
        "transport scorer": transport_scorer,
    }
    displays = {
        f"{kind}Display of {name}": getattr(plot, f"{kind}Display").from_result(
            found[name]
        )
        for kind, name in [
            ("Distribution", "quantiles"),
            ("Effect", "effect curve"),
            ("Effect", "dose response"),
            ("Heterogeneity", "heterogeneity"),
            ("Mediation", "table of paths"),
            ("SampleSize", "curve"),
            ("Sensitivity", "confounding"),
        ]
    }
    for kind in ("Balance", "Effect", "Mediation", "Outcome", "Transport"):
        draw = getattr(plot, f"{kind}Display").from_estimator
        displays[f"{kind}Display"] = draw(stored["cate, default"][0], X)
    for display in displays.values():  # matplotlib's own objects are not ours to keep.
        for name in ("ax_", "figure_", "note_", "artists_"):
            vars(display).pop(name, None)
    plt.close("all")
    return found | displays


def store_everything():
    """Return ``{name: (object, the columns that it was fitted on)}``."""
    stored, study = transports() | models() | effects(), studies()
    others = study | results(stored, study)
    columns = {"study, paths": ["skewed", "owner"], "study, dose": ["age", "skewed"]}
    return stored | {k: (v, columns.get(k, NUMBERS)) for k, v in others.items()}
