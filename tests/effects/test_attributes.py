"""Several sensitive columns at once, in an audit and in a repair."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import otcate
from otcate import FairRegressor, ModelAudit, OneVsControl, bootstrap, plot
from otcate.metrics import balance

LEVELS = [("f", "a"), ("f", "b"), ("m", "b")]
DIRECT, INDIRECT = [1, 3.5, 2], [0.5, 0.8, 0.3]


def model(X):
    f, b = np.asarray(X["sex"]) == "f", np.asarray(X["race"]) == "b"
    return f + 2 * b + 0.5 * f * b + np.asarray(X["x"]) + np.asarray(X["w"])


@pytest.fixture(scope="module")
def X():
    rng = np.random.default_rng(0)
    (f, b), (noise, w) = rng.random((2, 4_000)) < 0.4, rng.normal(size=(2, 4_000))
    sex, race = np.where(f, "f", "m"), np.where(b, "b", "a")
    x = noise + w / 2 + 0.5 * f + 0.3 * b
    return pd.DataFrame({"x": x, "race": race, "w": w, "sex": sex})


def audit(of=model, transport=None, **options):
    roles = {"treatment": ["sex", "race"], "control": ("m", "a"), "mediators": ["x"]}
    return OneVsControl(ModelAudit(of, transport, **roles | options))


@pytest.fixture(scope="module")
def fitted(X):
    return audit().fit(X)


def as_categories(X):
    return X.astype({"sex": "category", "race": "category"})


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        as_categories,
        lambda X: pl.from_pandas(as_categories(X)),
        lambda X: pa.table(as_categories(X)),
    ],
)
def test_each_combination_has_its_direct_and_indirect_effect(X, convert):
    one = pickle.loads(pickle.dumps(audit().fit(convert(X))))
    parts = one.decompose(convert(X))
    assert (one.control_, one.levels_.tolist()) == (("m", "a"), LEVELS)
    np.testing.assert_allclose(parts.direct, np.tile(DIRECT, (len(X), 1)))
    np.testing.assert_allclose(parts.indirect.mean(axis=0), INDIRECT, atol=0.1)
    moved = one.counterfactual(convert(X), to=("f", "b"))
    np.testing.assert_allclose(model(moved), parts.outcome_treated[:, 1])


@pytest.mark.parametrize(
    "transport",
    [
        otcate.ConditionalTransport(["w"]),
        otcate.SequentialTransport({"x": ["sex", "race", "w"]}),
        otcate.ConditionalTransport(
            ["w"], treatment=["sex", "race"], control=["m", "a"]
        ),
    ],
)
def test_no_attribute_is_taken_for_a_mediator(X, fitted, transport):
    one = audit(transport=transport, mediators=None).fit(X)
    assert one.mediators_ == ["x"]
    np.testing.assert_allclose(one.predict(X), fitted.predict(X), atol=1e-8)


def test_the_dtypes_order_the_levels(X):
    race = pd.Categorical(X["race"], ["b", "a"])
    assert audit().fit(X.assign(race=race)).levels_.tolist()[:2] == LEVELS[1::-1]


def test_a_list_of_one_column(X):
    one = audit(treatment=["sex"], control="m").fit(X)
    assert one.levels_.tolist() == [("f",)]
    plain = audit(treatment="sex", control="m").fit(X)
    np.testing.assert_allclose(one.predict(X), plain.predict(X))


def test_a_joined_label_beside_its_parts_is_pointed_out(X):
    joined = audit(treatment="both", control="ma")
    with pytest.warns(match=".") as caught:
        joined.fit(X.assign(both=X["sex"] + X["race"]))
    said = [str(w.message) for w in caught if "as a list" in str(w.message)]
    assert [("'sex'" in text, "'race'" in text) for text in said] == [
        (True, False),
        (True, True),
        (False, True),
    ]


def test_a_blind_model_and_a_repair_on_scaled_dummies(X):
    numbers = np.column_stack([X["sex"] == "f", X["race"] == "b", X["x"], X["w"]])
    roles = {"treatment": [0, 1], "mediators": [2]}
    blind = LinearRegression().fit(numbers[:, 2:], X["x"])
    parts = audit(blind, control=None, **roles).fit(numbers).decompose(numbers)
    assert not parts.direct.any()

    fair = make_pipeline(StandardScaler(), FairRegressor(LinearRegression(), **roles))
    rest = pd.Series(fair.fit(numbers, model(X)).predict(numbers)) - 1.5 * X["w"]
    assert np.ptp(rest.groupby([X["sex"], X["race"]]).mean()) < 0.02


def test_intervals_and_balance_name_the_combinations(X):
    one = audit(transport=otcate.GaussianTransport())
    result = bootstrap(one, X[:800], statistic="direct", n_resamples=5, random_state=0)
    assert result.to_frame()["level"].tolist() == LEVELS
    np.testing.assert_allclose(result.low.ravel(), DIRECT)
    assert "('f', 'b')" in str(result)
    table = balance(one.fit(X), X).to_frame()
    assert table["level"].tolist() == [level for level in LEVELS for _ in "xw"]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("Transport", "sex = f, race = b"),
        ("Effect", "sex = f, race = b"),
        ("Balance", "x"),
        ("Mediation", "('f', 'b')"),
    ],
)
def test_displays(X, fitted, name, words):
    draw = getattr(plot, f"{name}Display").from_estimator
    options = {} if name == "Mediation" else {"level": ("f", "b")}
    figure = draw(fitted, X, **options).figure_
    figure.canvas.draw()
    texts = [t.get_text() for t in figure.findobj(lambda a: hasattr(a, "get_text"))]
    assert words in " ".join(" ".join(texts).split())


@pytest.mark.parametrize(("n_rows", "is_enough"), [(9, False), (10, True)])
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_a_rare_combination(X, n_rows, is_enough):
    is_rare = (X["sex"] == "f") & (X["race"] == "b")
    rows = X[~is_rare | (is_rare.cumsum() <= n_rows)]
    if is_enough:
        assert audit().fit(rows).levels_.tolist() == LEVELS
    else:
        with pytest.raises(ValueError, match=r"\('f', 'b'\) \(9 rows\).*Merge rare"):
            audit().fit(rows)


def test_bad_input(X, fitted):
    rest = X[(X["sex"] == "m") | (X["race"] == "a")]
    with pytest.raises(ValueError, match=r"has \('f', 'b'\) in .* fit again"):
        audit().fit(rest).predict(X)
    with pytest.raises(ValueError, match="column 'race', has 'c' in 4,000 rows"):
        fitted.predict(X.assign(race="c"))
    for call in fitted.predict, audit().fit:
        with pytest.raises(ValueError, match="column 'race', must have no missing"):
            call(X.assign(race=X["race"].where(X.index > 0)))
    with pytest.raises(ValueError, match="'sex': 'm', 'race': 'a'"):
        fitted.predict(X[["x", "w"]])
    for control in None, "m", ("a", "m"):
        with pytest.raises(ValueError, match=r"each column.*control=\('m', 'a'\)"):
            audit(control=control).fit(X)
    with pytest.raises(ValueError, match="includes the treatment, column 'race'"):
        audit(mediators=["x", "race"]).fit(X)
    with pytest.raises(ValueError, match="use OneVsControl"):
        audit().estimator.fit(X)
    with pytest.raises(ValueError, match="DoseTransport shifts one column"):
        ModelAudit(model, otcate.DoseTransport(), treatment=["x", "w"]).fit(X)
    cate = otcate.MutatisMutandisCATE(treatment=["sex", "race"], control=("m", "a"))
    with pytest.raises(ValueError, match="Only a repair, or an audit"):
        OneVsControl(cate).fit(X, X["x"])
