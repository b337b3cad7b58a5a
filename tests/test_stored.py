"""What users stored with a release opens in this one, and gives the same answers.

``python -m tests.test_stored`` adds a pickle of every class that can be stored.
"""

import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import otcate
from otcate import plot
from otcate.metrics import balance, transport_scorer
from tests._stored_objects import data, read, store_everything, write

STORED = Path(__file__).parent / "pinned" / "classes"

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning",
    "ignore::otcate.exceptions.OtcateWarning",
)


def as_numbers(values):
    """Flatten numbers, and labels as the sums of their characters."""
    cells = [v for v in np.ravel(np.asarray(values, object)) if v is not None]
    return [sum(map(ord, v)) if isinstance(v, str) else float(v) for v in cells]


def ask(study, columns):
    """Yield the answers to a study's questions, of which some need further fits."""
    yield study.average_effects()
    if columns[0] == "age":  # The dose.
        yield study.dose_response()
        return
    yield study.sensitivity()
    yield study.heterogeneity()
    yield study.effect_curve(0)  # The first mediator.
    if "owner" in columns:
        yield study.average_effects(paths=columns, mediator_at={"owner": True})
    if study.classes is None:
        yield study.distribution_effects(at=1.5)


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
    if isinstance(thing, otcate.CrossFit):
        found = [
            value for one in ask(thing, columns) for value in answers(one, columns)
        ]
        return found + as_numbers(thing.scores())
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
    for path in sorted(STORED.glob("*.pickle.*")):
        version, stored = read(path)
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
    write(STORED / f"{otcate.__version__}.pickle.xz", entries)
