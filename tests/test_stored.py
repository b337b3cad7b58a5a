"""What users stored with a release opens in this one, and gives the same answers.

Running this file adds a pickle of every class that this version can store.
"""

import gzip
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import otcate
from otcate import plot
from otcate.metrics import balance, effect_scorer, outcome_scorer, transport_scorer

STORED = Path(__file__).parent / "pinned" / "classes"
NUMBERS = ["skewed", "spend", "product", "age", "size", "t"]

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning",
    "ignore::otcate.exceptions.OtcateWarning",
)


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
        }
    )
    return X, np.log1p(X["skewed"]) + np.sqrt(X["spend"]) + age + t + noise


def store_everything():
    """Return ``{name: (object, the columns that it was fitted on)}``."""
    import statsmodels.api as sm
    from pygam import LogisticGAM

    X, y = data()
    cate, sequential = otcate.MutatisMutandisCATE, otcate.SequentialTransport
    roles = {"treatment": "t", "mediators": ["skewed", "product"]}
    labels = np.array(["a", "b", "c"])[np.digitize(y, [1, 3])]
    doses = X[[*NUMBERS[:-1], "dose"]]
    X = X.drop(columns="dose")
    complete = [name for name in X if name != "holes"]
    graph = {
        "skewed": [],
        "spend": ["age", "site"],
        "product": ["age", "size", "holes"],
        "job": ["age"],
        "grade": ["age", "job"],
        "owner": ["skewed", "far"],
    }
    plain = {k: [p for p in v if p != "holes"] for k, v in graph.items()}
    ols = sm.OLS(y, sm.add_constant(X[NUMBERS])).fit()
    search = GridSearchCV(
        make_pipeline(
            StandardScaler().set_output(transform="pandas"),
            cate(otcate.GAMRegressor(), **roles),
        ),
        {"mutatismutandiscate__estimator__n_splines": [5, 6]},
        scoring=outcome_scorer("r2"),
        cv=2,
    )
    coupling = otcate.OTCouplingTransport
    recipes = {
        "step": (otcate.QuantileTransport("step", **roles), NUMBERS),
        "scaled": (otcate.GaussianTransport([2, 1], **roles), NUMBERS),
        "multiscale": (coupling("std", solver="multiscale", **roles), NUMBERS),
        "cityblock": (coupling(metric="cityblock", **roles), NUMBERS),
        "sequential": (sequential(graph, 0, treatment="t"), list(X)),
        "conditional": (
            otcate.ConditionalTransport(treatment="t", mediators=list(graph)),
            list(X),
        ),
        "greedy": (otcate.GreedyMatchingTransport(random_state=0, **roles), NUMBERS),
        "sequential, fixed": (sequential(lam=5.0, **roles), NUMBERS),
        "cate, sequential": (
            cate(transport=sequential(plain, 1), treatment="t"),
            complete,
        ),
        "cate, one conditional": (
            cate(transport=sequential(), treatment="t", mediators=["spend"]),
            NUMBERS,
        ),
        "cate, default": (cate(**roles), complete),
        "cate, two models": (
            cate(LinearRegression(), otcate.KernelRegressor(), coupling(), **roles),
            NUMBERS,
        ),
        "cate, passthrough": (cate(transport="passthrough", treatment="t"), complete),
        "search": (search, NUMBERS),
        "audit, statsmodels": (otcate.ModelAudit(ols, **roles), NUMBERS),
        "audit, classes": (
            otcate.ModelAudit(LogisticRegression().fit(X[NUMBERS], labels), **roles),
            NUMBERS,
        ),
        "matching, greedy": (
            otcate.MatchingCATE(otcate.GreedyMatchingTransport("std", 0), **roles),
            NUMBERS,
        ),
        "ipw, factors": (otcate.IPWCATE(features="age", treatment="t"), complete[3:]),
        "dose map": (
            otcate.DoseTransport(treatment="age", mediators=["spend"]),
            NUMBERS,
        ),
        "dose": (otcate.DoseCATE(treatment="age", mediators=["spend"]), NUMBERS),
        "repair": (otcate.FairRegressor(LinearRegression(), **roles), NUMBERS),
        "gam": (otcate.GAMRegressor(), complete),
        "gam, cubic": (otcate.GAMRegressor(4, 0), NUMBERS),
        "kernel, pooled": (otcate.KernelRegressor(1.0, max_cells=50), NUMBERS),
    }
    stored = {k: (v.fit(X[columns], y), columns) for k, (v, columns) in recipes.items()}
    weight = np.linspace(0.5, 2, len(X))
    levels = otcate.OneVsControl(cate(**roles | {"treatment": "dose", "control": 0}))
    stored |= {
        "levels": (levels.fit(doses, y), list(doses)),
        "cate, labels": (cate(**roles).fit(X[NUMBERS], labels), NUMBERS),
        "cate, one class in a group": (
            cate(**roles).fit(X[NUMBERS], (y > 2) & (X["t"] == 1)),
            NUMBERS,
        ),
        "cate, pygam": (
            cate(LogisticGAM(n_splines=5), **roles).fit(X[NUMBERS], y > 2),
            NUMBERS,
        ),
        "cate, weights": (
            cate(propensity=otcate.GAMClassifier(), **roles).fit(
                X[complete], y, sample_weight=weight
            ),
            complete,
        ),
        "cate, polars": (
            cate(treatment="t", mediators=["spend"]).fit(
                pl.from_pandas(X[complete]), y.to_numpy()
            ),
            complete,
        ),
        "repair, labels": (
            otcate.FairClassifier(
                otcate.GAMClassifier(), treatment=["t"], mediators=["spend"]
            ).fit(X[complete], labels),
            complete,
        ),
        "gam, labels": (otcate.GAMClassifier().fit(X[complete], labels), complete),
        "unfitted": (cate(otcate.GAMRegressor(8), None, coupling(), **roles), NUMBERS),
    }

    refits, few = [], {"n_resamples": 4, "random_state": 0}
    otcate.bootstrap(
        stored["cate, one conditional"][0],
        X[NUMBERS],
        y,
        statistic=lambda fitted, _: refits.append(fitted) or 0.0,
        **few,
    )
    stored["a refit"] = refits[-1], NUMBERS
    fitted, X = stored["cate, two models"][0], X[NUMBERS]
    parts = ["effect", "direct", "mediator_effects"]
    curve = otcate.sample_size_curve(cate(**roles), X, y, sizes=[300, 600], **few)
    confounding = otcate.confounding_sensitivity(cate(**roles), X, y, benchmarks="age")
    study = otcate.cross_fit(cate(**roles), X, y, n_repeats=1)
    along, differences = study.effect_curve("skewed"), study.heterogeneity()
    quantiles = study.distribution_effects(quantiles=[0.3, 0.6])
    times = otcate.censored(np.exp(y / 3), np.arange(len(y)) % 3)
    timed = cate(horizon=2, pos_label=1, **roles)
    stored["cate, censored"] = clone(timed).fit(X, times), NUMBERS
    others = {
        "quantiles": quantiles,
        "DistributionDisplay": plot.DistributionDisplay.from_result(quantiles),
        "censored study": otcate.cross_fit(timed, X, times, n_repeats=1),
        "effect curve": along,
        "heterogeneity": differences,
        "Effect, of a curve": plot.EffectDisplay.from_result(along),
        "HeterogeneityDisplay": plot.HeterogeneityDisplay.from_result(differences),
        "effect scorer": effect_scorer,
        "averages": otcate.bootstrap(cate(**roles), X, labels, statistic=parts, **few),
        "points": otcate.bootstrap(cate(**roles), X, y, at=X[:3], **few),
        "curve": curve,
        "balance": balance(fitted, X),
        "diagnostics": stored["cate, default"][0].diagnostics_,
        "table": otcate.average_effects(cate(**roles), X, labels, by="age"),
        "table of levels": otcate.average_effects(levels, doses, y),
        "confounding": confounding,
        "study": study,
        "bounds": confounding.effect_bounds(0.1, 0.1),
        "map": otcate.map_sensitivity(stored["cate, labels"][0], X),
        "SensitivityDisplay": plot.SensitivityDisplay.from_result(confounding),
        "transport scorer": transport_scorer,
        "SampleSizeDisplay": plot.SampleSizeDisplay.from_result(curve),
    }
    for name in ("Balance", "Effect", "Mediation", "Outcome", "Transport"):
        others[name] = getattr(plot, f"{name}Display").from_estimator(fitted, X)
    for thing in others.values():  # matplotlib's own objects are not ours to keep.
        for name in ("ax_", "figure_", "note_", "artists_"):
            vars(thing).pop(name, None)
    plt.close("all")
    return stored | {name: (thing, NUMBERS) for name, thing in others.items()}


def as_numbers(values):
    """Flatten numbers, and labels as the sums of their characters."""
    cells = [v for v in np.ravel(np.asarray(values, object)) if v is not None]
    return [sum(map(ord, v)) if isinstance(v, str) else float(v) for v in cells]


def answers(thing, columns):
    """Return all that a stored object can say of new rows, some far outside."""
    X, y = data(seed=1, n=40)
    X = X.assign(product=3 * X["product"])[columns]
    if repr(thing) == "transport_scorer":
        return [thing(otcate.QuantileTransport(treatment="t").fit(X[:20]), X)]
    if repr(thing) == "effect_scorer":
        cate = otcate.MutatisMutandisCATE(
            LinearRegression(), treatment="t", mediators=[]
        )
        return [thing(cate.fit(X, y), X, y)]
    if hasattr(thing, "plot"):
        note = thing.plot().note_.get_text()
        lines = [line.get_ydata() for ax in np.ravel(thing.ax_) for line in ax.lines]
        plt.close("all")
        return [len(note.split()), *np.concatenate([[0], *lines])]
    if hasattr(thing, "scores"):
        asked = thing.sensitivity(), thing.effect_curve("skewed"), thing.heterogeneity()
        return [*thing.scores(), *(v for one in asked for v in answers(one, columns))]
    if hasattr(thing, "effect_bounds"):
        tables = thing, thing.effect_bounds(0.2, 0.05), thing.indirect_at(0.3)
        return as_numbers([v for t in tables for v in np.ravel(t.to_frame())])
    if hasattr(thing, "to_frame"):
        return as_numbers(thing.to_frame()) + as_numbers([repr(thing)])
    if hasattr(thing, "levels_"):
        return as_numbers(thing.predict(X)) + as_numbers(thing.counterfactual(X, to=2))
    if not hasattr(thing, "n_features_in_"):
        thing = clone(thing).fit(X, y)
    methods = ["predict_proba", "predict", "counterfactual", "mediator_effects"]
    methods += ["transform", "inverse_transform", "predict_outcome", "flips"]
    values = [getattr(thing, m)(X) for m in methods if hasattr(thing, m)]
    if hasattr(thing, "decompose"):
        values += thing.decompose(X, direct_at="treated").values()
    if hasattr(thing, "quantile_effect") and len(thing.mediators_) == 1:
        values.append(thing.quantile_effect([0.2, 0.7]))
    has_map = hasattr(thing, "transport_") or hasattr(thing, "transform")
    if has_map and not hasattr(thing, "shift"):
        values += [transport_scorer(thing, X), balance(thing, X).smd_after]
    return [number for value in values for number in as_numbers(value)]


def released():
    for path in sorted(STORED.glob("*.pickle.gz")):
        version, stored = pickle.loads(gzip.decompress(path.read_bytes()))
        for name, entry in stored.items():
            yield pytest.param(version, *entry, id=f"{path.name[:-10]}: {name}")


@pytest.mark.parametrize(("version", "pickled", "columns", "expected"), [*released()])
@pytest.mark.usefixtures("_former_draws")
@pytest.mark.slow
def test_a_released_object_gives_the_same_answers(
    version, pickled, columns, expected, can_answer
):
    pytest.importorskip("sklearn", minversion=version)
    if not can_answer(pickled, version):
        pytest.skip("it holds a model of another scikit-learn")
    thing = pickle.loads(pickled)
    assert_allclose(answers(thing, columns), expected, atol=1e-9)
    stored_again = pickle.loads(pickle.dumps(pickle.loads(pickled)))
    assert_allclose(answers(stored_again, columns), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("version", "pickled", "columns", "expected"),
    [
        case
        for case in released()
        if case.id.endswith((": sequential", ": conditional"))
    ],
)
def test_a_released_transport_draws_alike_in_any_batch(
    version, pickled, columns, expected
):
    pytest.importorskip("sklearn", minversion=version)
    transport, X = pickle.loads(pickled), data(1)[0][columns]
    moved = transport.counterfactual(X)
    pd.testing.assert_frame_equal(transport.counterfactual(X[:99:-2]), moved[:99:-2])


@pytest.mark.slow
@pytest.mark.study
def test_every_class_of_this_version_survives_a_pickle():
    stored = store_everything()
    classes = {type(thing) for thing, _ in stored.values()}
    public = [getattr(m, name) for m in (otcate, plot) for name in m.__all__]
    missing = {c for c in public if isinstance(c, type)} - classes
    # One is only a base class, and the other only holds Displays.
    assert missing == {otcate.ArrayTransport, plot.LevelsDisplay}
    for name, (thing, columns) in stored.items():
        opened = pickle.loads(pickle.dumps(thing))
        expected = answers(thing, columns)
        assert_allclose(answers(opened, columns), expected, atol=1e-9, err_msg=name)


@pytest.mark.skipif(
    (STORED.parents[2] / "PKG-INFO").exists(), reason="the sdist has no pickles"
)
def test_every_estimator_and_result_carries_its_format():
    pytest.importorskip("sklearn", minversion=next(released()).values[0])
    things = [pickle.loads(case.values[1]) for case in released()]
    for thing in (t for t in things if type(t).__module__.startswith("otcate")):
        state = thing.__getstate__()
        assert state["_otcate_format"] == otcate._storage.FORMAT
        with pytest.raises(ValueError, match=r"a later release .* Upgrade otcate"):
            thing.__setstate__(state | {"_otcate_format": state["_otcate_format"] + 1})


def test_a_later_format_is_refused_before_its_unknown_classes(monkeypatch):
    fitted = otcate.GAMRegressor().fit([[0], [1], [2]], [0, 1, 2])
    with monkeypatch.context() as later:
        later.setattr("otcate._storage.FORMAT", 99)
        pickled = pickle.dumps(fitted).replace(b"AdditiveFit", b"UnheardOfIt")
    with pytest.raises(ValueError, match="format 99: a later release"):
        pickle.loads(pickled)


@pytest.mark.slow
def test_old_paths_open_before_otcate_is_imported():
    script = (
        "import pickle; print(pickle.loads(b'cotcate._solvers._design\\nCurve\\n.'))"
    )
    assert b"Curve" in subprocess.check_output([sys.executable, "-c", script])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    STORED.mkdir(exist_ok=True)
    entries = {
        name: (pickle.dumps(thing), columns, answers(thing, columns))
        for name, (thing, columns) in store_everything().items()
    }
    with open(STORED / f"{otcate.__version__}.pickle.gz", "xb") as file:
        file.write(gzip.compress(pickle.dumps((sklearn.__version__, entries)), mtime=0))
