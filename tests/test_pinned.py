"""What a release promises: its names, its seeded results and its pickles.

``python -m tests.test_pinned`` rewrites the names and the results, and adds this
version's pickle.
"""

import inspect
import json
import pickle
import subprocess
import sys
from functools import cache, partial
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression

import otcate
from otcate import plot
from otcate.datasets import make_births, make_gaussian_sem
from otcate.metrics import balance, outcome_scorer, transport_scorer
from tests._stored_objects import read, write

PINNED = Path(__file__).parent / "pinned"
in_the_repository = pytest.mark.skipif(
    (PINNED.parents[1] / "PKG-INFO").exists(), reason="the sdist has no pickles"
)
# On these 300 rows, one of the many studies fails this check by chance.
pytestmark = pytest.mark.filterwarnings("ignore:The models have missed some")
MODULES = ["", ".inference", ".metrics", ".plot", ".datasets", ".exceptions"]
MODULES += [".curves", ".heterogeneity", ".distributions", ".averages", ".sensitivity"]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters]
    return str(inspect.Signature(bare))


def public_api():
    for module in (import_module(f"otcate{name}") for name in MODULES):
        for name in sorted(module.__all__):
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            is_class = inspect.isclass(thing)
            built_by_users = not is_class or issubclass(thing, BaseEstimator)
            yield path + (
                signature(thing) if callable(thing) and built_by_users else ""
            )
            if not is_class:
                continue
            for member in sorted(
                {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}
            ):
                value = getattr(thing, member, None)
                if member.startswith(("_", "set_")) or hasattr(Warning, member):
                    continue
                if not callable(value):
                    yield f"{path}.{member}"
                elif value.__module__.startswith("otcate") or "feature_names" in member:
                    yield f"{path}.{member}{signature(value)}"


def fitted_attributes():
    for thing in (fit_everything() | ask_everything()).values():
        names = vars(thing) if isinstance(thing, BaseEstimator) else ()
        yield from (f"{type(thing).__name__}().{n}" for n in names if n.endswith("_"))


def display_attributes():
    X, y = data()
    cate = otcate.MutatisMutandisCATE(treatment=4, mediators=[0]).fit(X, y)
    few = {"y": y, "n_resamples": 2, "sizes": [300], "random_state": 0}
    for name in plot.__all__:
        if name == "LevelsDisplay":
            doses = fit_everything()["levels"]
            display = plot.EffectDisplay.from_estimator(doses, with_doses(X))
        elif name == "HeterogeneityDisplay":
            study = otcate.cross_fit(cate, X, y, cv=2, n_repeats=1)
            display = plot.HeterogeneityDisplay.from_result(study.heterogeneity())
        elif name == "DistributionDisplay":
            study = otcate.cross_fit(cate, X, y, cv=2, n_repeats=1)
            result = study.distribution_effects(quantiles=0.5)
            display = plot.DistributionDisplay.from_result(result)
        else:
            options = few if name == "SampleSizeDisplay" else {}
            display = getattr(plot, name).from_estimator(cate, X, **options)
        plt.close(display.figure_)
        yield from (f"{name}().{n}" for n in vars(display) if not n.startswith("_"))
        for field in ("values", "artists_"):
            yield from (f"{name}().{field}[{k!r}]" for k in getattr(display, field, ()))


def keys_and_columns():
    fitted = fit_everything()
    for name in ("bootstrap", "curve", "balance", "averages", "hidden", "ranks"):
        result = fitted[name]
        yield f"{type(result).__name__}().to_frame(): {[*result.to_frame()]}"
    for name, result in ask_everything().items():
        if hasattr(result, "to_frame"):
            yield f"{name}: {[*result.to_frame()]}"
    yield f"decompose(): {[*fitted['cate'].decompose(data()[0][:4])]}"
    for make in (make_gaussian_sem, make_births):
        yield f"{make.__name__}(): {[*make(3)]}"
    for name in ("effects", "models", "transport"):
        yield f"otcate.{name}: {import_module(f'otcate.{name}').__all__}"


def pinned_names():
    attributes = sorted({*fitted_attributes(), *display_attributes()})
    return [*public_api(), *attributes, *keys_and_columns()]


def data():
    """Return columns a, b, age, job and t, from a stream that NumPy keeps stable."""
    rng = np.random.RandomState(0)
    t = np.arange(300) % 2
    a, b, age, noise = rng.standard_normal((4, 300))
    a, b = a + t, np.exp(0.5 * b) + 0.1 * t
    job = rng.random_sample(300) < 0.4 + 0.2 * t
    return np.column_stack([a, b, age, job, t]), np.sin(a) + b + age + job + t + noise


def as_frame(X):
    frame = pd.DataFrame(X, columns=["a", "b", "age", "job", "t"])
    return frame.assign(job=frame["job"].map({0: "clerk", 1: "nurse"}))


def with_doses(X):
    return np.column_stack([X[:, :4], X[:, 4] * (1 + (np.arange(len(X)) % 4 == 1))])


@cache
def fit_everything():
    from pygam import LinearGAM

    X, y = data()
    roles = {"treatment": 4, "mediators": [0, 1]}
    graph = {0: [], 1: [0, 2], 3: [2]}
    cate = otcate.MutatisMutandisCATE
    classes = np.digitize(y, [1.5, 3])
    objects = {
        "quantile": otcate.QuantileTransport(**roles).fit(X),
        "gaussian": otcate.GaussianTransport("std", **roles).fit(X),
        "exact": otcate.OTCouplingTransport(**roles).fit(X),
        "sinkhorn": otcate.OTCouplingTransport(solver="sinkhorn", **roles).fit(X),
        "greedy": otcate.GreedyMatchingTransport(random_state=0, **roles).fit(X),
        "sequential": otcate.SequentialTransport(graph, 0, treatment=4).fit(X),
        "gam": otcate.GAMRegressor().fit(X, y),
        "gam classes": otcate.GAMClassifier().fit(X, classes),
        "kernel": otcate.KernelRegressor().fit(X, y),
        "cate": cate(treatment=4, mediators=[0], random_state=0).fit(X, y),
        "cate classes": cate(propensity=LogisticRegression(), **roles).fit(X, classes),
        "cate pygam": cate(LinearGAM(n_splines=5), None, "passthrough", **roles).fit(
            X, y
        ),
        "audit": otcate.ModelAudit(LinearRegression().fit(X, y), **roles).fit(X),
        "matching": otcate.MatchingCATE(**roles).fit(X, y),
        "ipw": otcate.IPWCATE(features=[2], treatment=4).fit(X, y),
        "cate frame": cate(treatment="t", mediators=["a"]).fit(as_frame(X), y),
        "weighted": cate(**roles).fit(X, y, sample_weight=1 + np.arange(300) % 3),
        "cate polars": cate(treatment="t", mediators=["a"]).fit(
            pl.from_pandas(as_frame(X)), y
        ),
        "sequential frame": otcate.SequentialTransport(
            {"a": ["age"], "job": ["a"]}, 0, treatment="t"
        ).fit(as_frame(X)),
        "conditional": otcate.ConditionalTransport(random_state=0, **roles).fit(X),
        "levels": otcate.OneVsControl(cate(control=0, treatment=4, mediators=[0])).fit(
            with_doses(X), y
        ),
    }
    options = {"at": X[:2], "n_resamples": 9, "random_state": 0}
    return objects | {
        "bootstrap": otcate.bootstrap(objects["cate"], X, y, **options),
        "curve": otcate.sample_size_curve(objects["audit"], X, sizes=[99], **options),
        "balance": balance(objects["gaussian"], X),
        "averages": otcate.average_effects(objects["cate"], X, y, n_repeats=1),
        "hidden": otcate.confounding_sensitivity(objects["cate"], X, y, n_repeats=1),
        "ranks": otcate.map_sensitivity(objects["cate"], X[:4]),
        "scorers": [objects["cate"], outcome_scorer("r2"), transport_scorer],
    }


@cache
def ask_everything():
    """Return the answers of studies, doses and repairs, which are not pickled here."""
    X, y = data()
    cate = otcate.MutatisMutandisCATE(treatment=4, mediators=[0, 3])
    timed = otcate.MutatisMutandisCATE(treatment=4, mediators=[], horizon=2)
    dose = otcate.DoseCATE(treatment=2, mediators=[0], random_state=0)
    times, rows = otcate.censored(np.exp(y / 3), np.arange(300) % 4 > 0), np.arange(300)
    survey = {
        "clusters": rows // 5,
        "strata": rows // 50,
        "sample_weight": 1 + rows % 3,
    }
    counts = {"sample_weight": 1 + rows % 3, "weight_type": "frequency"}
    gaps = np.where((rows % 7 == 0)[:, None] & [1, 0, 0, 0, 0], np.nan, X)
    fit = partial(otcate.cross_fit, cv=2, n_repeats=1)
    study, doses = fit(cate, X, y), fit(dose, X, y)
    roles = {"treatment": 4, "mediators": [0, 3], "random_state": 0}
    return {
        "paths": study.average_effects(paths=[0, 3], mediator_at={3: 1}),
        "overlap": study.average_effects(target="overlap"),
        "along a mediator": study.effect_curve(0, at=[0, 1]),
        "along a confounder": study.effect_curve(2, at=[0, 1]),
        "heterogeneity": study.heterogeneity(),
        "quantiles": study.distribution_effects(quantiles=[0.3, 0.6]),
        "censored": fit(timed, X, times).average_effects(),
        "survey": fit(cate, X, y, **survey).average_effects(),
        "counts": fit(cate, X, y, **counts).average_effects(),
        "imputed": fit(
            cate, gaps, y, missing="impute", n_imputations=2
        ).average_effects(),
        "shift": doses.average_effects(),
        "dose response": doses.dose_response(at=[0, 1]),
        "dose": dose.fit(X, y),
        "dose map": otcate.DoseTransport(treatment=2, mediators=[0]).fit(X),
        "repair": otcate.FairRegressor(LinearRegression(), **roles).fit(X, y),
        "repair classes": otcate.FairClassifier(LogisticRegression(), **roles).fit(
            X, y > 2
        ),
    }


def answers(thing):
    """Return the numbers that a fitted object or a result gives."""
    X, y = data()
    if isinstance(thing, list):
        return [scorer(thing[0], X, y) for scorer in thing[1:]]
    if hasattr(thing, "to_frame"):
        return thing.to_frame().select_dtypes("number").to_numpy().ravel().tolist()
    rows = X[:4] + np.array([0.01, 0.01, 0, 0, 0])
    if hasattr(thing, "feature_names_in_"):
        X, rows = as_frame(X), as_frame(rows)
    if hasattr(thing, "levels_"):
        values = thing.predict(rows), thing.counterfactual(rows, to=2)
        return np.concatenate(values, axis=None).tolist()
    methods = ["predict_proba", "predict", "counterfactual", "mediator_effects"]
    values = [getattr(thing, m)(rows) for m in methods if hasattr(thing, m)]
    values = [v.select_dtypes("number") if hasattr(v, "iloc") else v for v in values]
    if isinstance(thing, otcate.DoseCATE | otcate.DoseTransport):
        return np.concatenate(values, axis=None).tolist()
    if hasattr(thing, "transform"):
        values.append(thing.score(X))
    if hasattr(thing, "transport_"):
        values.append(balance(thing, X).ks_after)
    if len(getattr(thing, "mediators_", ())) == 1:
        values.append(thing.quantile_effect([0.3]))
    return np.concatenate(values, axis=None).tolist()


def seeded_results():
    things = fit_everything() | ask_everything()
    results = {name: answers(thing) for name, thing in things.items()}
    for make in (make_gaussian_sem, make_births):
        results[make.__name__] = np.ravel(make(3, random_state=0).data).tolist()
    return results


def test_public_names_and_signatures():
    assert pinned_names() == (PINNED / "api.txt").read_text().splitlines()


def test_seeded_results():
    expected, found = (
        json.loads((PINNED / "results.json").read_text()),
        seeded_results(),
    )
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", sorted(PINNED.glob("*.pkl.*")), ids=lambda p: p.name)
@pytest.mark.usefixtures("_former_draws")
def test_a_released_pickle_gives_the_same_answers(path, can_answer):
    version, stored = read(path)
    pytest.importorskip("sklearn", minversion=version)
    for name, (pickled, expected) in stored.items():
        if can_answer(pickled, version):
            found = answers(pickle.loads(pickled))
            assert_allclose(found, expected, atol=1e-9, err_msg=name)


@in_the_repository
def test_the_former_defaults_give_the_numbers_of_the_first_release():
    _, stored = read(PINNED / "1.0.0.pkl.gz")
    X, y = data()
    for name, transport, mediators, weight in [
        ("cate", otcate.QuantileTransport(), [0], None),
        ("weighted", otcate.GaussianTransport("std"), [0, 1], 1 + np.arange(300) % 3),
    ]:
        cate = otcate.MutatisMutandisCATE(
            otcate.GAMRegressor(), None, transport, treatment=4, mediators=mediators
        )
        found = answers(cate.fit(X, y, sample_weight=weight))
        assert_allclose(found, stored[name][1], atol=1e-6, err_msg=name)


@in_the_repository
def test_this_version_has_its_two_pickles():
    assert len([*PINNED.rglob(f"{otcate.__version__}.p*")]) == 2


@pytest.mark.slow
def test_a_pickle_loads_in_a_new_process(tmp_path):
    X, _ = data()
    fitted = [thing for thing in fit_everything().values() if hasattr(thing, "fit")]
    fitted = [thing for thing in fitted if not hasattr(thing, "feature_names_in_")]
    methods = [getattr(f, "predict", None) or f.counterfactual for f in fitted]
    (tmp_path / "in").write_bytes(pickle.dumps((methods, X)))
    script = (
        "import pickle; methods, X = pickle.load(open('in', 'rb')); "
        "pickle.dump([method(X) for method in methods], open('out', 'wb'))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for method, found in zip(
        methods, pickle.loads((tmp_path / "out").read_bytes()), strict=True
    ):
        assert_allclose(found, method(X), atol=1e-12)


if __name__ == "__main__":
    (PINNED / "api.txt").write_text("\n".join(pinned_names()) + "\n")
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in seeded_results().items())
    (PINNED / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    if not (path := PINNED / f"{otcate.__version__}.pkl.xz").exists():
        stored = {k: (pickle.dumps(v), answers(v)) for k, v in fit_everything().items()}
        for name in ("weighted", "cate polars", "levels"):
            del stored[name]  # They are large, and the second pickle has their like.
        write(path, stored)
